"""State that is cells. A shard has the whole sketches of several keys, or one part of the sketches of one key."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam.aggregation.cell_routes import Routes
from panpriv_beam.aggregation.cell_sums import CellSums
from panpriv_beam.aggregation.message import UNCUT, Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Result, Saving, item_rows
from panpriv_beam.aggregation.shard import OTHER_SETTINGS, Shard, Sharding, Stored
from panpriv_beam.cells.tally import Updates
from panpriv_beam.errors import PanprivError
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.base_state import ShardIndex
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.registry import load

SHARD_BYTES = 2**20
"""A runner rewrites a shard whole, so this sets the cost of a small bundle."""
_SKETCH_BYTES = 2048


class CellSharding(Sharding):
    stores_messages = False

    def __init__(self, plan: Plan) -> None:
        bytes_a_key = sum(max(statistic.nbytes for statistic in sized) for sized in plan.sizings.values())
        shards = plan.chosen_shards or -(-bytes_a_key // SHARD_BYTES)
        super().__init__(plan, shards, max(1, SHARD_BYTES // (bytes_a_key + 1024)) if shards == 1 else 1)
        self.routes = [Routes(plan, name) for name in plan.given]

    def gatherer(self) -> CellSums:
        return CellSums(self, self.routes)

    def newborn(self, window: int, shard_key: int) -> "CellShard":
        sketches = [Sketch.newborn(statistic, index) for _, _, statistic, index in self._members(shard_key)]
        return CellShard(self, window, shard_key, sketches)

    def opened(self, step: int, shard_key: int, stored: Stored) -> "CellShard":
        parts = self.unsealed(step, shard_key, stored)
        sketches = [load(saved) for part in parts for saved in byte_format.split(part)]
        members = self._members(shard_key) if shard_key < len(self.shard_keys) else ()
        expected = [_shape(statistic, index) for _, _, statistic, index in members]
        if expected != [_shape(sketch.statistic, sketch.shard_index) for sketch in sketches]:
            raise PanprivError(OTHER_SETTINGS)
        return CellShard(self, step, shard_key, sketches)

    def released(self, shards: Sequence["CellShard"], saving: Saving | None) -> list[Result]:
        results = []
        by_sketch = zip(*(shard.sketches for shard in shards), strict=True)
        for (key, name, statistic, _), parts in zip(self._members(shards[0].shard_key), by_sketch, strict=True):
            sketch = Sketch.joined(parts)
            sketch.statistic = sketch.statistic.within(statistic.scope)
            label = self.plan.keys[key] if self.plan.keys else None
            result = Result.of(shards[0].step, name, label, item_rows(statistic, sketch.release()))
            results.append(saving.added_to(result, sketch, self.plan) if saving else result)
        return results

    def _members(self, shard_key: int) -> Iterator[tuple[int, str, Statistic, ShardIndex]]:
        """A shard's sketches: key by key, and within a key statistic by statistic."""
        _, keys, shard = self.shard_keys[shard_key]
        for key in keys:
            for name, sized in self.plan.by_key.items():
                sampled_key = key if sized[key].scope.keys > 1 else 0
                yield key, name, sized[key], ShardIndex(sampled_key, shard, self.shards)

    def _packed(self, message: Message) -> bytes:
        """The number of events and of states; each state's number of cells and whether it has values; the arrays."""
        totals = message.totals or ()
        shapes = [(message.events, len(totals)), *((cells.size, values is not None) for cells, values in totals)]
        parts = [np.array(shapes, "<i8").tobytes()]
        cell_type = _cell_type(message.shard_key)
        for cells, values in totals:
            parts.append(cells.astype(cell_type, copy=False).tobytes())
            if values is not None:
                parts.append(values.astype("<i8", copy=False).tobytes())
        is_uncut = message.shard_key == UNCUT
        keys, shards = (
            (self.plan.key_count, 1) if is_uncut else (len(self.shard_keys[message.shard_key].keys), self.shards)
        )
        most_cells = [
            min(message.rows * routes.updates_an_event, keys * -(-stride // shards))
            for routes in self.routes
            for stride in routes.strides
        ]
        return b"".join(parts).ljust(16 + sum(16 + (8 + cell_type.itemsize) * cells for cells in most_cells), b"\0")

    def _unpacked(self, window: int, shard_key: int, data: bytes) -> Message:
        events, states = np.frombuffer(data, "<i8", 2).tolist()
        shapes = np.frombuffer(data, "<i8", 2 * states, 16).reshape(states, 2).tolist()
        totals, at, cell_type = [], 16 * (1 + states), _cell_type(shard_key)
        for count, has_values in shapes:
            cells = np.frombuffer(data, cell_type, count, at)
            totals.append(Updates(cells, np.frombuffer(data, "<i8", count, at + cells.nbytes) if has_values else None))
            at += cells.nbytes + 8 * count * has_values
        return Message(window, shard_key, totals, events)


@dataclass(eq=False, repr=False)
class CellShard(Shard):
    sharding: CellSharding
    step: int
    shard_key: int
    sketches: list[Sketch]

    def add(self, message: Message) -> None:
        if message.totals is None:
            return
        totals = iter(message.totals)
        for position, routes in enumerate(self.sharding.routes):
            sketches = self.sketches[position :: len(self.sharding.routes)]
            by_state = [_by_key(next(totals), stride, len(sketches)) for stride in routes.strides]
            for sketch, *updates in zip(sketches, *by_state, strict=True):
                sketch.apply(updates)

    def stored(self) -> Stored:
        return self.sharding.sealed(self.step, self.shard_key, [sketch.to_bytes() for sketch in self.sketches])

    def finished(self, step: int, saves: bool, counts: Counter[str]) -> "CellShard":
        return self

    @property
    def nbytes(self) -> int:
        return sum(_SKETCH_BYTES + sum(cells.nbytes for cells in sketch.cells) for sketch in self.sketches)


def _cell_type(shard_key: int) -> np.dtype[Any]:
    """Before they are cut, cells are numbered across all keys."""
    return np.dtype("<i8" if shard_key == UNCUT else "<u4")


def _shape(statistic: Settings, index: ShardIndex) -> tuple[Any, ...]:
    """What must not change while a state lives. Counters that were born with a random start go on as they were."""
    design = dataclasses.replace(statistic.design, exact_counters=False)
    return statistic.type, statistic.settings, statistic.scope.keys, statistic.scope.keys_per_id, design, index


def _by_key(updates: Updates, size: int, keys: int) -> list[Updates]:
    cells = updates.cells.astype(np.int64)
    edges = np.searchsorted(cells, np.arange(keys + 1) * size).tolist()
    local = Updates(cells % size if keys > 1 else cells, updates.values)
    return [local.take(slice(edges[key], edges[key + 1])) for key in range(keys)]
