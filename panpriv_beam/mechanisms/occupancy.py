"""Sums a function of each ID's total, over any IDs, from how full one state's levels are."""

from collections.abc import Sequence

import numpy as np

from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import Updates
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Arrays, Laws, Setup, SingleValue
from panpriv_beam.mechanisms.curve import Curve, cached_curve
from panpriv_beam.mechanisms.scoring import AngleScoring, CounterScoring
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.estimate import Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee


class Occupancy(SingleValue):
    """An ID has one cell in one level, so it moves one level's sum, by at most the score's span."""

    def __init__(
        self, setup: Setup, scoring: CounterScoring | AngleScoring, load: float, unit: float = 1.0, least: float = 1.0
    ) -> None:
        """An ID counts for between `least` and 1, and the result is `unit` times the sum; `load` is a typical sum."""
        super().__init__(setup)
        self.scoring = scoring
        self.deletions = scoring.deletions
        self.laws = (scoring.law(setup.design, setup.state_epsilon),)
        self.blocks = (Block(len(self.levels.cells), scoring.reading(self.laws[0]).span),)
        self._load = load
        self.typical = load * unit
        self._unit = unit
        self._least = least

    def route(self, events: Events) -> Sequence[Updates]:
        values = self.scoring.values(
            self.laws[0], events.amounts, len(events), lambda: self.hashes(events, hashing.MULTIPLIER)
        )
        return [Updates(self.hashed_cells(events), values)]

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        return self.summed(cells, lambda some, _: [self.scoring.score(laws[0], some[0])])

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        return self._curve(laws).fit(sums[0], self._load).times(self._unit)

    def estimates(self, laws: Laws, each_sums: Sequence[Arrays], guarantee: Guarantee) -> list[Estimate]:
        fits = self._curve(laws).fits(np.array([sums[0] for sums in each_sums]), self._load)
        return [fit.times(self._unit).under(guarantee) for fit in fits]

    def stderr(self, laws: Laws, value: float) -> float:
        return self._unit * self._curve(laws).stderr(value / self._unit)

    def _curve(self, laws: Laws) -> Curve:
        reading = self.scoring.reading(laws[0])
        return cached_curve(self.levels, self.setup.one_in, reading, self.release_variance(0), self._least)
