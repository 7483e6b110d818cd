"""What the summaries of totals and of events share: their lists of items, and the exact answers to those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam import checks
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.tables.quantiles import quantile_name
from panpriv_beam.tables.summary import Wanted


@dataclass(frozen=True, init=False, kw_only=True)
class Summarising(Statistic[dict[str, Estimate]]):
    """A subclass has the fields `bounds`, `metrics` and `quantiles`."""

    def _set_lists(self, **lists: Any) -> None:
        for name, value in lists.items():
            if not isinstance(value, list | tuple):
                raise PanprivError(f"{name} must be a list, as in bounds: [0, 500], metrics: [mean], quantiles: [0.5].")
            self._set(name, tuple(value))

    def _check_items(self, known: Sequence[str]) -> None:
        if self.pan_private:
            raise PanprivError(
                "A summary needs each ID's exact total, so its state has no noise. Set pan_private to false."
            )
        shares = tuple(checks.real("Each of quantiles", each, 0, 1) for each in self._wanted.quantiles)
        self._set("quantiles", shares)
        if any(each not in known for each in self._wanted.metrics):
            listed = f"{', '.join(known[:-1])} and {known[-1]}"
            raise PanprivError(f"metrics may list {listed}. For a median, set quantiles: [0.5].")
        if not 0 < len(set(self.row_items)) == len(self.row_items) <= 200:
            raise PanprivError("metrics and quantiles must list from 1 to 200 things in all, each once.")

    @property
    def _wanted(self) -> Wanted:
        return Wanted(vars(self)["metrics"], vars(self)["quantiles"], self.scope.finds_keys)

    @property
    def is_table(self) -> bool:
        return True

    @property
    def row_items(self) -> Sequence[str]:
        return [*self._wanted.metrics, *map(quantile_name, self._wanted.quantiles)]

    @property
    def main_item(self) -> str:
        return next((each for each in ("sum", "mean", "count") if each in self.row_items), self.row_items[-1])

    def _exact_items(self, values: np.ndarray, weights: np.ndarray) -> dict[str | None, float]:
        answers: dict[str | None, float] = {"count": weights.sum(), "sum": values @ weights}
        if values.size:
            answers["mean"] = mean = np.average(values, weights=weights)
            answers["variance"] = np.average((values - mean) ** 2, weights=weights)
            for share in self._wanted.quantiles:
                answers[quantile_name(share)] = np.quantile(values, share, method="inverted_cdf", weights=weights)
        return answers
