"""Chooses settings from a log, with differential privacy for each ID over the whole log.

Why this is private: each choice is read from noisy counts alone, which one ID moves by 1 in total. For a histogram, an
ID is in one bin: that of its largest value in any window. For `expected`, the count is that of the busiest window.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.table import Table, starts_of

EPSILON = 0.1
"""Of each choice."""

_KEY_COUNTS = np.array([1, 2, 3, 5, 10, 20, 50])
_ROUND = np.array([first * 10**power for power in range(10) for first in (1, 2, 5)])
_LEFT_OUT, _SIGNIFICANT = 0.02, 6.0  # A share of the IDs, and a number of standard errors.


class Choices(NamedTuple):
    keys_per_id: int | None = None
    bounds: tuple[int, int] | None = None
    expected: int | None = None

    @property
    def epsilon(self) -> float:
        return round(EPSILON * sum(each is not None for each in self), 9)


def choose(
    by_key: Sequence[Table] | None, totals: Sequence[Table], wants_bounds: bool, wants_expected: bool
) -> Choices:
    """Takes each window's exact table, with keys if there are any, and without."""
    return Choices(
        None if by_key is None else _keys_per_id(by_key),
        _bounds(totals) if wants_bounds else None,
        _expected(totals) if wants_expected else None,
    )


def _keys_per_id(tables: Sequence[Table]) -> int:
    ids = [table.ids[starts_of(table.ids)] for table in tables]
    most_keys = _farthest(ids, [table.keys_of_each_id() for table in tables])
    counts = _noisy(np.bincount(_bins(most_keys, _KEY_COUNTS), minlength=_KEY_COUNTS.size))
    return int(_KEY_COUNTS[_enough(counts, counts.sum())])


def _bounds(tables: Sequence[Table]) -> tuple[int, int]:
    values = _farthest([table.ids for table in tables], [table.totals[0] for table in tables])
    bins = _bins(np.abs(values.astype(float)), _ROUND) + _ROUND.size * (values < 0)
    above, below = _noisy(np.bincount(bins, minlength=2 * _ROUND.size)).reshape(2, -1)
    low = -int(_ROUND[_enough(below, 0)]) if _real(below).any() else 0
    high = int(_ROUND[_enough(above, _real(above).sum())]) if _real(above).any() else 100
    return low, high


def _expected(tables: Sequence[Table]) -> int:
    busiest = _noisy(np.array([max((table.size for table in tables), default=0)]))
    return int(_ROUND[_bins(np.maximum(busiest, 100), _ROUND)[0]])


def _farthest(ids: list[np.ndarray], values: list[np.ndarray]) -> np.ndarray:
    """For each ID, its value that is farthest from zero."""
    everyone = np.concatenate([np.zeros(0, np.uint64), *ids])
    every_value = np.concatenate([np.zeros(0, np.int64), *values])
    order = np.lexsort([every_value, -np.abs(every_value.astype(float)), everyone])
    return np.asarray(every_value[order[starts_of(everyone[order])]])


def _bins(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(edges.searchsorted(values), edges.size - 1))


def _noisy(counts: np.ndarray) -> np.ndarray:
    return np.asarray(counts + Noise.laplace(1, EPSILON).draw(counts.size))


def _real(counts: np.ndarray) -> np.ndarray:
    """Without the bins that noise alone could fill."""
    return np.where(counts > _SIGNIFICANT * Noise.laplace(1, EPSILON).variance ** 0.5, counts, 0)


def _enough(counts: np.ndarray, everyone: int) -> int:
    """The first bin past which few IDs are left."""
    real = _real(counts)
    return int((real.sum() - np.cumsum(real) <= _LEFT_OUT * max(everyone, 0)).argmax())
