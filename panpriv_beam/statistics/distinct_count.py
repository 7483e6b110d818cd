"""How many IDs have a non-zero total."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells.levels import Levels
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.mechanisms.occupancy import Occupancy
from panpriv_beam.mechanisms.scoring import AngleScoring, CounterScoring
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import Answers, OfWholeIds
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class DistinctCount(OfWholeIds[Estimate]):
    """The number of distinct IDs, such as users.

    It is the paper's D: on noisy bits, or with `deletions` on the wrapped sketch.

    Args:
        deletions: Whether amounts may be negative. An ID whose total is zero then does not count. It adds error.

    >>> users = DistinctCount(epsilon=1.0, expected=10_000)
    >>> sketch = users.sketch()
    >>> sketch.update(range(10_000))
    >>> abs(sketch.release().value - 10_000) < 6 * users.stderr(10_000)
    True
    """

    type = "distinct_count"
    deletions: bool = False

    def _check(self) -> None:
        self._check_expected()
        checks.flag("deletions", self.deletions)

    @property
    def counts_events_once(self) -> bool:
        return not self.deletions

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        return {None: int(np.count_nonzero(rows.totals[0]))}

    def _layouts(self) -> Sequence[Levels]:
        return self._levelled(self.sized_for, 32 if self.deletions else 1)

    def _build(self, setup: Setup) -> Mechanism:
        return Occupancy(setup, AngleScoring() if self.deletions else CounterScoring(), self.sized_for)

    def _measure(self) -> measures.Measure:
        return measures.Distinct(self.deletions)
