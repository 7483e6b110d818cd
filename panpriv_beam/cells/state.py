"""What the three kinds of state have in common.

A state is one integer array of cells and a `Law`: the public, immutable description of their noise. Nothing but the
cells depends on the data.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from panpriv_beam.cells.tally import Updates


@dataclass(frozen=True)
class Law(abc.ABC):
    kind: ClassVar[str]
    size: int

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype[Any]: ...

    @abc.abstractmethod
    def born(self, count: int) -> np.ndarray:
        """Fresh cells, noisy before any data arrives."""

    @abc.abstractmethod
    def add(self, cells: np.ndarray, updates: Updates) -> None:
        """Applies updates to distinct cells, in place."""

    @abc.abstractmethod
    def merge(self, cells: np.ndarray, other: Self, other_cells: np.ndarray) -> tuple[Self, np.ndarray]:
        """The state of both streams together. It carries the noise of both."""

    @abc.abstractmethod
    def renoise(self, cells: np.ndarray, epsilon: float) -> tuple[Self, np.ndarray]:
        """Adds noise, so that one more copy of the cells is ε-private even for someone who has an earlier one."""

    @abc.abstractmethod
    def fits(self, newborn: Self) -> bool:
        """Whether merging and renoising could have led from `newborn` to this law."""

    @property
    def takes_values(self) -> bool:
        """If not, it only matters that a cell was touched."""
        return True

    def reduced(self, sums: np.ndarray) -> np.ndarray:
        """The least sums of updates that have the same effect. So sums can be added up without end."""
        return sums

    def holds(self, cells: np.ndarray) -> bool:
        """Whether every cell has a possible value."""
        return True

    def nbytes(self, count: int) -> int:
        return count * self.dtype.itemsize

    def pack(self, cells: np.ndarray) -> bytes:
        return cells.astype(self.dtype.newbyteorder("<"), copy=False).tobytes()

    def unpack(self, data: memoryview, count: int) -> np.ndarray:
        return np.frombuffer(data, self.dtype.newbyteorder("<"), count).astype(self.dtype)


@dataclass(frozen=True)
class Reading:
    """How a cell's score, an integer from 0 to `span`, tells an empty cell from a full one.

    (score − baseline)/gain has mean 1 for an empty cell and 0 for a full one, with the two variances given.
    """

    span: int
    baseline: float
    gain: float
    empty_variance: float
    full_variance: float

    @classmethod
    def from_moments(cls, span: int, empty: tuple[float, float], full: tuple[float, float]) -> "Reading":
        """From the score's mean and variance in each case."""
        gain = max(empty[0] - full[0], 1e-15)
        return cls(span, full[0], gain, max(empty[1], 0) / gain**2, full[1] / gain**2)

    @classmethod
    def of_coin(cls, empty: float, full: float) -> "Reading":
        """From the chance of a score of 1 in each case."""
        return cls.from_moments(1, (empty, empty * (1 - empty)), (full, full * (1 - full)))

    def variance(self, empty: Any) -> Any:
        """Of the scaled score of a cell that is empty with this probability."""
        return empty * self.empty_variance + (1 - empty) * (self.full_variance + empty)


Layers = tuple[tuple[int, ...], ...]
"""Independent noises that have been added up. Each entry is the parameters of one, then how many times it is there."""


def stacked(*layers: Layers) -> Layers:
    counts: dict[tuple[int, ...], int] = {}
    for *parameters, count in (layer for group in layers for layer in group):
        counts[tuple(parameters)] = counts.get(tuple(parameters), 0) + count
    return tuple((*parameters, count) for parameters, count in sorted(counts.items()))
