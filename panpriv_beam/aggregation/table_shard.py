"""State that is tables. A shard has, for each statistic, the rows of one range of IDs under all keys.

Why this is private: an ID is in one shard, so its keys are bounded there. Shards pass on exact sums under the seal, and
the noise is drawn once, after they are joined. Found keys are put in the order of their text, whatever else was there.
"""

import functools
import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from panpriv_beam.aggregation import bounding
from panpriv_beam.aggregation.bounding import CLAMPED, IDS, ROWS, WITH_MORE_KEYS
from panpriv_beam.aggregation.message import UNCUT, Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Result, Saving, item_rows
from panpriv_beam.aggregation.shard import OTHER_SETTINGS, Shard, Sharding, Stored
from panpriv_beam.aggregation.table_rows import TableRows, bound_of
from panpriv_beam.errors import PanprivError
from panpriv_beam.sketches.lineage import new_mark
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.table_state import TableState
from panpriv_beam.tables import packing
from panpriv_beam.tables.steps import Increases
from panpriv_beam.tables.table import Bound, GrowingTable, Table, joined, starts_of

TABLE_SHARDS = 8
_AS_IT_IS = Bound()  # Nothing is added to a finished shard.
_HEAD = np.dtype([("settings", "S16"), ("seed", "<u8"), ("steps_done", "<i8")])


class TableSharding(Sharding):
    stores_messages = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, plan.chosen_shards or TABLE_SHARDS, plan.key_count)
        self.bound = bound_of(plan)
        self.can_keep_panes = plan.timeline.windows_per_event > 1
        self._columns = [statistic.table_mechanism.measure.columns for statistic in plan.statistics.values()]
        self._words = [statistic.table_mechanism.measure.words for statistic in plan.statistics.values()]
        counted = [
            [each.type, {name: value for name, value in each.settings.items() if name not in ("epsilon", "delta")}]
            for each in plan.given.values()
        ]
        settings = json.dumps([counted, plan.keys_per_id, self.shards]).encode()
        self.least_length = packing.least_length(plan.bytes_of_an_id)
        self.digest = hashlib.sha256(settings).hexdigest()[:16].encode()
        """Of what must not change while a table lives. It has no noise, so epsilon and delta may."""

    @property
    def least_bytes(self) -> int:
        return self.shards * self.least_length

    def gatherer(self) -> TableRows:
        return TableRows(self.plan, self.bound, self._columns, self.shards)

    def newborn(self, window: int, shard_key: int) -> "TableShard":
        tables = [GrowingTable(self.bound, Table.empty(count)) for count in self._columns]
        return TableShard(self, window, shard_key, tables)

    def opened(self, step: int, shard_key: int, stored: Stored) -> "TableShard":
        (data,) = self.unsealed(step, shard_key, stored)
        settings, seed, steps_done = np.frombuffer(data, _HEAD, 1)[0].tolist()
        if settings != self.digest:
            raise PanprivError(OTHER_SETTINGS)
        tables = [GrowingTable(self.bound, table) for table in packing.unpacked(memoryview(data)[_HEAD.itemsize :])]
        return TableShard(self, step, shard_key, tables, steps_done, seed)

    def released(self, shards: Sequence["TableShard"], saving: Saving | None) -> list[Result]:
        names, tables = self.plan.given, joined_tables(shards)
        by_statistic = itertools.zip_longest(names, tables[: len(names)], tables[len(names) :])
        return [result for each in by_statistic for result in _results(self.plan, shards[0].step, *each, saving)]

    def _packed(self, message: Message) -> bytes:
        """There is room for a shard's share of so many different IDs, for chance, and for the text of found keys."""
        even = message.rows // (1 if message.shard_key == UNCUT else self.shards)
        share = min(message.rows, even + 8 * math.isqrt(even) + 32)
        row_bytes = [17 + 8 * words + 64 * self.plan.finds_keys for words in self._words]
        data = np.int64(message.events).tobytes() + packing.packed(message.tables or ())
        return data.ljust(16 + sum(40 + share * length for length in row_bytes), b"\0")

    def _unpacked(self, window: int, shard_key: int, data: bytes) -> Message:
        events = int(np.frombuffer(data, "<i8", 1)[0])
        return Message(window, shard_key, events=events, tables=packing.unpacked(memoryview(data)[8:]))


