"""A shard whose state is tables: for each statistic, the rows of one range of IDs, under all keys.

Why this is private: an ID is in one shard, so its keys are bounded there. Shards pass on exact sums under the seal, and
the noise is drawn once, after they are joined. Found keys are put in the order of their text, whatever else was there.
"""

import hashlib
import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.message import Message
from panpriv_beam.partitioning.shard import OTHER_SETTINGS, STORED_STATE, Result, Saving, Stored, with_saved
from panpriv_beam.partitioning.table_rows import bound_of
from panpriv_beam.sealing.seal import needed
from panpriv_beam.sketches.lineage import new_mark
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.table_state import TableState
from panpriv_beam.tables import packing
from panpriv_beam.tables.steps import Increases
from panpriv_beam.tables.table import Bound, GrowingTable, Table, joined, starts_of

IDS, WITH_MORE_KEYS, ROWS, CLAMPED = "table_ids|", "ids_with_more_keys|", "table_rows|", "totals_clamped|"
"""Each stands before a statistic's name among the operator's counts."""

_AS_IT_IS = Bound()  # Nothing is added to a finished shard.
_HEAD = np.dtype([("settings", "S16"), ("seed", "<u8"), ("next_step", "<i8")])


@dataclass
class TableShard:
    window: int
    owner: int
    tables: list[GrowingTable]
    """One for each statistic. A finished shard has their sums first, and then the tables only if they are saved."""
    seed: int = field(default_factory=new_mark)
    """Of its padding."""
    next_step: int = 0
    length: int = 0
    """Of a running total's finished step, which is small: the most that it can be."""
    _increases: dict[str, Increases] = field(default_factory=dict)

    @classmethod
    def newborn(cls, grid: Grid, window: int, owner: int) -> "TableShard":
        columns = (each.table_plan.measure.columns for each in grid.statistics.values())
        return cls(window, owner, [GrowingTable(bound_of(grid), Table.empty(count)) for count in columns])

    @classmethod
    def opened(cls, grid: Grid, window: int, owner: int, stored: Stored) -> "TableShard":
        if isinstance(stored, list):
            data = b"".join(stored)
        else:
            data = needed(grid.seal, STORED_STATE).open(stored, grid.context("state", window, owner), STORED_STATE)
        settings, seed, next_step = np.frombuffer(data, _HEAD, 1)[0].tolist()
        if settings != settings_digest(grid):
            raise PanprivError(OTHER_SETTINGS)
        tables = packing.unpacked(memoryview(data)[_HEAD.itemsize :])
        return cls(window, owner, [GrowingTable(bound_of(grid), each) for each in tables], seed, next_step)

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.tables)

    @property
    def table_rows(self) -> int:
        return sum(table.size for table in self.tables)

    def stored(self, grid: Grid) -> Stored:
        head = np.array([(settings_digest(grid), self.seed, self.next_step)], _HEAD).tobytes()
        data = head + packing.packed([table.whole() for table in self.tables])
        if grid.seal is None:
            return [data]
        data = data.ljust(self.length, b"\0") if self.length else packing.padded(data, self.seed)
        return grid.seal.close(data, grid.context("state", self.window, self.owner))

    def add(self, grid: Grid, message: Message) -> None:
        for table, rows in zip(self.tables, message.tables or (), strict=False):
            if rows.steps is None:
                table.add(rows, is_compact=True)
            else:  # An event that is late for its step counts in the next.
                table.add(rows._replace(steps=np.maximum(rows.steps, self.next_step)))

    def finished(self, grid: Grid, window: int, saves: bool, counts: Counter[str]) -> "TableShard":
        is_last, whole = window == self.window, [table.whole() for table in self.tables]
        sums = [self._sums(grid, name, table, window) for name, table in zip(grid.given, whole, strict=True)]
        for (name, statistic), table in zip(grid.statistics.items(), whole if is_last else (), strict=False):
            new_id, increases = starts_of(table.ids), self._increases.get(name)
            counts[IDS + name] += int(new_id.sum())
            counts[WITH_MORE_KEYS + name] += (
                increases.ids_with_more_keys() if increases else int((new_id & table.more).sum())
            )
            counts[ROWS + name] += table.size
            counts[CLAMPED + name] += statistic.table_plan.measure.clamped(table.totals)
        passed_on = [*sums, *(whole if saves and not grid.steps else ())]
        length = 64 + len(sums) * (32 + 21 * grid.key_count) if grid.steps else 0
        return TableShard(
            window, self.owner, [GrowingTable(_AS_IT_IS, each) for each in passed_on], self.seed, 0, length
        )

    def pass_step(self, step: int) -> None:
        self.next_step = max(self.next_step, step + 1)

    @staticmethod
    def released(grid: Grid, shards: Sequence["TableShard"], saving: Saving | None) -> list[Result]:
        tables = [joined([shard.tables[at].whole() for shard in shards]) for at in range(len(shards[0].tables))]
        sums, saved = tables[: len(grid.given)], tables[len(grid.given) :]
        by_statistic = itertools.zip_longest(grid.given, sums, saved)
        return [result for each in by_statistic for result in _results(grid, shards[0].window, *each, saving)]

    def _sums(self, grid: Grid, name: str, table: Table, window: int) -> Table:
        plan = grid.statistics[name].table_plan
        if not grid.steps:
            return plan.sums_of(table)
        if name not in self._increases or self._increases[name].table is not table:
            self._increases[name] = Increases(table, plan.needs.keys_per_id, plan.measure.running_cap or 0)
        step = window - grid.sharing_state(window).start
        return self._increases[name].between(plan.step_before(step), step)


