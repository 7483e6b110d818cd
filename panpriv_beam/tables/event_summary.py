"""The count, sum, mean, variance and quantiles of single events.

A row has its number of events n, and the sums of their clamped amounts and of the squares. With C = `events_per_id`,
it counts with the weight min(1, C/n). For quantiles it also keeps the C events with the lowest random priorities.

Why this is private: whatever its totals are, a row then adds no more than C events can, and that depends on its own
ID's events alone.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Events
from panpriv_beam.privacy import noise
from panpriv_beam.privacy.estimate import Z95, Fit
from panpriv_beam.tables.measures import Terms
from panpriv_beam.tables.moments import parts_of
from panpriv_beam.tables.quantiles import BRANCHES
from panpriv_beam.tables.summary import Scale, Summarised, Wanted

NEEDS_AMOUNTS = "An event_summary with bounds needs each event's amount. Name it, or for a count alone remove bounds."

_COUNT, _SUM, _CLAMPED_OFF, _SQUARES = range(4)
"""A row's totals."""
_STEP_BITS = 31
"""An amount is one of so many steps between the bounds, so four billion events of one key fit in a sum."""
_UNITS_FOR_NOISE, _LEAST_UNITS = 2**32, 2**10
_LEAVES = BRANCHES**4
_SLIGHT_NOISE = 10
"""The epsilon for each event from which a deeper tree costs nothing to speak of."""


class OfEvents(Summarised):
    count_item = "count"

    def __init__(self, wanted: Wanted, bounds: Sequence[float] | None, events_per_id: int, epsilon: float) -> None:
        """The table's grid follows from the bounds alone. A release is only as fine as its noise makes worth while."""
        low, high = bounds or (0, 1)
        self._most = events_per_id
        self._step = _power_of_ten((high - low) / (2**_STEP_BITS - 1))
        self._steps = round((high - low) / self._step)
        is_fine = epsilon >= _SLIGHT_NOISE * events_per_id
        self._leaf_steps = 1 if is_fine else max(round(_power_of_ten(self._steps / (_LEAVES - 1))), 1)
        units = min(self._steps, max(int(_UNITS_FOR_NOISE * epsilon / events_per_id), _LEAST_UNITS))
        super().__init__(wanted, Scale(low, high, units, units, self._leaf_of(self._steps)), events_per_id)
        self.columns = 1 if bounds is None else 3 + self._has_squares
        self.most_samples = events_per_id if wanted.quantiles else 0

    @property
    def sides(self) -> int:
        return 1

    def totals_of(self, events: Events) -> np.ndarray:
        totals = np.ones((self.columns, len(events)), np.int64)
        if self.columns == 1 or not len(events):
            return totals
        if events.amounts is None:
            raise PanprivError(NEEDS_AMOUNTS)
        clamped = events.amounts.clip(self._scale.low, self._scale.high)
        steps = np.rint((clamped - self._scale.low) / self._step).clip(0, self._steps)
        totals[_SUM] = steps
        totals[_CLAMPED_OFF] = np.abs(events.amounts - clamped).clip(0, self._step * 2**40) / self._step
        if self._has_squares:
            totals[_SQUARES] = np.rint(steps / self._steps * steps)
        return totals

    def samples_of(self, events: Events, totals: np.ndarray) -> np.ndarray:
        """A priority above an amount."""
        return np.asarray(noise.uniform(2**31, len(events)).astype(np.int64) << _STEP_BITS | totals[_SUM])

    def terms_of_samples(self, samples: np.ndarray) -> Terms:
        steps = np.minimum(samples & (2**_STEP_BITS - 1), self._steps)
        yield self.width + self._leaf_of(steps), np.ones(samples.size, np.int64)

    def clamped_off(self, totals: np.ndarray) -> np.ndarray:
        dropped = np.maximum(totals[_COUNT] - self._most, 0)
        if not self._has_a_sum:
            return np.asarray(dropped)
        return np.asarray(dropped * self._scale.largest + totals[_CLAMPED_OFF] * self._step)

    @property
    def most_of_a_row(self) -> float:
        return self._most * (self._scale.largest if self._has_a_sum else 1)

    def _terms_of(self, block: str, totals: np.ndarray) -> list[np.ndarray]:
        counted = totals[_COUNT].clip(0, self._most)
        if block in ("ids", "count"):
            return [counted if block == "count" else np.sign(counted)]
        scale, whole = self._scale, counted * self._scale.units
        all_steps = np.maximum(totals[_COUNT], 1) * float(self._steps)

        def in_units(share: np.ndarray) -> np.ndarray:
            return np.asarray(np.rint(share.clip(-1, 1) * whole).astype(np.int64).clip(-whole, whole))

        mean = totals[_SUM] / all_steps
        if block == "sum":
            return [in_units((scale.low + mean * self._steps * self._step) / scale.largest)]
        return parts_of(whole, in_units(mean), in_units(totals[_SQUARES] / all_steps) if self._has_squares else None)

    def _leaf_of(self, steps: Any) -> Any:
        return (steps + self._leaf_steps // 2) // self._leaf_steps

    def _quantile(self, low: int, value: int, high: int) -> Fit:
        """A leaf holds the amounts that round to it."""
        half, digits = self._leaf_steps // 2, -round(math.log10(self._step))

        def amount(steps: int) -> float:
            rounded = round(self._scale.low + steps * self._step, digits + 3)
            return float(min(max(rounded, self._scale.low), self._scale.high))

        least, most = amount(low * self._leaf_steps - half), amount(high * self._leaf_steps + half)
        return Fit(amount(value * self._leaf_steps), (most - least) / (2 * Z95), least, most)


def _power_of_ten(least: float) -> float:
    return float(f"1e{math.ceil(math.log10(least))}")
