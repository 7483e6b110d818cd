"""The number of IDs and of events, and the sum, mean, variance and quantiles of the events' amounts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam import checks, limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Amounts
from panpriv_beam.sketches.statistic import Answers, Display
from panpriv_beam.statistics._summarising import Summarising
from panpriv_beam.tables.event_summary import OfEvents
from panpriv_beam.tables.measures import Measure
from panpriv_beam.tables.table import Table

_METRICS = ("ids", "count", "sum", "mean", "variance")
_LARGEST, _NARROWEST = 1e15, 1e-9


@dataclass(frozen=True, init=False, kw_only=True)
class EventSummary(Summarising):
    """The number of events, and the sum, mean, variance and quantiles of their amounts. It protects a whole ID.

    Amounts may have decimals. Its state is a table of IDs.

    Args:
        events_per_id: An ID counts for at most so many events under each of its keys. The error grows with it.
        bounds: Each amount is clamped to these two numbers. The error grows with their distance.
        metrics: Which of "ids", "count", "sum", "mean" and "variance" to give. The default is count, sum and mean, or
            with no `bounds` the count alone.
        quantiles: Such as [0.5, 0.95]. They take one share of the budget, however many there are.

    >>> sketch = EventSummary(epsilon=1e9, events_per_id=2, bounds=(0, 9.5), quantiles=[0.9]).sketch()
    >>> sketch.update(["ann", "bo", "bo", "bo"], amounts=[70, 1.25, 1.25, 1.25])
    >>> {name: round(each.value, 2) for name, each in sketch.release().items()}
    {'count': 3.0, 'sum': 12.0, 'mean': 4.0, 'p90': 9.5}
    """

    type = "event_summary"
    display = Display.EVENTS
    against_clamping = "Raise events_per_id, or widen bounds"
    events_per_id: int
    bounds: Sequence[float] | None = None
    metrics: Sequence[str] | None = None
    quantiles: Sequence[float] = ()
    pan_private: bool = False

    def __init__(
        self,
        epsilon: float,
        events_per_id: int,
        bounds: Sequence[float] | None = None,
        metrics: Sequence[str] | None = None,
        quantiles: Sequence[float] = (),
        pan_private: bool = False,
        **settings: Any,
    ) -> None:
        usual = ("count",) if bounds is None else ("count", "sum", "mean")
        self._set("events_per_id", events_per_id)
        self._set("bounds", None)
        self._set_lists(metrics=usual if metrics is None else metrics, quantiles=quantiles)
        if bounds is not None:
            self._set_lists(bounds=bounds)
        super().__init__(epsilon=epsilon, pan_private=pan_private, **settings)

    def _check(self) -> None:
        self._whole("events_per_id", 1, limits.EVENTS_PER_ID)
        self._check_items(_METRICS)
        if self.bounds is None:
            if of_amounts := [each for each in self.row_items if each not in ("ids", "count")]:
                raise PanprivError(f"{of_amounts[0]} needs bounds: the least and the most that one amount counts for.")
            return
        if len(self.bounds) != 2:
            raise PanprivError("bounds must be two numbers: [low, high].")
        low, high = (float(checks.real("Each of bounds", each, -_LARGEST, _LARGEST)) for each in self.bounds)
        if high - low < _NARROWEST * max(abs(low), abs(high), 1):
            raise PanprivError("The high end of bounds must lie above the low end, by more than a billionth of either.")
        self._set("bounds", (low, high))

    @property
    def amounts(self) -> Amounts:
        return Amounts.NONE if self.bounds is None else Amounts.DECIMAL

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        """Its `rows` have one sample for each event, which is that event's amount."""
        values = np.zeros(0) if rows.samples is None else rows.samples.view(np.float64)
        ids, of_event, counts = np.unique(rows.ids, return_inverse=True, return_counts=True)
        weights = np.minimum(self.events_per_id / counts[of_event], 1) if clamps else np.ones(values.size)
        values = values.clip(self.bounds[0], self.bounds[1]) if clamps and self.bounds else values
        return self._exact_items(values, weights) | {"ids": ids.size}

    def advice_on_clamping(self, tables: Sequence[Table]) -> str:
        counts = np.concatenate([table.totals[0] for table in tables])
        advice = f"All but one ID in 100 have at most {int(np.quantile(counts[counts > 0], 0.99)):,} events"
        if self.bounds:
            amounts = np.concatenate([table.samples for table in tables if table.samples is not None]).view(np.float64)
            low, high = np.quantile(amounts, [0.001, 0.999])
            advice += f", and all but one amount in 500 lie from {low:,.4g} to {high:,.4g}"
        return f"{self.against_clamping}. {advice}."

    def _measure(self) -> Measure:
        return OfEvents(self._wanted, self.bounds, self.events_per_id, self.epsilon)
