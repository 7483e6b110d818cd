"""A sketch: one statistic's noisy cells, and the account of what has been spent on them.

Why this is private: the cells are born noisy, change only through their `Law`, and leave only as saved bytes (the one
intrusion) or through release noise. Nothing else in here depends on the data.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells import release
from panpriv_beam.cells.events import Events, whole_amounts
from panpriv_beam.cells.ids import Ids, canonical
from panpriv_beam.cells.state import Law
from panpriv_beam.cells.tally import Tally, Updates
from panpriv_beam.errors import PanprivError
from panpriv_beam.mechanisms.base import Mechanism
from panpriv_beam.mechanisms.guarantee import Guarantee
from panpriv_beam.sealing.seal import Seal
from panpriv_beam.sketches import saving
from panpriv_beam.sketches.contents import Contents, Place, Spent
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.tables.release import TablePlan


def check_fit(mechanism: Mechanism | TablePlan, events: Events, ignoring: np.ndarray | None = None) -> None:
    for _, rows, advice in mechanism.unfit(events):
        if rows.any() and (ignoring is None or (rows & ~ignoring).any()):
            raise PanprivError(advice)


class Sketch(Contents):
    """Made by `statistic.sketch()` or `load`. A call that raises leaves it as it was."""

    @classmethod
    def newborn(cls, statistic: Settings, place: Place | None = None) -> "Sketch":
        place, laws = place or Place(), statistic.mechanism.laws
        cells = [law.born(len(range(*place.span(law.size)))) for law in laws]
        return cls(statistic, place, tuple(laws), cells, Spent(statistic.guarantee.state_epsilon), Lineage.newborn())

    @property
    def guarantee(self) -> Guarantee:
        """What releasing this sketch guarantees, counting everything that was merged into it."""
        own = self.statistic.guarantee
        releases = own.release_epsilon * (1 + len(self.spent.overlaps)) + self.spent.releases
        return dataclasses.replace(own.repeated(releases), state_epsilon=self.spent.state)

    def update(self, ids: Any, amounts: Any = None, side: int = 0) -> None:
        """Adds 1, or its amount, to each ID's total. Each argument is a list, a NumPy array or an Arrow column."""
        side = checks.whole("side", side, 0, self.statistic.counting.sides - 1)
        column = canonical(ids)
        if column.null_count:
            raise PanprivError("An ID is missing (None or NaN). Drop such rows first; Aggregate does so itself.")
        if amounts is not None:
            amounts = whole_amounts(amounts)
            if amounts.size != len(column):
                raise PanprivError("ids and amounts differ in length. Give one amount for each ID.")
        self.take(Events(Ids(column), amounts, self.place.key, side))

    def take(self, updates: Events) -> None:
        if updates.amounts is not None and not updates.amounts.all():
            updates = updates.where(updates.amounts != 0)
        mechanism, tallies = self.statistic.mechanism, [Tally(law.size) for law in self.laws]
        for _, events in updates.chunks():
            check_fit(mechanism, events)
            for tally, routed in zip(tallies, mechanism.route(events), strict=True):
                if routed is not None:
                    tally.add(routed)
        self.apply([tally.total() for tally in tallies])

    def apply(self, totals: Sequence[Updates]) -> None:
        """Takes each state's updates, summed by cell and numbered from the start of this shard."""
        self._before_update()
        for law, cells, updates in zip(self.laws, self.cells, totals, strict=True):
            if updates.cells.size:
                law.add(cells, updates)

    def merge(self, other: "Sketch") -> None:
        """Adds another sketch's stream to this one, in place. Any noise in them adds too, and so do budgets."""
        if isinstance(other, Sketch) and self.table is None:
            other = other.as_cells()
        self.check_alike(other)
        self._merge_state(other)
        # An ID may be in both sketches in full, but a protected amount is shared out between them.
        combine: Any = max if self.statistic.protected_amount else sum
        self.spent = Spent(
            combine([self.spent.state, other.spent.state]),
            combine([self.releases_spent, other.releases_spent]),
            self.spent.overlaps | other.spent.overlaps,
        )
        self.statistic = self.statistic.within(self.statistic.scope.joined(other.statistic.scope))
        self.lineage = self.lineage.merged(other.lineage)
        self.released = None

    def renoise(self, epsilon: float) -> None:
        """Pays `epsilon` for one more intrusion. Call it straight after saving, before any more updates."""
        epsilon = checks.real("epsilon", epsilon, 0.001, 1e9)
        if not self.statistic.pan_private:
            raise PanprivError("With pan_private=False the state is not private, so fresh noise cannot keep it so.")
        each = epsilon / self.statistic.changed_ids / len(self.laws)
        self._become([law.renoise(cells, each) for law, cells in zip(self.laws, self.cells, strict=True)])
        self.reopen()
        self.spent = dataclasses.replace(self.spent, state=self.spent.state + epsilon)
        self.lineage = self.lineage.before_update()

    def reopen(self) -> None:
        """Allows another release, whose guarantee counts the earlier one."""
        self.spent, self.released = dataclasses.replace(self.spent, releases=self.releases_spent), None

    def release(self) -> Any:
        """The Estimate, or a dict of them. Asking again gives the same answer."""
        mechanism = self.statistic.mechanism
        if self.released is None:
            self.check_releasable()
            self.released = release.noised(mechanism.sums(self.laws, self.cells), mechanism.scales)
            self.is_corrected = True
        sums = mechanism.corrected(self.laws, self.released) if self.is_corrected else self.released
        return mechanism.estimate(self.laws, sums, self.guarantee)

    def to_bytes(self, secret: Any = None) -> bytes:
        """The saved form, which `load` opens. Opening it counts as the one intrusion that the guarantee allows."""
        return saving.write(self, Seal.of(secret))

    def in_transit(self, seal: Seal | None) -> bytes:
        """For a runner's shuffle, where a table needs no secret."""
        return saving.write(self, seal)

    def as_cells(self) -> "Sketch":
        return self

    @classmethod
    def from_bytes(cls, data: bytes, known: tuple[type[Settings], ...], secret: Any = None) -> "Sketch":
        """Pickles name this method, whichever kind of sketch they hold."""
        contents = saving.read(data, known, Seal.of(secret))
        statistic: Any = contents.statistic  # One of `known`, and so a Statistic.
        sketch: Sketch = statistic.sketch_of(contents)
        return sketch

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch.from_bytes, (self.to_bytes(), (type(self.statistic),))

    def __repr__(self) -> str:
        return f"<sketch of {self.statistic!r}>"

    def copy(self) -> "Sketch":
        return dataclasses.replace(self, cells=[state.copy() for state in self.cells])

    @classmethod
    def joined(cls, shards: Sequence["Sketch"]) -> "Sketch":
        """Puts all the shards of one sketch side by side. No cell is in two of them, so nothing is lost or spent."""
        shards = sorted(shards, key=lambda sketch: sketch.place.shard)
        first = shards[0]
        alike = all((each.statistic.settings, each.laws) == (first.statistic.settings, first.laws) for each in shards)
        if not alike or [each.place for each in shards] != [
            Place(first.place.key, shard, first.place.shards) for shard in range(first.place.shards)
        ]:
            raise PanprivError("These are not the shards of one sketch, each once.")
        by_state = zip(*(each.cells for each in shards), strict=True)
        cells = [np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in by_state]
        return cls(first.statistic, Place(first.place.key), first.laws, cells, first.spent, first.lineage)

    @property
    def releases_spent(self) -> float:
        """On releases of the sketch and of those merged into it, overlaps aside."""
        return self.spent.releases + (0 if self.released is None else self.statistic.guarantee.release_epsilon)

    def check_alike(self, other: "Sketch") -> None:
        if not isinstance(other, Sketch):
            raise PanprivError("Only a sketch can be combined with a sketch. Open saved bytes with load() first.")
        are_cells = self.statistic.settings == other.statistic.settings and not (self.table or other.table)
        if are_cells and self.statistic.design.exact_counters != other.statistic.design.exact_counters:
            raise PanprivError("Cropped counters saved in format 1 have a random start, and do not merge. Count again.")
        mine, theirs = self._identity(), other._identity()
        for name, value in mine.items():
            if value != theirs[name]:
                values = f" ({value!r} and {theirs[name]!r})" if isinstance(value, str | int | float) else ""
                raise PanprivError(f"The sketches differ in {name}{values}. Build them with the same settings.")
        self._check_unrelated(other)

    def check_releasable(self) -> None:
        mechanism = self.statistic.mechanism
        if self.place.shards > 1:
            raise PanprivError("This is one shard of a sketch. Merge all its shards before releasing it.")
        if self.laws != tuple(mechanism.laws) and (typical := mechanism.typical):
            unmerged = mechanism.stderr(mechanism.laws, typical)
            if not mechanism.stderr(self.laws, typical) <= max(typical, 5 * unmerged):
                raise PanprivError(
                    "So many noisy sketches were merged that the error would be larger than the expected value. "
                    "In a pipeline use Aggregate, which gives each cell one owner. Sketches with pan_private=False "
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
            "key or shard": self.place,
            "layout": statistic.table_plan.noises if statistic.is_table else statistic.design,
        }

    def _before_update(self) -> None:
        if self.released is not None:
            raise PanprivError("This sketch has been released, and a sketch is released once. Start a new one.")
        self.lineage = self.lineage.before_update()

    def _merge_state(self, other: "Sketch") -> None:
        states = zip(self.laws, self.cells, other.laws, other.cells, strict=True)
        self._become([law.merge(cells, other_law, other_cells) for law, cells, other_law, other_cells in states])

    def _become(self, states: Sequence[tuple[Law, np.ndarray]]) -> None:
        self.laws, self.cells = tuple(law for law, _ in states), [cells for _, cells in states]
