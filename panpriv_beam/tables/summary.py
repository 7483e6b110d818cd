"""The count, sum, mean, variance and quantiles of clamped values: here, of each ID's total.

Why this is private: a row stands for `most` values at most, and each moves a block by no more than one value can.
"""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.privacy.estimate import Z95, Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.tables.measures import Block, Measure, Noises, Terms
from panpriv_beam.tables.moments import Moments, parts_of
from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.quantiles import Leaves, Trees, height_for, quantile_name

YES_OR_NO = (0, 1)
"""Bounds that ask whether an ID has any amount at all. Clamping is then no error."""
_UNITS_FOR_SQUARES = 10**6


class Wanted(NamedTuple):
    metrics: Sequence[str]
    quantiles: Sequence[float]
    finds_keys: bool


class Scale(NamedTuple):
    """How values become whole numbers."""

    low: float
    high: float
    units: int
    """From `low` to `high`, in the moments."""
    units_of_sum: int
    """From 0 to the bound that is farther from it, in a sum that is released alone."""
    last_leaf: int
    first_leaf: int = 0
    """What a release holds for a quantile at `low`."""

    @property
    def largest(self) -> float:
        return max(abs(self.low), abs(self.high))


class Summarised(Measure):
    counts_amounts_of_zero = can_find_keys = True
    count_item = "ids"
    """The item that counts the values."""

    def __init__(self, wanted: Wanted, scale: Scale, most: int = 1) -> None:
        self._wanted = wanted
        self._scale = scale
        metrics = set(wanted.metrics)
        has_ids = wanted.finds_keys or metrics == {"ids"} or ("ids" in metrics and self.count_item != "ids")
        needs_count = self.count_item in metrics and not (self.count_item == "ids" and has_ids)
        has_pair = "mean" in metrics or (needs_count and "sum" in metrics)
        moments = 3 if "variance" in metrics else 2 * has_pair
        height = height_for(scale.last_leaf)

        def block(size: int, units: int) -> Block:
            return Block(size, most * units, (most * units) ** 2, 2)

        blocks = {
            "ids": has_ids and Block(1, 1, 1, 2),
            "count": needs_count and not moments and block(1, 1),
            "moments": bool(moments) and block(moments, scale.units),
            "sum": "sum" in metrics and not moments and block(1, scale.units_of_sum),
            "tree": bool(wanted.quantiles) and Block(0, most * height, most**2 * height),
        }
        self._blocks = {name: each for name, each in blocks.items() if each}
        self.blocks = list(self._blocks.values())
        self.error_of = "sum" if self._has_a_sum else "count"

    @abc.abstractmethod
    def _terms_of(self, block: str, totals: np.ndarray) -> list[np.ndarray]:
        """What each row adds to each of a block's sums."""

    def _quantile(self, low: int, value: int, high: int) -> Fit:
        return Fit(float(value), (high - low) / (2 * Z95), float(low), float(high))

    def terms(self, totals: np.ndarray) -> Terms:
        fixed = [name for name, block in self._blocks.items() if block.size]
        yield from enumerate(term for name in fixed for term in self._terms_of(name, totals))

    def searched(self, values: Leaves, key_count: int, noises: Noises) -> np.ndarray:
        shares = self._wanted.quantiles
        trees = Trees(self._scale.last_leaf, self._noise("tree", noises), is_sampled=bool(self.most_samples))
        found = self._scale.first_leaf + trees.quantiles(values, key_count, shares)
        rising_with_the_share = np.sort(found, axis=1)[:, np.argsort(np.argsort(shares))]
        return rising_with_the_share.reshape(key_count, 3 * len(shares))

    def estimate(self, released: np.ndarray, noises: Noises, guarantee: Guarantee) -> dict[str, Estimate]:
        edges = np.cumsum([block.size for block in self.blocks])
        sums = {name: part.tolist() for name, part in zip(self._blocks, np.split(released, edges), strict=False)}
        fits = {metric: self._fit(metric, sums, noises) for metric in self._wanted.metrics}
        for share, found in zip(self._wanted.quantiles, released[self.width :].reshape(-1, 3).tolist(), strict=True):
            fits[quantile_name(share)] = self._quantile(*found)
        return {name: fit.under(guarantee) for name, fit in fits.items()}

    def stderr(self, noises: Noises) -> float:
        """Of the sum; or of the count if no sum is drawn; or else of a node of the tree."""
        if self._has_a_sum:
            return self._fit("sum", {name: [0] * block.size for name, block in self._blocks.items()}, noises).stderr
        return math.sqrt((self._noise("count", noises) if "count" in self._blocks else noises.by_block[0]).variance)

    @property
    def _has_a_sum(self) -> bool:
        return "moments" in self._blocks or "sum" in self._blocks

    @property
    def _has_squares(self) -> bool:
        return "variance" in self._wanted.metrics

    def _fit(self, metric: str, sums: dict[str, list[int]], noises: Noises) -> Fit:
        scale = self._scale
        if metric == "ids" and "ids" in sums:
            return noises.first_fit(sums["ids"][0])
        if metric in sums:
            unit = scale.largest / scale.units_of_sum if metric == "sum" else 1
            return self._noise(metric, noises).fit(sums[metric][0]).times(unit)
        moments = Moments(sums["moments"], self._noise("moments", noises), scale.units, scale.low, scale.high)
        fit: Fit = getattr(moments, "count" if metric == self.count_item else metric)
        return fit

    def _noise(self, block: str, noises: Noises) -> Noise:
        return noises.by_block[list(self._blocks).index(block)]


class OfTotals(Summarised):
    """Each row has one value, which is whole. So is each leaf of the tree."""

    def __init__(self, wanted: Wanted, bounds: Sequence[int]) -> None:
        self._low, self._high = bounds
        span = self._high - self._low
        self._finer = max(_UNITS_FOR_SQUARES // span, 1) if "variance" in wanted.metrics else 1
        super().__init__(
            wanted, Scale(self._low, self._high, span * self._finer, max(map(abs, bounds)), span, self._low)
        )

    def terms(self, totals: np.ndarray) -> Terms:
        yield from super().terms(totals)
        if self._wanted.quantiles:
            yield self.width + totals[0].clip(self._low, self._high) - self._low, np.ones(totals.shape[1], np.int64)

    def _terms_of(self, block: str, totals: np.ndarray) -> list[np.ndarray]:
        values, ones = totals[0].clip(self._low, self._high), np.ones(totals.shape[1], np.int64)
        if block != "moments":
            return [values if block == "sum" else ones]
        units, first = self._scale.units, (values - self._low) * self._finer
        second = np.rint(first / units * first).astype(np.int64) if self._has_squares else None
        return parts_of(ones * units, first, second)

    def clamped_off(self, totals: np.ndarray) -> np.ndarray:
        """Without a sum, only the quantiles can move, and each by one ID for a clamped total."""
        if (self._low, self._high) == YES_OR_NO:
            return np.zeros(totals.shape[1])
        off = np.abs(totals[0].astype(float) - totals[0].clip(self._low, self._high))
        return np.asarray(off if self._has_a_sum else np.minimum(off, bool(self._wanted.quantiles)))

    @property
    def most_of_a_row(self) -> float:
        return self._scale.largest if self._has_a_sum else 1
