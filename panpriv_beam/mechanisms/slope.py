"""The paper's heavy-hitter count (sections 4.2 and 5.2): the slope between two cropped sums over hashed buckets.

A bucket's min(total, T) − min(total, T/2) is T/2 if it is heavy and 0 if it is below T/2. With an unknown total there
is a ladder of caps, and the stream's total, which is public under "replace", picks two neighbouring rungs.
"""

import math
from collections.abc import Sequence

import numpy as np

from panpriv_beam.cells.count_sketch import CountSketch
from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import Updates
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Arrays, Laws, Setup, SingleValue
from panpriv_beam.mechanisms.scoring import CounterScoring
from panpriv_beam.privacy.estimate import Fit

_CROWDED = 0.45  # Past this mean fill of the lower counter, light IDs add up to look heavy.
_FULL, _NEARLY_FULL = 0.6, 0.8
_DOUBT = 2.5  # In standard errors.
_LONG_TAIL = 2.5  # From so many standard errors on, Laplace noise makes a misfit grow only linearly.
_USUAL_LIGHT_FILL = 0.08
_HIDDEN_LIGHT = 2  # Chance can make a few light IDs look heavy, so the variance of this many is always added.


class Slope(SingleValue):
    """An ID has one bucket, so it moves one sum of scores for each cap, by at most the score's span."""

    deletions = False
    _spare_rungs = 0

    def __init__(self, setup: Setup, caps: Sequence[int], typical: float, ladder_k: int | None = None) -> None:
        super().__init__(setup)
        self._caps = caps
        self.typical = typical
        self._ladder_k = ladder_k
        shares = self._shares()
        self.laws = tuple(
            CounterScoring(cap).law(setup.design, setup.state_share(share))
            for cap, share in zip(caps, shares, strict=True)
        )
        self.blocks = tuple(
            Block(len(self.levels.cells), law.reading.span, round(100 * share))
            for law, share in zip(self.laws, shares, strict=True)
        )
        if ladder_k:
            self.laws += (CountSketch.private(1, 0, None),)
            self.blocks += (Block(1, 0, weight=0),)

    def route(self, events: Events) -> Sequence[Updates]:
        cells = self.hashed_cells(events)
        updates = [
            Updates(cells, CounterScoring(cap).values(law, events.amounts, len(events)))
            for cap, law in zip(self._caps, self.laws, strict=False)
        ]
        if self._ladder_k:
            updates.append(Updates(np.zeros(len(events), np.int64), events.amounts_or_ones()))
        return updates

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        rungs = cells[: len(self._caps)]
        counts = self.summed(rungs, lambda some, _: [law.unseen(each) for law, each in zip(laws, some, strict=False)])
        return [*counts, *(total.copy() for total in cells[len(self._caps) :])]

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        rung, in_range = self._rung(sums)
        lower, upper = self._fills(laws, sums, rung - 1), self._fills(laws, sums, rung)
        level, roomy, most = self._level(laws, lower, rung - 1)
        small, large = self._caps[rung - 1 : rung + 1]
        share = float(large * upper[level] - small * lower[level]) / (large - small)
        light = min(max(lower[level] - share, 0.0) + _HIDDEN_LIGHT / self.levels.cells[level], 0.25)
        bent = min(max(share, 0.0), 0.5)  # Heavy IDs that share a bucket are put back; outside this range, linearly.
        value = (-math.log1p(-bent) + (share - bent) / (1 - bent)) / self._rate(level)
        fit = Fit.around(value, self._variance(laws, rung, level, bent, light))
        fit = fit._replace(high=max(fit.high, most))
        return fit if roomy and in_range else fit._replace(low=0.0).saturated()

    def stderr(self, laws: Laws, value: float) -> float:
        shares = [-math.expm1(-value * self._rate(level)) for level in range(len(self.levels.cells))]
        level = next((level for level, share in enumerate(shares) if share < _CROWDED), len(shares) - 1)
        return math.sqrt(self._variance(laws, 1, level, min(shares[level], 0.5), _USUAL_LIGHT_FILL))

    def _shares(self) -> tuple[float, ...]:
        """Of the budget. The upper counter's noise counts double, so the least error gives it 2^(2/3) times as much."""
        return (0.39, 0.61) if len(self._caps) == 2 else (1 / len(self._caps),) * len(self._caps)

    def _rung(self, sums: Arrays) -> tuple[int, bool]:
        """The highest rung at or below the threshold, and whether the stream's total lies within the ladder."""
        if not self._ladder_k:
            return 1, True
        threshold, caps = self._threshold(sums), self._caps[: len(self._caps) - self._spare_rungs]
        return max(1, sum(cap <= threshold for cap in caps) - 1), caps[1] <= threshold < 2 * caps[-1]

    def _threshold(self, sums: Arrays) -> int:
        return -(-int(sums[-1][0]) // self._ladder_k) if self._ladder_k else self._caps[1]

    def _fills(self, laws: Laws, sums: Arrays, rung: int) -> np.ndarray:
        """For each level, the mean over its buckets of min(total, cap)/cap."""
        reading = laws[rung].reading
        return np.asarray(1 - (sums[rung] / np.array(self.levels.cells) - reading.baseline) / reading.gain)

    def _level(self, laws: Laws, fills: np.ndarray, rung: int) -> tuple[int, bool, float]:
        """The first level that may not be crowded, and whether it can be relied on. If it may also be nearly full, the
        slope says little, and the third value is the most heavy IDs that there can be; otherwise it is zero.

        One level's fill is too noisy to tell, so all of them judge how much the IDs weigh in all. The main level is
        relied on unless it plainly is crowded. A spare level has few cells, so it must plainly not be.
        """
        rates = np.array([self._rate(level) for level in range(fills.size)])
        variances = np.array([self._fill_variance(laws, rung, level, 0.25) for level in range(fills.size)])
        loads = np.geomspace(0.01 / rates[0], 10 / rates[-1], 64 * (fills.size + 3))
        fills_at = -np.expm1(-np.outer(loads, rates))
        distances = np.abs(fills - fills_at) / np.sqrt(variances)
        inner = np.minimum(distances, _LONG_TAIL)
        misfits = (inner * (2 * distances - inner)).sum(axis=1)
        plausible = np.flatnonzero(misfits <= misfits.min() + _DOUBT**2)
        least, most = fills_at[plausible[[0, -1]]]
        level = next((level for level, fill in enumerate(least) if fill < _CROWDED), -1)
        is_roomy = (level == 0 and plausible[-1] < loads.size - 1) or (level > 0 and most[level] < _FULL)
        return level, bool(is_roomy), float(loads[plausible[-1]]) if most[level] > _NEARLY_FULL else 0.0

    def _rate(self, level: int) -> float:
        return float(self.levels.rates[level]) / self.setup.one_in

    def _fill_variance(self, laws: Laws, rung: int, level: int, light: float) -> float:
        """`light` bounds the variance from the random start of counters that are only part full."""
        reading, cells = laws[rung].reading, self.levels.cells[level]
        return float(
            (reading.full_variance + light) / cells + self.release_variance(rung) / (cells * reading.gain) ** 2
        )

    def _variance(self, laws: Laws, rung: int, level: int, share: float, light: float) -> float:
        small, large = self._caps[rung - 1 : rung + 1]
        noise = small**2 * self._fill_variance(laws, rung - 1, level, light * (1 - light))
        noise += large**2 * self._fill_variance(laws, rung, level, light / 2)
        poisson = noise / (large - small) ** 2 + share * (1 - share) / self.levels.cells[level]
        return max(poisson / (self._rate(level) * (1 - share)) ** 2 + math.log1p(-share) / self._rate(level), 0.0)
