"""A sketch whose state is an exact table of IDs.

Why this is private: the table leaves only under a seal, or as sums with release noise.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from panpriv_beam.cells import hashing
from panpriv_beam.cells.events import Events
from panpriv_beam.cells.ids import Ids
from panpriv_beam.errors import PanprivError
from panpriv_beam.sketches.contents import Place, Spent
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch, check_fit
from panpriv_beam.tables.table import Bound, GrowingTable, Table, compact

NEEDS_SECRET = (
    "A table of IDs has no noise, so it is never stored without a seal. Make a secret with `panpriv secret`, and give "
    "it as secret. Or give expected, for a sketch of a fixed size."
)
_BECOMES_CELLS = (
    "This table of IDs is turned into a sketch, since it is saved or pickled with no secret, or merged with a sketch. "
    "Its estimate is then far less exact, and counts IDs below the threshold in part. Save it with a secret to keep it."
)


class TableSketch(Sketch):
    @classmethod
    def newborn(cls, statistic: Settings, place: Place | None = None) -> "TableSketch":
        return cls.of(statistic, Table.empty(statistic.table_plan.measure.columns))

    @classmethod
    def of(cls, statistic: Settings, rows: Table) -> "TableSketch":
        """From compact rows of one key."""
        table = GrowingTable(Bound(), Table.of(rows.ids, 0, rows.totals))
        return cls(statistic, Place(), (), [], Spent(0.0), Lineage.newborn(), table=table)

    @property
    def rows(self) -> Table:
        assert self.table
        return self.table.whole()

    def take(self, updates: Events) -> None:
        plan = self.statistic.table_plan
        check_fit(plan, updates)
        rows, counted = plan.rows_of(updates, self.statistic.salt)
        self._before_update()
        assert self.table
        self.table.add(rows if counted is None else rows.take(counted))

    def merge(self, other: Sketch) -> None:
        if isinstance(other, Sketch) and other.table is None and not self.statistic.with_cells().is_table:
            self._merge_as_cells(other)
        else:
            super().merge(other)

    def release(self) -> Any:
        plan = self.statistic.table_plan
        listed = plan.without_threshold()  # A found key is public by now.
        if self.released is None:
            self.released = [noisy for _, noisy in listed.noised(plan.sums_of(self.rows), 1)]
        passed_threshold = not self.spent.releases
        return plan.measure.estimate(self.released[0], (plan if passed_threshold else listed).noises, self.guarantee)

    def to_bytes(self, secret: Any = None) -> bytes:
        if secret is not None:
            return super().to_bytes(secret)
        if (cells := self.as_cells()) is self:
            raise PanprivError(NEEDS_SECRET)
        return cells.to_bytes()

    def as_cells(self) -> Sketch:
        """Some settings meant cells in earlier releases, whose programs save them with no secret, or merge old ones."""
        if (statistic := self.statistic.with_cells()).is_table:
            return self
        warnings.warn(_BECOMES_CELLS, stacklevel=2)
        rows, cells = self.rows, Sketch.newborn(statistic)
        ids = Ids(pa.nulls(rows.size))
        ids.fingerprints = hashing.unsalted(rows.ids, statistic.salt, hashing.CELL)
        cells.take(Events(ids, np.maximum(rows.totals[0], 0)))
        return dataclasses.replace(
            cells, spent=dataclasses.replace(self.spent, releases=self.releases_spent), lineage=self.lineage
        )

    def copy(self) -> "TableSketch":
        return dataclasses.replace(self, table=GrowingTable(Bound(), self.rows))

    def __deepcopy__(self, _: Any) -> "TableSketch":
        return self.copy()

    def check_releasable(self) -> None:
        """Merging adds no noise."""

    def _merge_as_cells(self, other: Sketch) -> None:
        """Cells cannot be turned back into rows, and a merge is in place. So this very object becomes cells."""
        merged = self.as_cells()
        merged.merge(other)
        self.__class__, self.__dict__ = Sketch, vars(merged)  # type: ignore[assignment]

    def _merge_state(self, other: Sketch) -> None:
        assert isinstance(other, TableSketch)
        self.table = GrowingTable(Bound(), compact([self.rows, other.rows], Bound()))
