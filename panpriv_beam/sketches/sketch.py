"""A sketch: one statistic's state, and the account of what has been spent on it.

Why this is private: the state leaves only as saved bytes (the one intrusion) or through release noise, and every
release is counted in its guarantee. Nothing else in here depends on the data.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Generic, TypeVar, cast

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells.state import Law
from panpriv_beam.compat import format_1
from panpriv_beam.compat.cells_for_tables import as_cells
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.privacy.seal import Seal, SecretLike
from panpriv_beam.sketches import saving
from panpriv_beam.sketches.base_state import ShardIndex, State
from panpriv_beam.sketches.cell_state import CellState
from panpriv_beam.sketches.contents import Contents, Spent
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.table_state import NEEDS_SECRET, TableState

Answer = TypeVar("Answer")


def kind_of_state(statistic: Settings) -> type[State]:
    return TableState if statistic.is_table else CellState


def events_for(statistic: Settings, ids: Any, amounts: Any, side: int, key: int = 0) -> Events:
    side = checks.whole("side", side, 0, statistic.counting.sides - 1)
    column = canonical(ids)
    if column.null_count:
        raise PanprivError("An ID is missing (None or NaN). Drop such rows first; Aggregate does so itself.")
    amounts = None if amounts is None else statistic.amounts.read(amounts)
    if amounts is not None and amounts.size != len(column):
        raise PanprivError("ids and amounts differ in length. Give one amount for each ID.")
    return Events(Ids(column), amounts, key, side)


class Sketch(Contents, Generic[Answer]):
    """Made by `statistic.sketch()` or `load`. A call that raises leaves it as it was."""

    @classmethod
    def newborn(cls, statistic: Settings, shard_index: ShardIndex | None = None) -> "Sketch":
        return cls.holding(
            kind_of_state(statistic).newborn(statistic, shard_index or ShardIndex()), statistic, shard_index
        )

    @classmethod
    def holding(cls, state: State, statistic: Settings, shard_index: ShardIndex | None = None) -> "Sketch":
        """A state that is of no other sketch, and has not been released."""
        return cls(
            statistic, shard_index or ShardIndex(), state, Spent(statistic.guarantee.state_epsilon), Lineage.newborn()
        )

    @property
    def laws(self) -> tuple[Law, ...]:
        return cast(CellState, self.state).laws

    @property
    def cells(self) -> list[np.ndarray]:
        return cast(CellState, self.state).cells

    @property
    def guarantee(self) -> Guarantee:
        """What releasing this sketch guarantees, counting everything that was merged into it."""
        own = self.statistic.guarantee
        releases = own.release_epsilon * (1 + len(self.spent.overlaps)) + self.spent.releases
        return dataclasses.replace(own.repeated(releases), state_epsilon=self.spent.state)

    def update(self, ids: Iterable[Any], amounts: Iterable[Any] | None = None, side: int = 0) -> None:
        """Adds 1, or its amount, to each ID's total. Each argument is a list, a NumPy array or an Arrow column."""
        self.take(events_for(self.statistic, ids, amounts, side, self.shard_index.key))

    def take(self, events: Events) -> None:
        self.apply(self.state.gathered(self.statistic, events))

    def apply(self, gathered: Any) -> None:
        """Takes what `State.gathered` gives. Cells are numbered from the start of this shard."""
        if self.released is not None:
            raise PanprivError("This sketch has been released, and a sketch is released once. Start a new one.")
        self.lineage = self.lineage.before_update()
        self.state.add(gathered)

    def merge(self, other: "Sketch") -> None:
        """Adds another sketch's stream to this one, in place. Any noise in them adds too, and so do budgets."""
        is_of_another_kind = isinstance(other, Sketch) and type(self.state) is not type(other.state)
        merged, other = (as_cells(self), as_cells(other)) if is_of_another_kind else (self, other)
        merged.check_alike(other)
        self.state = merged.state.merged(other.state)
        # An ID may be in both sketches in full, but a protected amount is shared out between them.
        combine: Any = max if self.statistic.protected_amount else sum
        self.spent = Spent(
            combine([self.spent.state, other.spent.state]),
            combine([merged.releases_spent, other.releases_spent]),
            self.spent.overlaps | other.spent.overlaps,
        )
        self.statistic = merged.statistic.within(merged.statistic.scope.joined(other.statistic.scope))
        self.lineage = self.lineage.merged(other.lineage)
        self.released = None

    def renoise(self, epsilon: float) -> None:
        """Pays `epsilon` for one more intrusion. Call it straight after saving, before any more updates."""
        epsilon = checks.real("epsilon", epsilon, 0.001, 1e9)
        if not self.statistic.pan_private:
            raise PanprivError("With pan_private=False the state is not private, so fresh noise cannot keep it so.")
        self.state = cast(CellState, self.state).renoised(epsilon / self.statistic.changed_ids)
        self.reopen()
        self.spent = dataclasses.replace(self.spent, state=self.spent.state + epsilon)
        self.lineage = self.lineage.before_update()

    def reopen(self) -> None:
        """Allows another release, whose guarantee counts the earlier one."""
        self.spent, self.released = dataclasses.replace(self.spent, releases=self.releases_spent), None

    def release(self) -> Answer:
        """The Estimate, or a dict of them. QuerySettings again gives the same answer."""
        if self.released is None:
            self.check_releasable()
            self.released = self.state.noised(self.statistic)
        answer: Answer = self.state.estimate(self.statistic, self.released, self.guarantee, not self.spent.releases)
        return answer

    def to_bytes(self, secret: SecretLike | None = None) -> bytes:
        """The saved form, which `load` opens. Opening it counts as the one intrusion that the guarantee allows."""
        saved = as_cells(self) if secret is None else self
        if secret is None and saved.state.shows_its_size:
            raise PanprivError(NEEDS_SECRET)
        return saving.write(saved, Seal.of(secret))

    def in_transit(self, seal: Seal | None) -> bytes:
        """For a runner's shuffle, where a table needs no secret."""
        return saving.write(self, seal)

    @classmethod
    def from_bytes(cls, data: bytes, known: tuple[type[Settings], ...], secret: Any = None) -> "Sketch":
        """Pickles name this method."""
        return Sketch(**vars(saving.read(data, known, Seal.of(secret))))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch.from_bytes, (self.to_bytes(), (type(self.statistic),))

    def __repr__(self) -> str:
        return f"<sketch of {self.statistic!r}>"

    def copy(self) -> "Sketch":
        return dataclasses.replace(self, state=self.state.copy())

    def __deepcopy__(self, _: Any) -> "Sketch":
        return self.copy()

    @classmethod
    def joined(cls, shards: Sequence["Sketch"]) -> "Sketch":
        """Puts all the shards of one sketch side by side. No cell is in two of them, so nothing is lost or spent."""
        if len(shards) == shards[0].shard_index.shards == 1:
            return shards[0]
        shards = sorted(shards, key=lambda sketch: sketch.shard_index.shard)
        first = shards[0]
        alike = all((each.statistic.settings, each.laws) == (first.statistic.settings, first.laws) for each in shards)
        if not alike or [each.shard_index for each in shards] != [
            ShardIndex(first.shard_index.key, shard, first.shard_index.shards)
            for shard in range(first.shard_index.shards)
        ]:
            raise PanprivError("These are not the shards of one sketch, each once.")
        by_state = zip(*(each.cells for each in shards), strict=True)
        cells = [np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in by_state]
        return cls(
            first.statistic, ShardIndex(first.shard_index.key), CellState(first.laws, cells), first.spent, first.lineage
        )

    def check_alike(self, other: "Sketch") -> None:
        if not isinstance(other, Sketch):
            raise PanprivError("Only a sketch can be combined with a sketch. Open saved bytes with load() first.")
        mine, theirs = self._identity(), other._identity()
        if self.statistic.settings == other.statistic.settings:
            format_1.check_counters_merge(mine["layout"], theirs["layout"])
        for name, value in mine.items():
            if value != theirs[name]:
                values = f" ({value!r} and {theirs[name]!r})" if isinstance(value, str | int | float) else ""
                raise PanprivError(f"The sketches differ in {name}{values}. Build them with the same settings.")
        self._check_unrelated(other)

    def check_releasable(self) -> None:
        if self.shard_index.shards > 1:
            raise PanprivError("This is one shard of a sketch. Merge all its shards before releasing it.")
        if (cost := self.state.merging_cost(self.statistic)) and (typical := self.statistic.counting.typical):
            unmerged, merged = cost
            if not merged <= max(typical, 5 * unmerged):
                raise PanprivError(
                    "So many noisy sketches were merged that the error would be larger than the expected value. "
                    'In a pipeline use Aggregate or SketchFn(noise="once").'
                    " Sketches with pan_private=False "
                    "and a secret merge exactly. Otherwise merge fewer, raise epsilon, or count over a longer window."
                )

    def _check_unrelated(self, other: "Sketch") -> None:
        statistic = self.statistic
        repeats_are_harmless = statistic.counts_events_once and not statistic.pan_private
        if other is self or (self.lineage.shares_ancestor(other.lineage) and not repeats_are_harmless):
            raise PanprivError(
                "These are the same sketch, or one holds a part of the other, so noise or events would count twice. "
                "Give each sketch once, and leave out any union of them."
            )
        if self.lineage.shares_events(other.lineage) and not statistic.counts_events_once:
            raise PanprivError(
                "These sketches are of overlapping windows of one input, so events would count twice. "
                "Give only windows that do not overlap."
            )

    def _identity(self) -> dict[str, Any]:
        statistic = self.statistic
        return {
            "type": statistic.type,
            **statistic.settings,
            "delta": statistic.delta,
            "keys_per_id": statistic.scope.keys_per_id,
            "the number of keys": statistic.scope.keys,
            "key or shard": self.shard_index,
            "layout": self.state.layout(statistic),
        }