def settings_digest(grid: Grid) -> bytes:
    """Of what must not change while a table lives. It has no noise, so epsilon and delta may."""
    counted = [
        [each.type, {name: value for name, value in each.settings.items() if name not in ("epsilon", "delta")}]
        for each in grid.given.values()
    ]
    return hashlib.sha256(json.dumps([counted, grid.keys_per_id, grid.shards]).encode()).hexdigest()[:16].encode()


def _results(
    grid: Grid, window: int, name: str, sums: Table, rows: Table | None, saving: Saving | None
) -> Iterator[Result]:
    """With found keys, the first result has no key and no rows. It stands for the window, whatever was found."""
    statistic, guarantee = grid.statistics[name], grid.guarantees[name]
    plan, labels = statistic.table_plan, _labels(grid, sums)
    shown = list(plan.noised(sums, len(labels)))
    if grid.finds_keys:
        yield Result(window, name, None, [], None, [])
        shown.sort(key=lambda each: labels[each[0]] or "")
    by_key = rows_by_key(grid, rows) if saving and rows else {}
    for key, noisy in shown:
        estimates = statistic.rows(plan.measure.estimate(noisy, plan.noises, guarantee))
        numbers = [estimate.numbers for _, estimate in estimates]
        result = Result(
            window,
            name,
            labels[key],
            numbers,
            None,
            [item for item, _ in estimates],
            numbers[0] if grid.steps else None,
        )
        if saving and rows:
            sketch = Sketch.holding(TableState(rows.take(by_key.get(labels[key], slice(0)))), statistic)
            sketch.released = [noisy]
            result = with_saved(grid, result, sketch, saving)
        yield result


def _labels(grid: Grid, table: Table) -> Sequence[str | None]:
    if not grid.finds_keys:
        return grid.keys or [None]
    encoded = [] if table.labels is None else table.labels.view(pa.binary()).to_pylist()
    return [each.decode(errors="backslashreplace") for each in encoded]


def rows_by_key(grid: Grid, table: Table) -> dict[str | None, np.ndarray]:
    """Each key's rows, in the order of their IDs."""
    order, labels = np.lexsort([table.ids, table.keys]), _labels(grid, table)
    runs = np.split(order, np.flatnonzero(starts_of(table.keys[order]))[1:]) if table.size else []
    return {labels[table.keys[run[0]]]: run for run in runs}
