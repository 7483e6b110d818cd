"""The number of IDs, and the sum, mean, variance and quantiles of their totals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam import checks
from panpriv_beam.errors import PanprivError
from panpriv_beam.sketches.statistic import Answers, Display
from panpriv_beam.statistics._summarising import Summarising
from panpriv_beam.tables.measures import MOST, Measure
from panpriv_beam.tables.summary import YES_OR_NO, OfTotals
from panpriv_beam.tables.table import Table

_METRICS = ("ids", "sum", "mean")


@dataclass(frozen=True, init=False, kw_only=True)
class Summary(Summarising):
    """The number of IDs, and the sum, mean, variance and quantiles of each ID's total. Its state is a table of IDs.

    Every ID with an event counts. For the same of single events, such as a mean latency, use `EventSummary`.

    Args:
        bounds: Totals are clamped to these two whole numbers. The error grows with their distance.
        metrics: Which of "ids", "sum", "mean" and "variance" to give. One alone is more accurate.
        quantiles: Such as [0.5, 0.95]. They take a third of the budget, however many there are.

    >>> sketch = Summary(epsilon=1e6, bounds=(-10, 100), quantiles=[0.5]).sketch()
    >>> sketch.update(["ann", "bo", "cy", "ann"], amounts=[30, -4, 500, -10])
    >>> {name: round(each.value) for name, each in sketch.release().items()}
    {'ids': 3, 'sum': 116, 'mean': 39, 'p50': 20}
    """

    type = "summary"
    display = Display.SUMMARY
    against_clamping = "Widen bounds"
    bounds: Sequence[int]
    metrics: Sequence[str] = _METRICS
    quantiles: Sequence[float] = ()
    pan_private: bool = False

    def __init__(
        self,
        epsilon: float,
        bounds: Sequence[int],
        metrics: Sequence[str] = _METRICS,
        quantiles: Sequence[float] = (),
        pan_private: bool = False,
        **settings: Any,
    ) -> None:
        self._set_lists(bounds=bounds, metrics=metrics, quantiles=quantiles)
        super().__init__(epsilon=epsilon, pan_private=pan_private, **settings)

    def _check(self) -> None:
        self._check_items([*_METRICS, "variance"])
        if len(self.bounds) != 2:
            raise PanprivError("bounds must be two whole numbers: [low, high].")
        low = checks.whole("The low end of bounds", self.bounds[0], -MOST // 2, MOST // 2 - 1)
        self._set("bounds", (low, checks.whole("The high end of bounds", self.bounds[1], low + 1, MOST // 2)))

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        totals = rows.totals[0].astype(float)
        clamps = clamps or self.bounds == YES_OR_NO
        answers = self._exact_items(totals.clip(*self.bounds) if clamps else totals, np.ones(totals.size))
        return answers | {"ids": totals.size}

    def _measure(self) -> Measure:
        return OfTotals(self._wanted, self.bounds)
