"""Gathers a bundle's events as rows of tables, window by window, and cuts them into one message for each shard."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from panpriv_beam.aggregation.message import UNCUT, Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.shard import Panes
from panpriv_beam.events.events import Events
from panpriv_beam.privacy import hashing
from panpriv_beam.tables.table import Bound, GrowingTable, Table, compact

_SORTED_ROWS = 2**20  # So many wait to be sorted at once. After that they are merged shard by shard, in little memory.


def bound_of(plan: Plan) -> Bound:
    return Bound(plan.keys_per_id, hashing.fingerprints(pa.array(plan.keys or [""], pa.string())))


class TableRows:
    """A `Gatherer`."""

    def __init__(self, plan: Plan, bound: Bound, columns: list[int], shards: int) -> None:
        self.nbytes = 0
        self._plan = plan
        self._tables: dict[int, list[_Gathered]] = defaultdict(
            lambda: [_Gathered(bound, count, shards) for count in columns]
        )

    def add(self, events: Events, idle: np.ndarray | None, panes: Panes) -> None:
        plan = self._plan
        for at, statistic in enumerate(plan.statistics.values()):
            table, counted = statistic.table_mechanism.rows_of(events, statistic.salt)
            for pane, rows, windows in panes:
                some = table.take(rows) if counted is None else table.take(np.arange(table.size)[rows][counted[rows]])
                if plan.timeline.has_running_totals:  # Then a pane is a step.
                    some = some._replace(steps=np.full(some.size, plan.timeline.steps_of(pane).index(pane), np.int32))
                for window in windows:
                    self._grow(window, at, some)

    def add_uncut(self, message: Message) -> None:
        for at, rows in enumerate(message.tables or ()):
            self._grow(message.window, at, rows)

    def messages(self, window: int) -> Iterator[Message]:
        shares = [table.shards() for table in self._take(window)]
        for shard_key, tables in enumerate(zip(*shares, strict=True)):
            yield Message(window, shard_key, tables=tables)

    def uncut(self, window: int) -> Message:
        return Message(window, UNCUT, tables=[table.whole() for table in self._take(window)])

    def _grow(self, window: int, statistic: int, rows: Table) -> None:
        table = self._tables[window][statistic]
        self.nbytes -= table.nbytes
        table.add(rows)
        self.nbytes += table.nbytes

    def _take(self, window: int) -> list["_Gathered"]:
        self.nbytes -= sum(table.nbytes for table in self._tables[window])
        return self._tables.pop(window)


class _Gathered:
    """One statistic's rows in one window."""

    def __init__(self, bound: Bound, columns: int, shards: int) -> None:
        self.nbytes = 0
        self._bound = bound
        self._waiting: list[Table] = []
        self._waiting_rows = 0
        self._empty = Table.empty(columns)
        self._shards = [GrowingTable(bound, self._empty) for _ in range(shards)]

    def add(self, rows: Table) -> None:
        self._waiting.append(rows)
        self._waiting_rows += rows.size
        self.nbytes += rows.nbytes
        if self._waiting_rows > _SORTED_ROWS:
            self._sort()

    def shards(self) -> Iterator[Table]:
        """Each is forgotten as it is given."""
        self._sort()
        while self._shards:
            yield self._shards.pop(0).whole()

    def whole(self) -> Table:
        return compact(
            [*self._waiting, *(shard.whole() for shard in self._shards if shard.size)] or [self._empty], self._bound
        )

    def _sort(self) -> None:
        parts = compact(self._waiting, self._bound).shards(len(self._shards)) if self._waiting else []
        for shard, rows in zip(self._shards, parts, strict=False):
            shard.add(rows, is_compact=True)
        self._waiting, self._waiting_rows, self.nbytes = [], 0, sum(shard.nbytes for shard in self._shards)
