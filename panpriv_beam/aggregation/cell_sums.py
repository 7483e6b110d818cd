"""Sums a bundle's events by cell, window by window, and cuts the sums into one message for each shard."""

from collections.abc import Iterator, Sequence

import numpy as np

from panpriv_beam.aggregation.cell_routes import Routes
from panpriv_beam.aggregation.message import UNCUT, Message
from panpriv_beam.aggregation.shard import Panes, Sharding, ShardKey
from panpriv_beam.cells.tally import Tally, Updates
from panpriv_beam.events.events import Events
from panpriv_beam.sketches.base_state import ShardIndex


class CellSums:
    """A `Gatherer`."""

    def __init__(self, sharding: Sharding, routes: list[Routes]) -> None:
        self.nbytes = 0
        self._sharding = sharding
        self._routes = routes
        self._strides = [stride for each in routes for stride in each.strides]
        self._tallies: dict[int, list[Tally]] = {}

    def add(self, events: Events, idle: np.ndarray | None, panes: Panes) -> None:
        routed = (routes.of(events, idle, [rows for _, rows, _ in panes]) for routes in self._routes)
        for (_, _, windows), *by_statistic in zip(panes, *routed, strict=True):
            updates = [each for states in by_statistic for each in states]
            for window in windows:
                self._tally(window, updates)

    def add_uncut(self, message: Message) -> None:
        self._tally(message.window, [updates if updates.cells.size else None for updates in message.totals or ()])

    def messages(self, window: int) -> Iterator[Message]:
        totals = self.uncut(window).totals or ()
        for at, shard_key in enumerate(self._sharding.shard_keys):
            yield Message(window, at, self._share(totals, shard_key))

    def uncut(self, window: int) -> Message:
        self.nbytes = max(self.nbytes - sum(tally.nbytes for tally in self._of(window)), 0)
        return Message(window, UNCUT, [tally.total() for tally in self._tallies.pop(window)])

    def _tally(self, window: int, by_state: Sequence[Updates | None]) -> None:
        for tally, updates in zip(self._of(window), by_state, strict=True):
            if updates is not None:
                self.nbytes -= tally.nbytes
                tally.add(updates)
                self.nbytes += tally.nbytes

    def _of(self, window: int) -> list[Tally]:
        if window not in self._tallies:
            self._tallies[window] = [Tally(stride * self._sharding.plan.key_count) for stride in self._strides]
        return self._tallies[window]

    def _share(self, totals: Sequence[Updates], shard_key: ShardKey) -> list[Updates]:
        sizes = [
            law.size
            for sized in self._sharding.plan.by_key.values()
            for law in sized[shard_key.keys[-1]].mechanism.laws
        ]
        share = []
        for updates, stride, size in zip(totals, self._strides, sizes, strict=True):
            first, last = ShardIndex(0, shard_key.shard, self._sharding.shards).span(size)
            first, last = shard_key.keys[0] * stride + first, shard_key.keys[-1] * stride + last
            cells, values = updates.take(slice(*np.searchsorted(updates.cells, [first, last])))
            share.append(Updates((cells - first).astype(np.uint32), values))
        return share
