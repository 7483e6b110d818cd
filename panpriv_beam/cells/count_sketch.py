"""The count sketch: integer cells born with discrete Laplace noise.

Why this is private: updates whose absolute amounts sum to at most `contribution` move the cells by at most that in
total, and the noise has the scale contribution/ε. What is protected is those updates, not a whole ID.

>>> round(CountSketch.private(size=4, contribution=1, epsilon=0.5).variance, 1)
7.8
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from panpriv_beam.cells.state import Law, Layers, stacked
from panpriv_beam.cells.tally import Updates
from panpriv_beam.privacy import noise


@dataclass(frozen=True)
class CountSketch(Law):
    kind = "count_sketch"
    contribution: int
    layers: Layers
    """Entries of (Laplace scale, count)."""

    @classmethod
    def private(cls, size: int, contribution: int, epsilon: float | None) -> Self:
        """With no ε, cells are born zero and stay exact."""
        return cls(size, contribution, () if epsilon is None else ((noise.laplace_scale(contribution, epsilon), 1),))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int64)

    def born(self, count: int) -> np.ndarray:
        return noise.laplace(self.layers[0][0] if self.layers else 0, count)

    def clamped(self, amounts: np.ndarray) -> np.ndarray:
        return np.clip(amounts, -self.contribution, self.contribution)

    def add(self, cells: np.ndarray, updates: Updates) -> None:
        cells[updates.cells] += updates.values

    def merge(self, cells: np.ndarray, other: Self, other_cells: np.ndarray) -> tuple[Self, np.ndarray]:
        return replace(self, layers=stacked(self.layers, other.layers)), cells + other_cells

    def renoise(self, cells: np.ndarray, epsilon: float) -> tuple[Self, np.ndarray]:
        extra = self.private(self.size, self.contribution, epsilon)
        return self.merge(cells, extra, extra.born(cells.size))

    def fits(self, newborn: Self) -> bool:
        possible = all(0 < scale < 2**62 and 0 < count < 2**53 for scale, count in self.layers)
        return possible and replace(self, layers=newborn.layers) == newborn

    @property
    def variance(self) -> float:
        return sum(count * noise.laplace_variance(scale) for scale, count in self.layers)
