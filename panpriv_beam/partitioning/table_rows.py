"""Gathers a bundle's events as rows of tables, window by window, and cuts them into the owners' shares."""

import functools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from panpriv_beam.cells import hashing
from panpriv_beam.cells.events import Events
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.message import Message
from panpriv_beam.partitioning.routes import Rows
from panpriv_beam.sketches.base_state import check_fit
from panpriv_beam.tables.table import Bound, GrowingTable, Table, compact

_SORTED_ROWS = 2**20  # So many wait to be sorted at once. After that they are merged shard by shard, in little memory.


def bound_of(grid: Grid) -> Bound:
    return Bound(grid.keys_per_id, _fingerprints(grid.keys or ("",)))


@functools.lru_cache(maxsize=16)
def _fingerprints(keys: tuple[str, ...]) -> np.ndarray:
    return hashing.fingerprints(pa.array(keys, pa.string()))


class TableRows:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._bound, self.nbytes = grid, bound_of(grid), 0
        self._tables: dict[int, list[_Gathered]] = {}

    def check(self, events: Events, idle: np.ndarray | None) -> None:
        for statistic in self._grid.statistics.values():
            check_fit(statistic.table_plan, events, ignoring=idle)

    def add(self, events: Events, idle: np.ndarray | None, panes: list[tuple[int, Rows, range]]) -> None:
        """Takes each pane with its rows and its windows."""
        grid = self._grid
        for at, statistic in enumerate(grid.statistics.values()):
            table, counted = statistic.table_plan.rows_of(events, statistic.salt)
            for pane, rows, windows in panes:
                some = table.take(rows) if counted is None else table.take(np.arange(table.size)[rows][counted[rows]])
                if grid.steps:
                    some = some._replace(steps=np.full(some.size, pane - grid.sharing_state(pane).start, np.int32))
                for window in windows:
                    growing = self._of(window)[at]
                    self.nbytes -= growing.nbytes
                    growing.add(some)
                    self.nbytes += growing.nbytes

    def messages(self, window: int) -> Iterator[Message]:
        """One for each owner. The window's rows are then forgotten."""
        self.nbytes -= sum(table.nbytes for table in self._of(window))
        shares = [table.shards() for table in self._tables.pop(window)]
        for owner, tables in enumerate(zip(*shares, strict=True)):
            yield Message(window, owner, tables=tables)

    def _of(self, window: int) -> list["_Gathered"]:
        if window not in self._tables:
            columns = (each.table_plan.measure.columns for each in self._grid.statistics.values())
            self._tables[window] = [_Gathered(self._bound, count, self._grid.shards) for count in columns]
        return self._tables[window]


class _Gathered:
    """One statistic's rows in one window."""

    def __init__(self, bound: Bound, columns: int, shards: int) -> None:
        self._bound, self._waiting, self._waiting_rows, self.nbytes = bound, list[Table](), 0, 0
        self._shards = [GrowingTable(bound, Table.empty(columns)) for _ in range(shards)]

    def add(self, rows: Table) -> None:
        self._waiting.append(rows)
        self._waiting_rows, self.nbytes = self._waiting_rows + rows.size, self.nbytes + rows.nbytes
        if self._waiting_rows > _SORTED_ROWS:
            self._sort()

    def shards(self) -> Iterator[Table]:
        """Each is forgotten as it is given."""
        self._sort()
        while self._shards:
            yield self._shards.pop(0).whole()

    def _sort(self) -> None:
        parts = compact(self._waiting, self._bound).shards(len(self._shards)) if self._waiting else []
        for shard, rows in zip(self._shards, parts, strict=False):
            shard.add(rows, is_compact=True)
        self._waiting, self._waiting_rows, self.nbytes = [], 0, sum(shard.nbytes for shard in self._shards)
