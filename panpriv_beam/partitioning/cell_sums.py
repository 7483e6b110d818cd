"""Sums a bundle's events by cell, window by window, and cuts the sums into the owners' shares."""

from collections.abc import Iterator

import numpy as np

from panpriv_beam.cells.events import Events
from panpriv_beam.cells.tally import Tally, Updates
from panpriv_beam.partitioning.grid import Grid, Owner
from panpriv_beam.partitioning.message import Message
from panpriv_beam.partitioning.routes import Routes, Rows
from panpriv_beam.sketches.base_state import Place


class CellSums:
    def __init__(self, grid: Grid) -> None:
        self._grid, self.nbytes = grid, 0
        self._routes = [Routes(grid, name) for name in grid.given]
        self._strides = [stride for strides in grid.strides.values() for stride in strides]
        self._tallies: dict[int, list[Tally]] = {}

    def check(self, events: Events, idle: np.ndarray | None) -> None:
        for routes in self._routes:
            routes.check(events, idle)

    def add(self, events: Events, idle: np.ndarray | None, panes: list[tuple[int, Rows, range]]) -> None:
        """Takes each pane with its rows and its windows."""
        routed = (routes.of(events, idle, [rows for _, rows, _ in panes]) for routes in self._routes)
        for (_, _, windows), *by_statistic in zip(panes, *routed, strict=True):
            updates = [each for states in by_statistic for each in states]
            for window in windows:
                for tally, each in zip(self._of(window), updates, strict=True):
                    if each is not None:
                        self.nbytes -= tally.nbytes
                        tally.add(each)
                        self.nbytes += tally.nbytes

    def messages(self, window: int) -> Iterator[Message]:
        """One for each owner. The window's sums are then forgotten."""
        self.nbytes = max(self.nbytes - sum(tally.nbytes for tally in self._of(window)), 0)
        totals = [tally.total() for tally in self._tallies.pop(window)]
        for at, owner in enumerate(self._grid.owners):
            yield Message(window, at, self._share(totals, owner))

    def _of(self, window: int) -> list[Tally]:
        if window not in self._tallies:
            self._tallies[window] = [Tally(stride * self._grid.key_count) for stride in self._strides]
        return self._tallies[window]

    def _share(self, totals: list[Updates], owner: Owner) -> list[Updates]:
        """An owner has whole sketches of several keys, or one shard of one key's."""
        sizes = [law.size for sized in self._grid.by_key.values() for law in sized[owner.keys[-1]].mechanism.laws]
        share = []
        for updates, stride, size in zip(totals, self._strides, sizes, strict=True):
            first, last = Place(0, owner.shard, self._grid.shards).span(size)
            first, last = owner.keys[0] * stride + first, owner.keys[-1] * stride + last
            cells, values = updates.take(slice(*np.searchsorted(updates.cells, [first, last])))
            share.append(Updates((cells - first).astype(np.uint32), values))
        return share
