"""A shard whose state is cells: one owner's part of some keys' sketches, noisy from birth."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.cells.tally import Updates
from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.message import Message
from panpriv_beam.partitioning.shard import OTHER_SETTINGS, STORED_STATE, Result, Saving, Stored, result_of, with_saved
from panpriv_beam.sealing.seal import needed
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.base_state import Place
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.registry import load

_SKETCH_BYTES = 2048


class CellShard(NamedTuple):
    window: int
    owner: int
    accumulators: list[Sketch]
    """Key by key, and within a key statistic by statistic."""

    @classmethod
    def newborn(cls, grid: Grid, window: int, owner: int) -> "CellShard":
        return cls(window, owner, [Sketch.newborn(each, place) for _, _, each, place in _members(grid, owner)])

    @classmethod
    def opened(cls, grid: Grid, window: int, owner: int, stored: Stored) -> "CellShard":
        """A job that resumes may have been edited since, so the settings are checked."""
        sketches = list(map(load, _unsealed(grid, window, owner, stored)))
        members = list(_members(grid, owner)) if owner < len(grid.owners) else []
        now = [_shape(statistic, place) for _, _, statistic, place in members]
        if now != [_shape(sketch.statistic, sketch.place) for sketch in sketches]:
            raise PanprivError(OTHER_SETTINGS)
        return cls(window, owner, sketches)

    @property
    def nbytes(self) -> int:
        """In memory, roughly."""
        return sum(_SKETCH_BYTES + sum(state.nbytes for state in each.cells) for each in self.accumulators)

    @property
    def table_rows(self) -> int:
        return 0

    def stored(self, grid: Grid) -> Stored:
        return _sealed(grid, self.window, self.owner, [sketch.to_bytes() for sketch in self.accumulators])

    def add(self, grid: Grid, message: Message) -> None:
        if message.totals is None:
            return
        totals = iter(message.totals)
        for position, strides in enumerate(grid.strides.values()):
            sketches = self.accumulators[position :: len(grid.given)]
            by_state = [_by_key(next(totals), stride, len(sketches)) for stride in strides]
            for sketch, *updates in zip(sketches, *by_state, strict=True):
                sketch.apply(updates)

    def finished(self, grid: Grid, window: int, saves: bool, counts: Counter[str]) -> "CellShard":
        return self

    def pass_step(self, step: int) -> None:
        """Cells have no running totals."""

    @staticmethod
    def released(grid: Grid, shards: Sequence["CellShard"], saving: Saving | None) -> list[Result]:
        window, results = shards[0].window, []
        by_sketch = zip(*(shard.accumulators for shard in shards), strict=True)
        for (key, name, statistic, _), parts in zip(_members(grid, shards[0].owner), by_sketch, strict=True):
            sketch, label = Sketch.joined(parts), grid.keys[key] if grid.keys else None
            sketch.statistic = sketch.statistic.within(statistic.scope)
            result = result_of(sketch, window, name, label)
            results.append(with_saved(grid, result, sketch, saving) if saving else result)
        return results


def add_to_stored(grid: Grid, stored: Stored | None, message: Message) -> Stored:
    """A shard at rest once it has taken a message. Under a seal its bytes are all new, even if no cell is."""
    window, owner = message.window, message.owner
    if stored is None:
        shard = CellShard.newborn(grid, window, owner)
    elif any(updates.cells.size for updates in message.totals or ()):
        shard = CellShard.opened(grid, window, owner, stored)
    else:
        return _sealed(grid, window, owner, _unsealed(grid, window, owner, stored))
    shard.add(grid, message)
    return shard.stored(grid)


def _shape(statistic: Settings, place: Place) -> tuple[Any, ...]:
    """What must not change while a state lives. Counters born in format 1 go on as they were."""
    design = statistic.design
    return (
        statistic.type,
        statistic.settings,
        statistic.scope.keys,
        statistic.scope.keys_per_id,
        design.levels,
        design.release,
        design.arc,
        place,
    )


def _sealed(grid: Grid, window: int, owner: int, saved: list[bytes]) -> Stored:
    return grid.seal.close(b"".join(saved), grid.context("state", window, owner)) if grid.seal else saved


def _unsealed(grid: Grid, window: int, owner: int, stored: Stored) -> list[bytes]:
    """State with no seal is taken even if the job has a secret, so that one can be added."""
    if isinstance(stored, list):
        return stored
    return byte_format.split(
        needed(grid.seal, STORED_STATE).open(stored, grid.context("state", window, owner), STORED_STATE)
    )


def _members(grid: Grid, index: int) -> Iterator[tuple[int, str, Statistic, Place]]:
    owner = grid.owners[index]
    for key in owner.keys:
        for name, sized in grid.by_key.items():
            yield key, name, sized[key], grid.place(sized[key], key, owner.shard)


def _by_key(updates: Updates, size: int, keys: int) -> list[Updates]:
    cells = updates.cells.astype(np.int64)
    edges = np.searchsorted(cells, np.arange(keys + 1) * size).tolist()
    local = Updates(cells % size if keys > 1 else cells, updates.values)
    return [local.take(slice(edges[key], edges[key + 1])) for key in range(keys)]
