"""The dot product of two streams' cropped totals."""

from collections.abc import Sequence
from dataclasses import dataclass

from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.sketches.statistic import Answers
from panpriv_beam.statistics._cropped import Cropped
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class CroppedDotProduct(Cropped):
    """How far two streams have the same IDs: Σ min(|a|, cap)·min(|a'|, cap). With a cap of 1 it is their overlap.

    It is from the paper's section 5.1.

    Args:
        cap: The most that one ID's total counts for. The error grows with it.
        universe: In place of `expected`, if IDs are integers below this and no amount is negative.

    >>> sketch = CroppedDotProduct(epsilon=4.0, cap=1, expected=1000).sketch()
    >>> sketch.update(["ann", "bo"], side=0)
    >>> sketch.update(["bo", "cy"], side=1)
    """

    type = "cropped_dot_product"
    _states = 2

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        return {None: self._sizes(rows, clamps).prod(axis=0).sum()}

    def _build(self, setup: Setup) -> Mechanism:
        return self._product(setup, sides=2)

    def _measure(self) -> measures.Measure:
        return measures.Cropped(self.cap, streams=2)
