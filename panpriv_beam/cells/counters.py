"""Cropped counters: Mir, Muthukrishnan, Nikolov and Wright, "Pan-private Algorithms", section 4.1.

A cell is a counter, born uniform modulo `cap` (the paper's τ), and a bit, born 1 with probability q. When the counter
wraps, the bit is drawn again, 1 with probability 1 − q. A total of a wraps it with probability min(a, cap)/cap.

Why this is private: whatever was added, the counter is uniform, and given the counter the bit is 1 with probability q
or 1 − q. With q ≥ 1/(1 + e^ε), no value of a cell is more than e^ε times as likely under one stream as under another.

>>> law = Counters.private(size=4, cap=1, epsilon=1.0)
>>> round(law.flip / noise.ONE, 4)
0.2689
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from panpriv_beam.cells.state import Law, Reading
from panpriv_beam.cells.tally import Updates
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy import noise

MAX_CAP = 2**31


def steps(amounts: np.ndarray, cap: int) -> np.ndarray:
    """Shrinks positive amounts to below 2·cap, keeping their remainder and whether they reach the cap."""
    return amounts - np.maximum(amounts // cap - 1, 0) * cap


@dataclass(frozen=True)
class Counters(Law):
    """A cell holds 2·counter + bit."""

    kind = "counters"
    cap: int
    flip: int
    """q, out of noise.ONE."""

    @classmethod
    def private(cls, size: int, cap: int, epsilon: float | None) -> Self:
        """With no ε, bits are never flipped."""
        return cls(size, cap, 0 if epsilon is None else math.ceil(noise.ONE / (1 + noise.exp_below(epsilon))))

    @staticmethod
    def bits_a_cell(cap: int) -> int:
        return 1 if cap == 1 else 8 * np.min_scalar_type(2 * cap - 1).itemsize

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.min_scalar_type(2 * self.cap - 1)

    def born(self, count: int) -> np.ndarray:
        bits = noise.bernoulli(self.flip, count).view(np.uint8) if self.flip else np.zeros(count, np.uint8)
        return bits if self.cap == 1 else (2 * noise.uniform(self.cap, count) + bits).astype(self.dtype)

    @property
    def takes_values(self) -> bool:
        return self.cap > 1

    def reduced(self, sums: np.ndarray) -> np.ndarray:
        return steps(sums, self.cap)

    def add(self, cells: np.ndarray, updates: Updates) -> None:
        where = updates.cells
        if updates.values is None:
            cells[where] = noise.bernoulli(noise.ONE - self.flip, where.size)
            return
        counters, bits = (cells[where] >> 1) + updates.values, cells[where] & 1
        wrapped = np.flatnonzero(counters >= self.cap)
        bits[wrapped] = noise.bernoulli(noise.ONE - self.flip, wrapped.size)
        cells[where] = 2 * (counters % self.cap) + bits

    def merge(self, cells: np.ndarray, other: Self, other_cells: np.ndarray) -> tuple[Self, np.ndarray]:
        """The randomised OR of Hehir, Ting and Cormode, "Sketch-Flip-Merge". It reads nothing but the two states."""
        self._needs_cap_one(
            "be merged over the same cells",
            'Use Aggregate or SketchFn(noise="once"), or new sketches with pan_private=False and a secret',
        )
        flip, chances = self.randomised_or(other)
        merged = noise.bernoulli(np.array(chances)[2 * cells + other_cells], cells.size)
        return replace(self, flip=flip), merged.view(np.uint8)

    def randomised_or(self, other: Self) -> tuple[int, list[int]]:
        """The merged flip, and the chance of a 1 given the bits 00, 01, 10 and 11.

        With the odds o = q/(1 − q), these chances make the result behave as the true OR flipped with the odds
        1 − (1 − o₁)(1 − o₂), the least that any such table allows.
        """
        mine, theirs = (Fraction(law.flip, noise.ONE - law.flip) for law in (self, other))
        stay = noise.ONE / (2 - (1 - mine) * (1 - theirs))
        chances = [Fraction(0), stay * (1 + theirs), stay * (1 + mine), stay * (1 - mine * theirs)]
        return math.ceil(noise.ONE - stay), [round(chance) for chance in chances]

    def renoise(self, cells: np.ndarray, epsilon: float) -> tuple[Self, np.ndarray]:
        self._needs_cap_one("take fresh noise", "Use a statistic with expected=, whose state can")
        extra = self.private(self.size, 1, epsilon).flip
        flip = self.flip + extra - 2 * self.flip * extra // noise.ONE
        return replace(self, flip=flip), cells ^ noise.bernoulli(extra, cells.size)

    def _needs_cap_one(self, action: str, fix: str) -> None:
        if self.cap > 1:
            raise PanprivError(f"Cropped counters with a random start and a cap above 1 cannot {action}. {fix}.")

    def unseen(self, cells: np.ndarray) -> np.ndarray:
        """The score that `reading` describes."""
        return ~cells & 1

    @property
    def reading(self) -> Reading:
        return Reading.of_coin(1 - self.flip / noise.ONE, self.flip / noise.ONE)

    def fits(self, newborn: Self) -> bool:
        return replace(self, flip=newborn.flip) == newborn and newborn.flip <= self.flip <= noise.ONE // 2

    def holds(self, cells: np.ndarray) -> bool:
        return int(cells.max(initial=0)) < 2 * self.cap

    def nbytes(self, count: int) -> int:
        return -(-count * self.bits_a_cell(self.cap) // 8)

    def pack(self, cells: np.ndarray) -> bytes:
        return np.packbits(cells).tobytes() if self.cap == 1 else super().pack(cells)

    def unpack(self, data: memoryview, count: int) -> np.ndarray:
        if self.cap == 1:
            return np.unpackbits(np.frombuffer(data, np.uint8), count=count)
        return super().unpack(data, count)
