"""The number of IDs, and the sum, mean and quantiles of their totals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam import checks
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import Answers, Display, Statistic
from panpriv_beam.tables.measures import MOST, Measure
from panpriv_beam.tables.summary import Summarised, quantile_name
from panpriv_beam.tables.table import Table

_METRICS = ("ids", "sum", "mean")


@dataclass(frozen=True, init=False, kw_only=True)
class Summary(Statistic[dict[str, Estimate]]):
    """The number of IDs, and the sum, mean and quantiles of each ID's total. Its state is a table of IDs.

    Every ID with an event counts.

    Args:
        bounds: Totals are clamped to these two whole numbers. The error grows with their distance.
        metrics: Which of "ids", "sum" and "mean" to give. One alone is more accurate.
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
        for name, value in (("bounds", bounds), ("metrics", metrics), ("quantiles", quantiles)):
            if not isinstance(value, list | tuple):
                raise PanprivError(f"{name} must be a list, as in bounds: [0, 500], metrics: [mean], quantiles: [0.5].")
            self._set(name, tuple(value))
        super().__init__(epsilon=epsilon, pan_private=pan_private, **settings)

    def _check(self) -> None:
        if self.pan_private:
            raise PanprivError(
                "A summary needs each ID's exact total, so its state has no noise. Set pan_private to false."
            )
        if len(self.bounds) != 2:
            raise PanprivError("bounds must be two whole numbers: [low, high].")
        low = checks.whole("The low end of bounds", self.bounds[0], -MOST // 2, MOST // 2 - 1)
        self._set("bounds", (low, checks.whole("The high end of bounds", self.bounds[1], low + 1, MOST // 2)))
        self._set("quantiles", tuple(checks.real("Each of quantiles", each, 0, 1) for each in self.quantiles))
        if any(each not in _METRICS for each in self.metrics):
            raise PanprivError("metrics may list ids, sum and mean. For a median, set quantiles: [0.5].")
        if not 0 < len(set(self.row_items)) == len(self.row_items) <= 200:
            raise PanprivError("metrics and quantiles must list from 1 to 200 things in all, each once.")

    @property
    def is_table(self) -> bool:
        return True

    @property
    def row_items(self) -> Sequence[str]:
        return [*self.metrics, *map(quantile_name, self.quantiles)]

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        totals = rows.totals[0].astype(float)
        totals = totals.clip(*self.bounds) if clamps else totals
        answers: dict[str | None, float] = {"ids": totals.size, "sum": totals.sum()}
        if totals.size:
            answers["mean"] = totals.mean()
            for share in self.quantiles:
                answers[quantile_name(share)] = np.quantile(totals, share, method="inverted_cdf")
        return answers

    @property
    def main_item(self) -> str:
        return "sum" if "sum" in self.row_items else self.row_items[-1]

    def _measure(self) -> Measure:
        return Summarised(self.bounds, self.metrics, self.quantiles, self.scope.finds_keys)
