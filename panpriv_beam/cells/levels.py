"""Which cell an ID gets. Levels with falling sampling rates let one sketch serve a wide range of counts.

Why privacy needs it: the levels divide the hash's range between them, so an ID gets at most one cell.
"""

import functools
from dataclasses import dataclass

import numpy as np

from panpriv_beam.cells.tally import NO_CELL

RANGE = 2**62
_FEW_CELLS = 2**16  # Below this, one call is faster than one for each level.
_SPARE_LEVELS = 6  # Each samples a quarter as often as the last: 4,096 times the main level's range.


@dataclass(frozen=True)
class Levels:
    cells: tuple[int, ...]
    widths: tuple[int, ...]
    """How much of the hash's RANGE each cell of a level covers. What no cell covers is left out."""

    @classmethod
    def single(cls, size: int) -> "Levels":
        return cls((size,), (-(-RANGE // size),))

    @classmethod
    def around(cls, wanted: int, most: int) -> "Levels":
        """A main level whose cells are each entered at the rate 1/wanted, and spare levels; `most` cells in all."""
        main = min(wanted, most)
        spare = [
            max(1, min(max(main // 36, min((main << level) // 8, 4096)), most // 24))
            for level in range(1, _SPARE_LEVELS + 1)
        ]
        cells = (min(main, most - sum(spare)), *spare)
        shares = sum(count << 2 * (_SPARE_LEVELS - level) for level, count in enumerate(cells))
        narrowest = max(1, RANGE // max(shares, wanted << 2 * _SPARE_LEVELS))
        return cls(cells, tuple(narrowest << 2 * (_SPARE_LEVELS - level) for level in range(len(cells))))

    @property
    def size(self) -> int:
        return sum(self.cells)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.size)

    @property
    def rates(self) -> np.ndarray:
        """The chance that an ID gets one given cell of each level."""
        return np.array(self.widths) / RANGE

    @functools.cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        cells = np.array((0, *self.cells))
        return np.cumsum(cells), np.cumsum(cells * np.array((0, *self.widths)))

    def cell_of(self, hashes: np.ndarray) -> np.ndarray:
        firsts, starts = self._edges
        position = (hashes >> 2).view(np.int64)
        cells = position // self.widths[0]
        beyond = np.flatnonzero(cells >= self.cells[0])
        if beyond.size:
            position = position[beyond]
            level = np.searchsorted(starts, position, side="right") - 1
            inner = firsts[level] + (position - starts[level]) // np.array((*self.widths, 1))[level]
            cells[beyond] = np.where(level < len(self.cells), inner, NO_CELL)
        return cells

    def sums(self, values: np.ndarray, numbers: np.ndarray | None = None) -> np.ndarray:
        """One exact sum a level, of one integer for every cell, or for the cells with these rising `numbers`."""
        if numbers is None and values.size < _FEW_CELLS:
            return np.add.reduceat(values, self._edges[0][:-1], dtype=np.int64)
        firsts = self._edges[0] if numbers is None else np.searchsorted(numbers, self._edges[0])
        return np.array([values[firsts[i] : firsts[i + 1]].sum(dtype=np.int64) for i in range(len(self.cells))])
