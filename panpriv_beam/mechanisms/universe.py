"""The paper's full-space algorithms (sections 4.1 and 5.1): one cropped counter for each ID of a known universe.

Under K keys, each run of K consecutive IDs shares one cell, and a hashed rotation gives each key one ID of the run.
"""

import math
from collections.abc import Sequence

import numpy as np

from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import NO_CELL, Updates
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Arrays, Laws, Setup, SingleValue
from panpriv_beam.mechanisms.pair import Pair
from panpriv_beam.mechanisms.scoring import CounterScoring
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.estimate import Fit


class _OverUniverse(SingleValue):
    universe: int

    def cells_of(self, events: Events) -> np.ndarray:
        ids, keys = events.ids.integers, self.setup.keys
        if keys == 1:
            return ids
        runs = ids // keys
        turns = hashing.below(hashing.salted(runs.view(np.uint64), self.setup.salt, hashing.KEY), keys)
        places = (events.keys - ids - turns) % keys
        return np.where(places < self.setup.keys_per_id, runs * self.setup.keys_per_id + places, NO_CELL)

    def unfit(self, events: Events) -> list[tuple[str, np.ndarray, str]]:
        ids = events.ids.integers
        advice = (
            f"An ID is not a whole number from 0 to {self.universe - 1:,}, as universe requires. "
            "Raise universe, or use expected in its place for any IDs."
        )
        return [("id", (ids < 0) | (ids >= self.universe), advice), *super().unfit(events)]

    def example_ids(self, count: int) -> Sequence[int]:
        return range(min(count, self.universe))

    def _sampled_variance(self, total: float, least: float, noise: float) -> float:
        """For `total`, a sum of one chance a cell, each at least `least` if not zero, read with this much noise."""
        keys, cells = self.setup.one_in, self.levels.size
        total = min(max(total, 0.0), cells)
        if self.setup.design.exact_counters:  # Only the sampling is left to chance, and Σu² is at most Σu.
            return keys**2 * noise + keys * (keys - 1) * total
        # Chance and sampling together vary by K²·Σu − K·Σu², and Σu² is no less than this.
        squares = max(total**2 / cells, total * least)
        return keys**2 * (noise + total) - keys * squares


class UniverseSum(_OverUniverse):
    """An ID moves the sum of scores by at most the score's span."""

    deletions = False

    def __init__(self, setup: Setup, cap: int, universe: int) -> None:
        super().__init__(setup)
        self._scoring = CounterScoring(cap)
        self.universe = universe
        self.typical = universe * cap / 2
        self._unit = cap * setup.one_in
        self.largest = universe * cap
        self.laws = (self._scoring.law(setup.design, setup.state_epsilon),)
        self.blocks = (Block(1, self.laws[0].reading.span),)

    def route(self, events: Events) -> Sequence[Updates]:
        return [Updates(self.cells_of(events), self._scoring.values(self.laws[0], events.amounts, len(events)))]

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        return [self.levels.sums(laws[0].unseen(cells[0]))]

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        reading, cells = laws[0].reading, self.levels.size
        value = self._unit * (cells - (int(sums[0][0]) - cells * reading.baseline) / reading.gain)
        fit = Fit.around(value, self.stderr(laws, value) ** 2).reaching(lambda truth: self.stderr(laws, truth))
        return fit.in_steps_of(self._unit / reading.gain)

    def stderr(self, laws: Laws, value: float) -> float:
        reading, cap = laws[0].reading, self._scoring.cap
        noise = self.levels.size * reading.full_variance + self.release_variance(0) / reading.gain**2
        return cap * math.sqrt(self._sampled_variance(value / self._unit, 1 / cap, noise))


class UniverseProduct(_OverUniverse, Pair):
    """The sides' own sums serve only the error bar, so they get little of the release budget."""

    def __init__(self, setup: Setup, sides: int, cap: int, universe: int) -> None:
        super().__init__(setup, CounterScoring(cap), sides, centre=1.0, weight=18)
        self._cap = cap
        self.universe = universe
        self.typical = universe * cap**2 / 4
        self._unit = cap**2 * setup.one_in
        self.largest = universe * cap**2

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        cells = self.levels.size
        centres, gain = self.centres(laws)
        readings = [law.reading for law in laws]
        loads = [
            cells - (int(total[0]) - cells * reading.baseline) / reading.gain
            for total, reading in zip(sums, readings, strict=False)
        ]
        left, right = (1 - centre for centre in centres)  # What is left over from rounding the centres.
        product = int(sums[2][0]) / gain + left * loads[1] + right * loads[0] - cells * left * right
        loads = [min(max(load, product, 0.0), cells) for load in loads]
        fit = Fit.around(self._unit * product, self._variance(laws, loads, product))
        return fit.reaching(lambda truth: math.sqrt(self._variance(laws, loads, truth / self._unit)))

    def stderr(self, laws: Laws, value: float) -> float:
        """Takes every ID to have the same cropped total on both sides."""
        product = min(value / self._unit, self.levels.size)
        return math.sqrt(self._variance(laws, [math.sqrt(product * self.levels.size)] * 2, product))

    def _variance(self, laws: Laws, loads: list[float], product: float) -> float:
        left, right = (law.reading.full_variance for law in laws)
        noise = self.levels.size * left * right + left * loads[1] + right * loads[0]
        noise += self.release_variance(2) / self.centres(laws)[1] ** 2
        return self._cap**4 * self._sampled_variance(product, 1 / self._cap**2, noise)
