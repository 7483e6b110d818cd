"""The sum of the IDs' totals, each cropped at a cap."""

from collections.abc import Sequence
from dataclasses import dataclass

from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.mechanisms.occupancy import Occupancy
from panpriv_beam.mechanisms.scoring import AngleScoring
from panpriv_beam.mechanisms.universe import UniverseSum
from panpriv_beam.sketches.statistic import Answers
from panpriv_beam.statistics._cropped import Cropped
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class CroppedSum(Cropped):
    """The sum of the IDs' totals, each cut off at a cap: Σ min(|a|, cap).

    It is the paper's T₁(τ), section 4.1.

    Args:
        cap: The most that one ID's total counts for. The error grows with it.
        universe: In place of `expected`, if IDs are integers below this and no amount is negative.

    >>> sketch = CroppedSum(epsilon=1.0, cap=10, expected=1000).sketch()
    >>> sketch.update(["ann", "bo", "ann"], amounts=[30, 4, -2])
    """

    type = "cropped_sum"
    _states = 1

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        return {None: self._sizes(rows, clamps)[0].sum()}

    def _build(self, setup: Setup) -> Mechanism:
        if self.expected:
            load = self.expected * max(0.6, 1 / self.cap)
            return Occupancy(setup, AngleScoring.cropped(self.cap), load, unit=self.cap, least=1 / self.cap)
        return UniverseSum(setup, self.cap, self.universe or 0)

    def _measure(self) -> measures.Measure:
        return measures.Cropped(self.cap)
