"""State that is cells. A shard has the whole sketches of several keys, or one part of the sketches of one key.

Why this is private: a cell is in one shard, so it gets its noise once. A shard is born whole, with the sketches of all
its keys, whichever IDs arrive.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from panpriv_beam.sketches.many import newborn_together, released_together
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.registry import load
from panpriv_beam.tables import packing

SHARD_BYTES = 2**20
"""A runner rewrites a shard whole, so this sets the cost of a small bundle."""
_SKETCH_BYTES = 2048
_CELLS, _WITH_VALUES, _BITS = range(3)
"""How a message lists a state's updates. That it uses bits follows from its number of rows alone."""


class _Member(NamedTuple):
    key: int
    name: str
    statistic: Statistic[Any]
    shard_index: ShardIndex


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
        members, sketches = list(self._members(shard_key)), dict[int, Sketch[Any]]()
        for statistic, positions in _by_statistic(members):
            sketches.update(
                zip(positions, newborn_together(statistic, [members[at].shard_index for at in positions]), strict=True)
            )
        return CellShard(self, window, shard_key, [sketches[at] for at in range(len(members))])

    def opened(self, step: int, shard_key: int, stored: Stored) -> "CellShard":
        parts = self.unsealed(step, shard_key, stored)
        sketches = [load(saved) for part in parts for saved in byte_format.split(part)]
        members = self._members(shard_key) if shard_key < len(self.shard_keys) else ()
        expected = [_shape(statistic, index) for _, _, statistic, index in members]
        if expected != [_shape(sketch.statistic, sketch.shard_index) for sketch in sketches]:
            raise PanprivError(OTHER_SETTINGS)
        return CellShard(self, step, shard_key, sketches)

    def released(self, shards: Sequence["CellShard"], saving: Saving | None) -> list[Result]:
        members, results = list(self._members(shards[0].shard_key)), dict[int, Result]()
        by_sketch = list(zip(*(shard.sketches for shard in shards), strict=True))
        for statistic, positions in _by_statistic(members):
            sketches = [Sketch.joined(by_sketch[at]) for at in positions]
            as_now = sketches[0].statistic.within(statistic.scope)
            for sketch in sketches:
                sketch.statistic = as_now
            for at, sketch, released in zip(positions, sketches, released_together(sketches), strict=True):
                label = self.plan.keys[members[at].key] if self.plan.keys else None
                result = Result.of(shards[0].step, members[at].name, label, item_rows(statistic, released))
                results[at] = saving.added_to(result, sketch, self.plan) if saving else result
        return [results[at] for at in range(len(members))]

    def _members(self, shard_key: int) -> Iterator[_Member]:
        """A shard's sketches: key by key, and within a key statistic by statistic."""
        _, keys, shard = self.shard_keys[shard_key]
        for key in keys:
            for name, sized in self.plan.by_key.items():
                sampled_key = key if sized[key].scope.keys > 1 else 0
                yield _Member(key, name, sized[key], ShardIndex(sampled_key, shard, self.shards))

    def _packed(self, message: Message) -> bytes:
        """The number of events and of states; each state's length and form; and then their arrays."""
        is_uncut, cell_type = message.shard_key == UNCUT, _cell_type(message.shard_key)
        keys, shards = (
            (self.plan.key_count, 1) if is_uncut else (len(self.shard_keys[message.shard_key].keys), self.shards)
        )
        states = [
            (routes, *state) for routes in self.routes for state in zip(routes.strides, routes.take_values, strict=True)
        ]
        shapes, arrays, room = [(message.events, len(message.totals or ()))], [], 16
        for (routes, stride, takes_values), (cells, values) in zip(states, message.totals or (), strict=False):
            size = keys * -(-stride // shards)
            listed_bytes = min(message.rows * routes.updates_an_event, size) * (cell_type.itemsize + 8 * takes_values)
            if not takes_values and size // 8 < listed_bytes:
                touched = np.zeros(size, bool)
                touched[cells] = True
                shapes.append((-(-size // 8), _BITS))
                arrays.append(np.packbits(touched))
                room += 16 + arrays[-1].nbytes
            else:
                has_values = takes_values and values is not None
                shapes.append((cells.size, _WITH_VALUES if has_values else _CELLS))
                arrays += [cells.astype(cell_type), *([np.asarray(values, "<i8")] if has_values else [])]
                room += 16 + listed_bytes
        return b"".join(array.tobytes() for array in (np.array(shapes, "<i8"), *arrays)).ljust(room, b"\0")

    def _unpacked(self, window: int, shard_key: int, data: bytes) -> Message:
        read, totals = packing.array_reader(data), []
        events, states = read("<i8", 2).tolist()
        for length, form in read("<i8", 2 * states).reshape(states, 2).tolist():
            cells = (
                np.flatnonzero(np.unpackbits(read("u1", length)))
                if form == _BITS
                else read(_cell_type(shard_key), length)
            )
            totals.append(Updates(cells, read("<i8", length) if form == _WITH_VALUES else None))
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


def _by_statistic(members: Sequence[_Member]) -> Iterable[tuple[Statistic[Any], list[int]]]:
    """Each statistic as it is sized, with the positions of its sketches."""
    groups: dict[int, tuple[Statistic[Any], list[int]]] = {}
    for at, member in enumerate(members):
        groups.setdefault(id(member.statistic), (member.statistic, []))[1].append(at)
    return groups.values()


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
