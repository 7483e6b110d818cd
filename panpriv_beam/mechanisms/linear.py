"""Mechanisms on the count sketch. They release every cell, and need no sampling across keys."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.cells.count_sketch import CountSketch
from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import NO_CELL, Updates
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import canonical_text
from panpriv_beam.mechanisms.base import Arrays, Laws, Mechanism, Setup, SingleValue
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.estimate import Z95, Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee

MAX_CONTRIBUTION = 10**9
BITS_A_CELL = 128
"""A saved sketch holds each cell and, once released, its released value."""


class _Linear(Mechanism):
    """The protected updates move the cells by at most `contribution` in total, whichever cells and keys they are in."""

    def __init__(self, setup: Setup, contribution: int) -> None:
        super().__init__(setup)
        self.laws = (CountSketch.private(self.levels.size, contribution, setup.state_epsilon),)
        self.blocks = (Block(self.levels.size, contribution),)

    def _updates(self, cells: np.ndarray, events: Events) -> Sequence[Updates]:
        return [Updates(cells, self.laws[0].clamped(events.amounts_or_ones()))]

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        return [cells[0].copy()]

    def _noise_variance(self, laws: Laws) -> float:
        return float(laws[0].variance + self.release_variance(0))


class ByItem(dict[str, Estimate]):
    """Its keys are canonical text, and an item listed as a number is found by that number too."""

    def __missing__(self, item: object) -> Estimate:
        (text,) = canonical_text([item], "An item")
        if text not in self:
            raise KeyError(item)
        return self[text]


class Listed(_Linear):
    """One cell for each listed item, so nothing collides."""

    typical = None

    def __init__(self, setup: Setup, contribution: int, items: Sequence[str]) -> None:
        super().__init__(setup, contribution)
        self._items = items

    @functools.cached_property
    def _lookup(self) -> pa.Array:
        return pa.array(self._items, pa.string())

    def route(self, events: Events) -> Sequence[Updates]:
        cells = pc.index_in(events.ids.text, self._lookup).fill_null(NO_CELL)
        return self._updates(cells.to_numpy().astype(np.int64), events)

    def estimate(self, laws: Laws, sums: Arrays, guarantee: Guarantee) -> dict[str, Estimate]:
        variance = self._noise_variance(laws)
        # A sum of few Laplace variables has heavier tails than a normal one.
        z = Z95 + 0.2 / (1 + sum(count for _, count in laws[0].layers))
        estimates = (Fit.around(total, variance, z).in_steps_of(1).under(guarantee) for total in sums[0].tolist())
        return ByItem(zip(self._items, estimates, strict=True))

    def stderr(self, laws: Laws, value: float) -> float:
        return math.sqrt(self._noise_variance(laws))

    def example_ids(self, count: int) -> Sequence[str]:
        return self._items[:count]


class HeavyBuckets(_Linear, SingleValue):
    """Counts the hashed buckets that reach a threshold."""

    def __init__(self, setup: Setup, contribution: int, threshold: Callable[[int], int], typical: float) -> None:
        """`threshold` is given the noisy total of the stream."""
        super().__init__(setup, contribution)
        self._threshold = threshold
        self.typical = typical

    def route(self, events: Events) -> Sequence[Updates]:
        return self._updates(self.levels.cell_of(self.hashes(events, hashing.CELL)), events)

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        threshold, width = self._threshold(int(sums[0].sum())), self.levels.size
        background = np.median(sums[0])  # What light IDs put into every bucket.
        totals = np.sort(sums[0] - background)
        blur = max(math.sqrt(self._noise_variance(laws)), 1.48 * float(np.median(np.abs(totals))))
        reach = blur * math.log(20 * width) / math.sqrt(2)  # Seldom does any one bucket's noise go further.

        def reaching(size: float) -> int:
            return width - int(np.searchsorted(totals, size))

        count = reaching(threshold)
        if count > width / 2 or abs(background) > threshold:
            return Fit(float(count), 0.0, 0.0, 0.0).saturated()
        hidden = _sharing(count, width)
        lifted, sunk = _crossings(totals, threshold)
        doubtful = reaching(threshold - 2 * blur) - reaching(threshold + 2 * blur)
        # Crossings are taken off, but three IDs in a bucket make that correction itself uncertain.
        collisions = lifted + sunk + ((lifted - sunk) / 2) ** 2
        variance = hidden + collisions + doubtful / 4 + self._false_alarms(blur, threshold) ** 2
        value = count + hidden - lifted + sunk
        surely_hidden = _sharing(sure := reaching(threshold + reach), width)
        low = sure + max(surely_hidden - Z95 * math.sqrt(surely_hidden), 0.0) - _at_most(lifted)
        high = reaching(threshold - reach) + hidden + Z95 * math.sqrt(hidden) + _at_most(sunk) + 1
        return Fit(value, math.sqrt(variance), min(max(low, 0.0), value), high)

    def stderr(self, laws: Laws, value: float) -> float:
        """Takes no ID to lie near the threshold."""
        width = self.levels.size
        hidden = width * math.expm1(min(value / width, 50.0)) - value
        false = self._false_alarms(math.sqrt(self._noise_variance(laws)), self._threshold(0))
        return math.sqrt(max(hidden, 0.0) + false**2)

    def _false_alarms(self, blur: float, threshold: int) -> float:
        return self.levels.size * math.exp(-math.sqrt(2) * threshold / max(blur, 1e-9))


def _sharing(count: int, width: int) -> float:
    """How many more heavy IDs there are than heavy buckets."""
    return max(-width * math.log1p(-count / width) - count - count / (2 * width), 0.0)


def _crossings(totals: np.ndarray, threshold: int) -> tuple[float, float]:
    """How many buckets sharing has lifted to the threshold, and how many it has sunk below it.

    Folding the sketch in half would make as many pairs of IDs share a bucket again, so this is what a random folding
    does on average. `totals` is sorted.
    """
    light, heavy = np.split(totals, [np.searchsorted(totals, threshold)])
    lifted = (light.size - np.searchsorted(light, threshold - light)).sum() - np.count_nonzero(2 * light >= threshold)
    sunk = np.searchsorted(light, threshold - heavy).sum()
    return float(lifted / (2 * totals.size)), float(sunk / totals.size)


def _at_most(crossings: float) -> float:
    return 2 * crossings + Z95 * math.sqrt(crossings)
