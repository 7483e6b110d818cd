"""The wrapped sketch: the linear projection of the paper's Algorithm 1, taken modulo a prime.

A cell is an angle, an integer modulo MODULUS. An update adds amount × multiplier to it. At birth the angle is uniform
on a short arc around zero with some probability, and otherwise uniform on the whole circle.

Why this is private: the newborn angle has just two probabilities, on the arc and off it, and their ratio is at most
e^ε. Any stream only shifts the angle, so no value is more than e^ε times as likely under one stream as under another.

>>> law = Wrapped.private(size=4, arc=MODULUS // 5, epsilon=1.0)
>>> round(float(law.harmonics(np.array(1))), 2)
0.31
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from panpriv_beam.cells.state import Law, Layers, Reading, stacked
from panpriv_beam.cells.tally import Updates
from panpriv_beam.privacy import noise

MODULUS = 4_231_000_003
"""Totals are known only modulo this. It is a prime, so only its own multiples vanish, and no power of 2 or 10 lies near
one of those, so round totals such as 2^32 are not taken for small ones."""

COSINE_SPAN = 4096
_MIDDLES = (np.arange(4096) + 0.5) * 2**20 * (2 * np.pi / MODULUS)
_COSINES = np.rint(COSINE_SPAN / 2 * (1 + np.cos(_MIDDLES))).astype(np.int16)


def reduced(values: np.ndarray) -> np.ndarray:
    """values mod MODULUS. NumPy divides by a constant several times faster than it takes a remainder."""
    return values - values // MODULUS * MODULUS


def shifts(amounts: np.ndarray | None, multipliers: np.ndarray) -> np.ndarray:
    if amounts is None:
        return multipliers
    return reduced(reduced(amounts).view(np.uint64) * multipliers.view(np.uint64)).view(np.int64)


def arc_noise(arc: int, weight: int, count: int, modulus: int = MODULUS) -> np.ndarray:
    angles = noise.uniform(modulus, count)
    on_arc = np.flatnonzero(noise.bernoulli(weight, count))
    near = noise.uniform(2 * arc + 1, on_arc.size) - arc
    angles[on_arc] = near + modulus * (near < 0)
    return angles


def arc_weight(arc: int, epsilon: float, modulus: int = MODULUS) -> int:
    """The largest chance of the arc, out of noise.ONE, that keeps the ratio within e^ε."""
    odds = (noise.exp_below(epsilon) - 1) * (2 * arc + 1) / modulus
    return math.floor(noise.ONE * odds / (1 + odds))


@dataclass(frozen=True)
class Wrapped(Law):
    kind = "wrapped"
    arc: int
    """The arc runs from −arc to arc."""
    layers: Layers
    """Entries of (the arc's weight, count)."""

    @classmethod
    def private(cls, size: int, arc: int, epsilon: float | None) -> Self:
        """With no ε, angles are born zero."""
        return cls(size, arc, () if epsilon is None else ((arc_weight(arc, epsilon), 1),))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint32)

    def born(self, count: int) -> np.ndarray:
        if not self.layers:
            return np.zeros(count, self.dtype)
        ((weight, _),) = self.layers
        return arc_noise(self.arc, weight, count).astype(self.dtype)

    def reduced(self, sums: np.ndarray) -> np.ndarray:
        return reduced(sums)

    def add(self, cells: np.ndarray, updates: Updates) -> None:
        cells[updates.cells] = reduced(cells[updates.cells] + updates.values)

    def merge(self, cells: np.ndarray, other: Self, other_cells: np.ndarray) -> tuple[Self, np.ndarray]:
        law = replace(self, layers=stacked(self.layers, other.layers))
        return law, reduced(cells.astype(np.int64) + other_cells).astype(self.dtype)

    def renoise(self, cells: np.ndarray, epsilon: float) -> tuple[Self, np.ndarray]:
        extra = self.private(self.size, self.arc, epsilon)
        return self.merge(cells, extra, extra.born(cells.size))

    def fits(self, newborn: Self) -> bool:
        possible = all(0 <= weight < noise.ONE and 0 < count < 2**53 for weight, count in self.layers)
        return possible and replace(self, layers=newborn.layers) == newborn

    def holds(self, cells: np.ndarray) -> bool:
        return int(cells.max(initial=0)) < MODULUS

    # Two scores. The arc is sharper where a cell is either untouched or uniform. The cosine is right for any shift.

    def on_arc(self, angles: np.ndarray) -> np.ndarray:
        return (angles <= self.arc) | (angles >= MODULUS - self.arc)

    def cosine(self, angles: np.ndarray) -> np.ndarray:
        return _COSINES[angles >> 20]

    @property
    def arc_share(self) -> float:
        return (2 * self.arc + 1) / MODULUS

    def harmonics(self, orders: np.ndarray) -> np.ndarray:
        """E[cos(order × noise)]. The first is called ρ."""
        result = np.ones(orders.shape)
        for weight, count in self.layers:
            result = result * (weight / noise.ONE * np.sinc(orders * self.arc_share)) ** float(count)
        return np.where(orders == 0, 1.0, result)

    @functools.cached_property
    def arc_reading(self) -> Reading:
        share = self.arc_share
        if sum(count for _, count in self.layers) <= 1:
            weight = self.layers[0][0] / noise.ONE if self.layers else 1.0
            return Reading.of_coin(share + weight * (1 - share), share)
        orders = np.arange(1, int(200 / share))
        return Reading.of_coin(share + 2 * share * float(np.sinc(orders * share) @ self.harmonics(orders)), share)

    @functools.cached_property
    def cosine_reading(self) -> Reading:
        first, second = self.harmonics(np.array([1, 2])).tolist()
        half = COSINE_SPAN / 2
        empty = (half * (1 + first), half**2 * ((1 + second) / 2 - first**2))
        return Reading.from_moments(COSINE_SPAN, empty, (half, half**2 / 2))
