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
_LEFT_OUT = 0.02  # The share of IDs that may have more keys than keys_per_id.
_ALONE, _NEXT_TO_ANOTHER = 7.0, 2.0  # In standard errors: how full a bin must be to be believed.


class Wanted(NamedTuple):
    keys_per_id: bool = False
    bounds: bool = False
    expected: bool = False

    @property
    def epsilon(self) -> float:
        return round(EPSILON * sum(self), 9)


class Choices(NamedTuple):
    keys_per_id: int | None = None
    bounds: tuple[int, int] | None = None
    """Also None if too few IDs have a total to see any through the noise."""
    expected: int | None = None


def choose(wanted: Wanted, totals: Sequence[Table], by_key: Sequence[Table] = ()) -> Choices:
    """Takes each window's exact table, without keys and with them."""
    return Choices(
        _keys_per_id(by_key) if wanted.keys_per_id else None,
        _bounds(totals) if wanted.bounds else None,
        _expected(totals) if wanted.expected else None,
    )


def _keys_per_id(tables: Sequence[Table]) -> int:
    ids = [table.ids[starts_of(table.ids)] for table in tables]
    most_keys = _farthest(ids, [table.keys_of_each_id() for table in tables])
    counts = _noisy(np.bincount(_bins(most_keys, _KEY_COUNTS), minlength=_KEY_COUNTS.size))
    believed = np.where(_is_believed(counts), counts, 0)
    with_more = believed.sum() - np.cumsum(believed)
    return int(_KEY_COUNTS[(with_more <= _LEFT_OUT * max(counts.sum(), 0)).argmax()])


def _bounds(tables: Sequence[Table]) -> tuple[int, int] | None:
    """The farthest bins that can be seen. Clamping the few IDs beyond them costs about as much as the noise does."""
    values = _farthest([table.ids for table in tables], [table.totals[0] for table in tables])
    bins = _bins(np.abs(values.astype(float)), _ROUND) + _ROUND.size * (values < 0)
    above, below = _noisy(np.bincount(bins, minlength=2 * _ROUND.size)).reshape(2, -1)
    low, high = (int(_ROUND[_is_believed(side)].max(initial=0)) for side in (below, above))
    return (-low, high) if low or high else None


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


def _is_believed(counts: np.ndarray) -> np.ndarray:
    """Leaves out the bins that noise alone could fill. Less is asked of a bin that extends a run of believed ones."""
    stderrs = counts / Noise.laplace(1, EPSILON).variance ** 0.5
    believed = stderrs > _ALONE
    for at in range(1, counts.size):
        believed[at] |= believed[at - 1] and stderrs[at] > _NEXT_TO_ANOTHER
    return np.asarray(believed)
