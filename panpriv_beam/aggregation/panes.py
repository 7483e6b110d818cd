"""The rows of sliding windows, kept once in their panes until the last window that needs them is gone.

Why this is private: a window gets the table that its own events would give, by `tables/sliding.py`, and panes are
stored under the seal. Only tables are kept so: a window with noise in its state needs a state of its own.
"""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.shard import Sharding, Stored
from panpriv_beam.aggregation.table_shard import TableShard, TableSharding
from panpriv_beam.tables import sliding
from panpriv_beam.tables.table import GrowingTable, Table
from panpriv_beam.windowing.windows import Windows


class PaneStore:
    def __init__(self, sharding: Sharding) -> None:
        self.windows: set[int] = set()
        """Those that need their panes."""
        self.table_rows = 0
        self._sharding = cast(TableSharding, sharding)
        self._sliding = cast(Windows, sharding.plan.timeline.windows)
        self._shards: dict[int, dict[int, TableShard]] = defaultdict(dict)
        """By pane and shard key."""

    def add(self, message: Message, windows: Iterable[int]) -> None:
        """`windows` are those of its pane that are still to be released."""
        self.windows.update(windows)
        shard = self._shard(message.window, message.shard_key)
        self.table_rows -= shard.table_rows
        shard.add(message)
        self.table_rows += shard.table_rows

    def drop(self, window: int) -> None:
        self.windows.discard(window)
        for pane in self.panes_of([window]):
            if self.windows.isdisjoint(reversed(self._sliding.covering(pane))):
                self.table_rows -= sum(shard.table_rows for shard in self._shards.pop(pane).values())

    def panes_of(self, windows: Iterable[int]) -> list[int]:
        """Those that it has, in order."""
        if not self._shards:
            return []
        return sorted({pane for window in windows for pane in self._sliding.panes_in(window) if pane in self._shards})

    def assembled(self, windows: Sequence[int], shard_key: int) -> Iterator[Message]:
        """What its panes have for each of these windows, which are in order. Neighbours share most of the work."""
        for _, run in itertools.groupby(windows, lambda window: window // self._sliding.overlap):
            neighbours = list(run)
            panes = self.panes_of(neighbours)
            spans = [self._positions(window, panes) for window in neighbours]
            by_statistic = [
                sliding.windows_of(tables, spans, self._sharding.bound) for tables in self._tables(panes, shard_key)
            ]
            for window in neighbours:
                yield Message(window, shard_key, tables=[next(tables) for tables in by_statistic])

    def thin_out(self, first_open: int) -> None:
        """Once no earlier window will be released, an ID's presence in this one is needed only where it was last."""
        if not (panes := self.panes_of([first_open])):
            return
        bound = self._sharding.bound
        for shard_key in range(self._sharding.shards):
            for statistic, tables in enumerate(self._tables(panes, shard_key)):
                if len(tables[0].totals):
                    continue
                for pane, before, after in zip(panes, tables, sliding.latest_only(tables, bound), strict=True):
                    self._shard(pane, shard_key).tables[statistic] = GrowingTable(bound, after)
                    self.table_rows -= before.size - after.size

    def nbytes_after(self, windows: Iterable[int]) -> int:
        """Of the panes that none of these windows needs."""
        others = self._shards.keys() - self.panes_of(windows)
        return sum(shard.nbytes for pane in others for shard in self._shards[pane].values())

    def stored(self, pane: int) -> list[Stored]:
        shards = [self._shard(pane, shard_key) for shard_key in range(self._sharding.shards)]
        for shard in shards:
            self._compacted(shard)
        return [shard.stored() for shard in shards]

    def restore(self, pane: int, shard_key: int, stored: Stored) -> None:
        self._shards[pane][shard_key] = shard = self._sharding.opened(pane, shard_key, stored)
        self.table_rows += shard.table_rows

    def _shard(self, pane: int, shard_key: int) -> TableShard:
        if shard_key not in self._shards[pane]:
            self._shards[pane][shard_key] = self._sharding.newborn(pane, shard_key)
        return self._shards[pane][shard_key]

    def _tables(self, panes: Sequence[int], shard_key: int) -> list[tuple[Table, ...]]:
        """For each statistic, the table of each pane."""
        return list(zip(*(self._compacted(self._shard(pane, shard_key)) for pane in panes), strict=True))

    def _compacted(self, shard: TableShard) -> list[Table]:
        self.table_rows -= shard.table_rows
        tables = [table.whole() for table in shard.tables]
        self.table_rows += shard.table_rows
        return tables

    def _positions(self, window: int, panes: Sequence[int]) -> range:
        inside = self._sliding.panes_in(window)
        return range(bisect.bisect_left(panes, inside[0]), bisect.bisect_right(panes, inside[-1]))
