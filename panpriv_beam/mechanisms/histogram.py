"""How many IDs have each total, from a wrapped sketch in which each *cell* has one uniform multiplier w.

A cell's angle less w·k is pure noise if the cell's total is k, and uniform otherwise. That gives the share of cells
with each total. A cell's total is compound Poisson, so Panjer's recursion leads back to the IDs.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells import multipliers, wrapped
from panpriv_beam.cells.levels import Levels
from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import Updates
from panpriv_beam.cells.wrapped import Wrapped
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Arrays, Laws, Mechanism, Setup
from panpriv_beam.mechanisms.curve import Curve, cached_curve
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.estimate import Z95, Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee

_VAGUE = 0.1  # A standard error of this share of all the IDs.


class Histogram(dict[int, Estimate]):
    """Estimates keyed by total. Its methods derive more from the same release, at no further cost in privacy."""

    _most = 0.0

    def __init__(
        self, counts: np.ndarray, covariance: np.ndarray, saturated: bool, guarantee: Guarantee, most: float = 0.0
    ) -> None:
        """`counts` has the number of all IDs first, then that of each total. `most` bounds them all, and is given
        where the covariance is no guide."""
        self._counts = counts
        self._covariance = covariance
        self._saturated = saturated
        self._guarantee = guarantee
        self._most = most
        self._rows = np.eye(counts.size)
        super().__init__({total: self._linear(self._rows[total]) for total in range(1, counts.size)})

    def at_least(self, total: int) -> Estimate:
        """IDs whose total is this or more: the k+ reach. `at_least(1)` is the distinct count."""
        total = checks.whole("total", total, 1, len(self) + 1)
        return self._linear(self._rows[0] - self._rows[1:total].sum(axis=0))

    def rarity(self, total: int) -> Estimate:
        """The share of IDs whose total is exactly this. Its interval is Fieller's, which is right for a ratio."""
        total = checks.whole("total", total, 1, len(self))
        part, everyone = self._counts[total], self._counts[0]
        (whole_variance, covariance), (_, part_variance) = self._covariance[np.ix_([0, total], [0, total])]
        a = everyone**2 - Z95**2 * whole_variance
        if self._saturated or self._most or everyone <= 0 or a <= 0:  # Then any share is possible.
            return Fit(0.5, 0.5, 0.0, 1.0).under(self._guarantee)
        b, c = part * everyone - Z95**2 * covariance, part**2 - Z95**2 * part_variance
        half, ratio = math.sqrt(max(b * b - a * c, 0.0)), float(part / everyone)
        stderr = math.sqrt(max(part_variance - 2 * ratio * covariance + ratio**2 * whole_variance, 0.0)) / everyone
        return Fit(ratio, float(stderr), float((b - half) / a), float((b + half) / a)).under(self._guarantee)

    def _linear(self, weights: np.ndarray) -> Estimate:
        fit = Fit.around(weights @ self._counts, weights @ self._covariance @ weights)
        fit = fit.up_to(self._most) if self._most else fit
        return (fit._replace(low=0.0).saturated() if self._saturated else fit).under(self._guarantee)


