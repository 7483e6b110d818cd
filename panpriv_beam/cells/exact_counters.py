"""Cropped counters for a state with no noise: a cell holds min(total, cap). They merge exactly, in any order.

This state is NOT private by itself; only a seal protects it. Its release is, because a cell's score is bounded.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from panpriv_beam.cells.counters import steps
from panpriv_beam.cells.state import Law, Reading
from panpriv_beam.cells.tally import Updates
from panpriv_beam.privacy import noise

_MOST_SCORE = 4096
"""So that sums of products of scores fit in 64 bits. Under a larger cap, scores are rounded at random, with no bias."""


@dataclass(frozen=True)
class ExactCounters(Law):
    kind = "exact_counters"
    cap: int

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.cap)

    def born(self, count: int) -> np.ndarray:
        return np.zeros(count, self.dtype)

    def reduced(self, sums: np.ndarray) -> np.ndarray:
        return steps(sums, self.cap)

    def add(self, cells: np.ndarray, updates: Updates) -> None:
        cells[updates.cells] = np.minimum(cells[updates.cells] + updates.values, self.cap)

    def merge(self, cells: np.ndarray, other: Self, other_cells: np.ndarray) -> tuple[Self, np.ndarray]:
        return self, np.minimum(cells.astype(np.int64) + other_cells, self.cap).astype(self.dtype)

    def renoise(self, cells: np.ndarray, epsilon: float) -> tuple[Self, np.ndarray]:
        raise AssertionError("Only a pan-private sketch takes fresh noise.")

    def unseen(self, cells: np.ndarray) -> np.ndarray:
        """The score that `reading` describes: the room left below the cap."""
        room = self.cap - cells.astype(np.int64)
        if self.cap <= _MOST_SCORE:
            return room
        return (room * _MOST_SCORE + noise.uniform(self.cap, cells.size)) // self.cap

    @property
    def reading(self) -> Reading:
        span = min(self.cap, _MOST_SCORE)
        rounding = 0.0 if self.cap == span else 1 / 4  # The most: IDs may all have one total.
        return Reading.from_moments(span, (span, rounding), (0, rounding))

    def fits(self, newborn: Self) -> bool:
        return self == newborn

    def holds(self, cells: np.ndarray) -> bool:
        return int(cells.max(initial=0)) <= self.cap
