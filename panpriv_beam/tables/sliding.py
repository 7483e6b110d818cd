"""Puts sliding windows together from the tables of their panes.

Why this is private: each window comes out as the table that its own events would give. A key that an ID keeps in a
window has one of its lowest hashes there, and so in every pane too. So no pane has dropped a row that the window needs.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from panpriv_beam.tables.table import Bound, Table, bounded, compact, distinct_pairs, joined


def windows_of(panes: Sequence[Table], windows: Sequence[range], bound: Bound) -> Iterator[Table]:
    """The compact table of each window, given as its positions among compact panes. No window may move backwards."""
    if len(windows) == 1 or any(pane.samples is not None for pane in panes):
        nothing = panes[0].take(slice(0))
        yield from (compact([nothing, *panes[window.start : window.stop]], bound) for window in windows)
        return
    sums, before = _RunningSums(panes, bound), range(0)
    for window in windows:
        for leaving in range(before.start, min(before.stop, window.start)):
            sums.move(leaving, -1)
        for entering in range(max(before.stop, window.start), window.stop):
            sums.move(entering, 1)
        before = window
        yield bounded(sums.table(), bound.keys_per_id).pruned()


def latest_only(panes: Sequence[Table], bound: Bound) -> list[Table]:
    """For tables of presence alone: each pane without the rows that a later one has too.

    A window that reaches the last pane has the same table from these. Rows that mark an ID with more keys stay.
    """
    pairs, places = _pairs_and_places(panes, bound)
    latest = np.zeros(pairs.size, np.int32)
    for position, of_pane in enumerate(places):
        latest[of_pane] = position
    return [
        pane.take(np.flatnonzero((latest[of_pane] == position) | pane.more)).pruned()
        for position, (pane, of_pane) in enumerate(zip(panes, places, strict=True))
    ]


class _RunningSums:
    """For each ID and key of some panes, what the window at hand has of it. A step costs only the panes that change."""

    def __init__(self, panes: Sequence[Table], bound: Bound) -> None:
        self._panes = panes
        self._pairs, self._places = _pairs_and_places(panes, bound)
        self._rows = np.zeros(self._pairs.size, np.int16)
        self._rows_with_more = np.zeros(self._pairs.size, np.int16)
        self._totals = np.zeros_like(self._pairs.totals)

    def move(self, position: int, sign: int) -> None:
        """A pane enters with 1, and leaves with −1."""
        pane, places = self._panes[position], self._places[position]
        self._rows[places] += sign
        self._rows_with_more[places[pane.more]] += sign
        self._totals[:, places] += sign * pane.totals

    def table(self) -> Table:
        pairs = self._pairs._replace(more=self._rows_with_more != 0, totals=self._totals)
        return pairs.take(np.flatnonzero(self._rows != 0))


def _pairs_and_places(panes: Sequence[Table], bound: Bound) -> tuple[Table, list[np.ndarray]]:
    """Every ID and key once, and for each pane, where its rows are among them."""
    pairs, places = distinct_pairs(joined(panes), bound)
    edges = np.cumsum([0, *(pane.size for pane in panes)]).tolist()
    return pairs, [places[first:last] for first, last in itertools.pairwise(edges)]