@dataclass(eq=False, repr=False)
class TableShard(Shard):
    sharding: TableSharding
    step: int
    shard_key: int
    tables: list[GrowingTable]
    """One for each statistic. A finished shard has their sums first, and then the tables only if they are saved."""
    steps_done: int = 0
    seed: int = field(default_factory=new_mark)
    """Of its padding."""
    length: int = 0
    """Of a running total's finished step, which is small: the most that it can be."""
    is_finished: bool = False
    _increases: dict[str, Increases] = field(default_factory=dict)

    def add(self, message: Message) -> None:
        for table, rows in zip(self.tables, message.tables or (), strict=False):
            if rows.steps is None:
                table.add(rows, is_compact=True)
            else:
                table.add(rows._replace(steps=np.maximum(rows.steps, self.steps_done)))

    def stored(self) -> Stored:
        head = np.array([(self.sharding.digest, self.seed, self.steps_done)], _HEAD).tobytes()
        data = head + packing.packed([table.whole() for table in self.tables])
        if self.sharding.plan.seal:
            least = packing.LEAST_BYTES if self.is_finished else self.sharding.least_length
            data = data.ljust(self.length, b"\0") if self.length else packing.padded(data, self.seed, least)
        return self.sharding.sealed(self.step, self.shard_key, [data])

    def finished(self, step: int, saves: bool, counts: Counter[str]) -> "TableShard":
        plan = self.sharding.plan
        tables = {name: table.whole() for name, table in zip(plan.given, self.tables, strict=True)}
        if plan.timeline.has_running_totals:
            passed_on = [self._increase(name, table, step) for name, table in tables.items()]
            length = 64 + len(tables) * (32 + 21 * plan.key_count)
        else:
            sums = [plan.statistics[name].table_mechanism.sums_of(table) for name, table in tables.items()]
            passed_on, length = [*sums, *tables.values()] if saves else sums, 0
        if step == self.step:
            for name, table in tables.items():
                self._count(name, table, counts)
        as_they_are = [GrowingTable(_AS_IT_IS, table) for table in passed_on]
        return TableShard(
            self.sharding, step, self.shard_key, as_they_are, seed=self.seed, length=length, is_finished=True
        )

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.tables)

    @property
    def table_rows(self) -> int:
        return sum(table.size for table in self.tables)

    def _increase(self, name: str, table: Table, step: int) -> Table:
        plan = self.sharding.plan
        mechanism = plan.statistics[name].table_mechanism
        if name not in self._increases or self._increases[name].table is not table:
            self._increases[name] = Increases(table, mechanism.needs.keys_per_id, mechanism.measure.running_cap or 0)
        position = plan.timeline.steps_of(step).index(step)
        return self._increases[name].between(mechanism.step_before(position), position)

    def _count(self, name: str, table: Table, counts: Counter[str]) -> None:
        mechanism = self.sharding.plan.statistics[name].table_mechanism
        is_new_id, increases = starts_of(table.ids), self._increases.get(name)
        with_more_keys = increases.ids_with_more_keys() if increases else int((is_new_id & table.more).sum())
        clamped_off = mechanism.measure.clamped_off(table.totals)
        counts[IDS + name] += int(is_new_id.sum())
        counts[WITH_MORE_KEYS + name] += with_more_keys
        counts[ROWS + name] += table.size if table.samples is None else int(np.count_nonzero(table.totals[0]))
        counts[CLAMPED + name] += int(np.count_nonzero(clamped_off))
        most_lost = {
            WITH_MORE_KEYS: with_more_keys * mechanism.measure.most_of_a_row,
            CLAMPED: float(np.bincount(table.keys, clamped_off).max(initial=0)),
        }
        bounding.count_losses(counts, name, most_lost, mechanism.stderr, self.sharding.shards)


def joined_tables(shards: Sequence[Any]) -> list[Table]:
    """Each of the tables that these shards have a part of."""
    by_table = zip(*(shard.tables for shard in shards), strict=True)
    return [joined([part.whole() for part in parts]) for parts in by_table]


def _results(
    plan: Plan, step: int, name: str, sums: Table, rows: Table | None, saving: Saving | None
) -> Iterator[Result]:
    """With found keys, the first result has no key and no rows. It stands for the step, whatever was found."""
    statistic, labels = plan.statistics[name], _labels(plan, sums)
    mechanism = statistic.table_mechanism
    shown = list(mechanism.noised(sums, len(labels)))
    if plan.finds_keys:
        yield Result.of(step, name, None, [])
        shown.sort(key=lambda each: labels[each[0]] or "")
    by_key = rows_by_key(plan, rows) if saving and rows else {}

    @functools.cache  # Small keys are many, and their noisy sums repeat.
    def estimated(noisy: bytes) -> Result:
        released = mechanism.measure.estimate(np.frombuffer(noisy, np.int64), mechanism.noises, plan.guarantees[name])
        return Result.of(step, name, None, item_rows(statistic, released))

    for key, noisy in shown:
        alike = estimated(noisy.tobytes())
        result = Result(step, name, labels[key], alike.estimates, items=alike.items)
        if plan.timeline.has_running_totals:
            result = result._replace(increase=result.estimates[0])
        if saving and rows:
            sketch = Sketch.holding(TableState(rows.take(by_key.get(labels[key], slice(0)))), statistic)
            sketch.released = [noisy]
            result = saving.added_to(result, sketch, plan)
        yield result


def _labels(plan: Plan, table: Table) -> Sequence[str | None]:
    if not plan.finds_keys:
        return plan.keys or [None]
    encoded = [] if table.labels is None else table.labels.view(pa.binary()).to_pylist()
    return [label.decode(errors="backslashreplace") for label in encoded]


def rows_by_key(plan: Plan, table: Table) -> dict[str | None, np.ndarray]:
    """Each key's rows, in the order of their IDs."""
    order, labels = np.lexsort([table.ids, table.keys]), _labels(plan, table)
    runs = np.split(order, np.flatnonzero(starts_of(table.keys[order]))[1:]) if table.size else []
    return {labels[table.keys[run[0]]]: run for run in runs}