class Totals(Mechanism):
    """An ID has one cell, which adds 0 or 1 to one level's sum for each total from 0 to `up_to`."""

    def __init__(self, setup: Setup, up_to: int, expected: int) -> None:
        super().__init__(setup)
        self._bins = up_to + 1
        self._expected = expected
        self.typical = expected / 2
        self.laws = (Wrapped.private(self.levels.size, setup.design.arc, setup.state_epsilon),)
        self.blocks = (Block(self._bins * len(self.levels.cells), self._bins),)

    def route(self, events: Events) -> Sequence[Updates]:
        cells = self.hashed_cells(events)
        return [Updates(cells, wrapped.shifts(events.amounts, _multipliers(cells, self.setup.salt)))]

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        def scores(some: Arrays, numbers: np.ndarray | None) -> Iterator[np.ndarray]:
            step, angles = _multipliers(self.levels.numbers if numbers is None else numbers, self.setup.salt), some[0]
            for _ in range(self._bins):
                yield laws[0].on_arc(angles)
                angles = wrapped.reduced(angles - step)

        return [np.concatenate(self.summed(cells, scores))]

    def corrected(self, laws: Laws, sums: Arrays) -> Arrays:
        """A cell with the total s also scores for k if (s − k)·w happens to lie near zero. The salt fixes w, so how
        many cells do that is the same in every window, and is not the average. It is public, so it is taken off."""
        curve, by_total = self._curve(laws), sums[0].reshape(self._bins, -1)
        shares = np.clip(curve.shares(by_total), 0.0, 1.0)
        distances = np.abs(np.subtract.outer(np.arange(self._bins), np.arange(self._bins)))
        excess = _excess_scores(self.levels, self.setup.salt, laws[0], self._bins)[distances]
        return [(by_total - (excess * shares).sum(axis=1)).ravel()]

    def estimate(self, laws: Laws, sums: Arrays, guarantee: Guarantee) -> Histogram:
        curve = self._curve(laws)
        by_total = sums[0].reshape(self._bins, -1)
        everyone = curve.fit(by_total[0], self._expected)
        counts = np.zeros(self._bins)
        counts[0] = everyone.value
        empty = curve.empty(max(everyone.value, 0.0))
        weights, shares = curve.weights(empty)[0], curve.shares(by_total)
        for total in range(1, self._bins):  # Each count enters its own share linearly, given the smaller ones.
            counts[total] = weights @ (shares[total] - _compound(curve, counts[: total + 1])[total])
        is_rough = math.isinf(everyone.high) or not curve.is_straight(everyone)
        is_vague = is_rough or everyone.stderr > _VAGUE * everyone.value
        saturated = math.isinf(everyone.high) or (curve.is_crowded(everyone) and is_vague)
        most = everyone.high if is_rough and not saturated else 0.0
        return Histogram(counts, self._covariance(laws, counts), saturated, guarantee, most)

    def stderr(self, laws: Laws, value: float) -> float:
        """Of a bin that holds `value` of the `expected` IDs."""
        counts = np.array([max(self._expected, value), value], float)
        return math.sqrt(max(self._covariance(laws, counts)[1, 1], 0.0))

    def _curve(self, laws: Laws) -> Curve:
        return cached_curve(self.levels, self.setup.one_in, laws[0].arc_reading, self.release_variance(0), 1.0)

    def _covariance(self, laws: Laws, counts: np.ndarray) -> np.ndarray:
        """By the delta method, at the nearest counts that are possible."""
        curve, bins = self._curve(laws), counts.size
        counts = np.maximum(counts, 0.0)
        counts[1:] *= min(1.0, counts[0] / max(counts[1:].sum(), 1e-300))
        shares = _compound(curve, counts)
        weights = curve.weights(shares[0])[0]
        pooled = shares @ (weights * curve.rates)
        lags = np.subtract.outer(np.arange(bins), np.arange(bins))
        slopes = np.where(lags >= 0, pooled[lags], 0.0)
        slopes[:, 0] = -pooled
        each = weights**2 / curve.cells
        spread = np.diag((curve.reading.variance(shares) + shares**2) @ each + weights**2 @ curve.release_variance)
        crosstalk = _crosstalk(laws[0], bins)
        spread += np.tensordot(shares[: len(crosstalk)] @ each, crosstalk, 1) - (shares * each) @ shares.T
        inverse = np.linalg.pinv(slopes)
        poisson = np.diag(counts)
        poisson[0, :] = poisson[:, 0] = counts
        return inverse @ spread @ inverse.T - poisson


def _multipliers(cells: np.ndarray, salt: int) -> np.ndarray:
    return multipliers.uniform(hashing.salted(cells.view(np.uint64), salt, hashing.MULTIPLIER))


@functools.lru_cache(maxsize=64)
def _excess_scores(levels: Levels, salt: int, law: Wrapped, bins: int) -> np.ndarray:
    """For each distance between two totals and each level, what its cells score beyond the average over multipliers.

    Noise that is on the arc stays on it by as much as the two arcs overlap. Merged noise is taken to do likewise.
    """
    width, steps = 2 * law.arc + 1, _multipliers(levels.numbers, salt)
    excess = np.zeros((bins, len(levels.cells)))
    for distance in range(1, bins):
        shifts = wrapped.reduced(distance * steps)
        overlaps = np.maximum(width - np.minimum(shifts, wrapped.MODULUS - shifts), 0)
        excess[distance] = levels.sums(overlaps) / width - law.arc_share * np.array(levels.cells)
    return excess * law.arc_reading.gain / (1 - law.arc_share)


def _compound(curve: Curve, counts: np.ndarray) -> np.ndarray:
    """Panjer's recursion: for each total and level, the share of cells that have it."""
    shares = np.zeros((counts.size, curve.rates.size))
    shares[0] = curve.empty(max(counts[0], 0.0))
    weighted = np.arange(counts.size) * counts
    for total in range(1, counts.size):
        shares[total] = curve.rates / total * (weighted[total:0:-1] @ shares[:total])
    return shares


@functools.lru_cache(maxsize=64)
def _crosstalk(law: Wrapped, bins: int) -> np.ndarray:
    """For a cell with total s, the covariance of its scores for two other totals, which share one multiplier.

    It is a sum over the harmonics of the arc at which the multiplier cancels. The first few totals and terms suffice.
    """
    total, first, second = np.meshgrid(np.arange(min(bins, 8)), np.arange(bins), np.arange(bins), indexing="ij")
    x, y, share = total - first, total - second, law.arc_share
    common = np.maximum(np.gcd(x, y), 1)
    terms = np.arange(1, min(int(2 / share), 24) + 1).reshape(-1, 1, 1, 1)
    series = np.sinc(terms * x / common * share) * np.sinc(terms * y / common * share)
    covariance = 2 * share**2 * (series * law.harmonics(terms * (y - x) // common)).sum(axis=0)
    return np.where((x != 0) & (y != 0) & (x != y), covariance, 0.0) / law.arc_reading.gain**2
