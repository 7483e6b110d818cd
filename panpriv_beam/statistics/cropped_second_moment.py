"""The sum of the squares of the IDs' cropped totals."""

from collections.abc import Sequence
from dataclasses import dataclass

from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.sketches.statistic import Answers
from panpriv_beam.statistics._cropped import Cropped
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class CroppedSecondMoment(Cropped):
    """The sum of the squares of the IDs' totals, each cut off at a cap: Σ min(|a|, cap)².

    It is the paper's T₂(cap²), section 5.1, as the product of two independent states of one stream.

    Args:
        cap: The most that one ID's total counts for. The error grows with it.
        universe: In place of `expected`, if IDs are integers below this and no amount is negative.

    >>> sketch = CroppedSecondMoment(epsilon=2.0, cap=4, universe=1000).sketch()
    >>> sketch.update([7, 7, 12])
    """

    type = "cropped_second_moment"
    _states = 2

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        return {None: (self._sizes(rows, clamps)[0] ** 2).sum()}

    def _build(self, setup: Setup) -> Mechanism:
        return self._product(setup, sides=1)

    def _measure(self) -> measures.Measure:
        return measures.Cropped(self.cap, power=2)
