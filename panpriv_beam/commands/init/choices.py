"""Chooses settings from a log, with differential privacy for each ID over the whole log.

Why this is private: each choice is read from noisy counts alone. For `bounds` and `events_per_id`, an ID is in one bin
of a histogram: that of its largest value in any window. For `expected`, the count is that of the busiest window.
`keys_per_id` has the least of some noisy scores, each of which a further ID can only raise, and by 1 at most.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam import limits
from panpriv_beam.publishing.merges import INIT_CHOICE
from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.table import Table, starts_of

EPSILON = INIT_CHOICE

_KEY_COUNTS = (1, 2, 3, 5, 8, 12, 20, 50)
_PARTS = 1024
_ROUND = np.array([first * 10**power for power in range(10) for first in (1, 2, 5)])
_ALONE, _NEXT_TO_ANOTHER = 7.0, 2.0  # In standard errors: how full a bin must be to be believed.


class Wanted(NamedTuple):
    keys_per_id: bool = False
    bounds: bool = False
    expected: bool = False
    events_per_id: bool = False
    """Then `bounds` are of single events."""

    @property
    def epsilon(self) -> float:
        return round(EPSILON * sum(self), 9)


class Choices(NamedTuple):
    keys_per_id: int | None = None
    bounds: tuple[int, int] | None = None
    """Also None if too few IDs have a total to see any through the noise."""
    expected: int | None = None
    events_per_id: int | None = None


def choose(
    wanted: Wanted, totals: Sequence[Table], by_key: Sequence[Table], stderr_by_key: Callable[[Choices], float]
) -> Choices:
    """Takes each window's exact table, without keys and with them, and the noise that some choices would give."""
    choices = Choices(
        bounds=_bounds(totals) if wanted.bounds else None,
        expected=_expected(totals) if wanted.expected else None,
        events_per_id=_events_per_id(totals) if wanted.events_per_id else None,
    )
    if not wanted.keys_per_id:
        return choices
    # The total error of the worst row: the IDs that it would lose, and its standard error.
    options = [choices._replace(keys_per_id=count) for count in _KEY_COUNTS]
    errors = _most_lost(by_key) + np.array([round(stderr_by_key(option)) for option in options])
    return options[int(_noisy(errors).argmin())]


def _most_lost(tables: Sequence[Table]) -> np.ndarray:
    """For each of `_KEY_COUNTS`: the most IDs that one key of one window can expect to lose."""
    most = np.zeros(len(_KEY_COUNTS), np.int64)
    for table in tables:
        key_counts = table.keys_of_each_id()
        of_rows = key_counts.repeat(key_counts)
        for at, kept in enumerate(_KEY_COUNTS):
            chances = np.maximum(of_rows - kept, 0) * _PARTS // of_rows
            most[at] = max(most[at], int(np.bincount(table.keys, chances).max(initial=0)) // _PARTS)
    return most


def _bounds(tables: Sequence[Table]) -> tuple[int, int] | None:
    """The farthest bins that can be seen. Clamping the few IDs beyond them costs about as much as the noise does."""
    amounts = [table.totals[0] if table.samples is None else table.samples.view(np.float64) for table in tables]
    values = _farthest([table.ids for table in tables], amounts)
    bins = _bins(np.abs(values.astype(float)), _ROUND) + _ROUND.size * (values < 0)
    above, below = _noisy(np.bincount(bins, minlength=2 * _ROUND.size)).reshape(2, -1)
    low, high = (int(_ROUND[_is_believed(side)].max(initial=0)) for side in (below, above))
    return (-low, high) if low or high else None


def _events_per_id(tables: Sequence[Table]) -> int:
    """The farthest bin that can be seen, as for bounds."""
    counts = _farthest([table.ids for table in tables], [table.totals[0] for table in tables])
    edges = _ROUND[_ROUND <= limits.EVENTS_PER_ID]
    return int(edges[_is_believed(_noisy(np.bincount(_bins(counts, edges), minlength=edges.size)))].max(initial=1))


def _expected(tables: Sequence[Table]) -> int:
    busiest = _noisy(np.array([max((int(starts_of(table.ids).sum()) for table in tables), default=0)]))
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
