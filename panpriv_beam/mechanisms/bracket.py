"""An interval for the number of IDs whose total is at least T, however the totals are spread.

The slope between the caps T/2 and T counts every such ID, and lighter ones partly: it is an upper bound. The slope
between T and 2T counts none of the lighter ones, except where they share a bucket. Less the most that sharing can add,
it is a lower bound. It reads the same kind of states as `Slope`, and is private for the same reason.
"""

import math

import numpy as np

from panpriv_beam.mechanisms.base import Arrays, Laws
from panpriv_beam.mechanisms.slope import Slope
from panpriv_beam.privacy.estimate import Z95, Fit

_FULLEST = 0.95


class Bracket(Slope):
    _spare_rungs = 2  # On a ladder.

    def _shares(self) -> tuple[float, ...]:
        """The lower bound is the smaller number, so its rungs get most of the budget."""
        return (0.17, 0.35, 0.48) if len(self._caps) == 3 else super()._shares()

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        rung, in_range = self._rung(sums)
        level, roomy, _ = self._level(laws, self._fills(laws, sums, rung - 1), rung - 1)
        above = rung if self._caps[rung] >= self._threshold(sums) else rung + 1
        upper, lower = self._slope(laws, sums, rung, level), self._slope(laws, sums, above + 1, level)
        partly, fill = self._slope(laws, sums, above, level), self._fills(laws, sums, above)[level]
        fill += Z95 * math.sqrt(self._fill_variance(laws, above, level, 0.25))
        least = _heavy_at_least(lower.low, _load(partly.high), _load(fill), self._caps[above - 1] / self._caps[above])
        low, high = least / self._rate(level), _load(upper.high) / self._rate(level)
        fit = Fit((low + high) / 2, (high - low) / (2 * Z95), low, high)
        return fit if roomy and in_range and upper.high < _FULLEST else fit._replace(low=0.0).saturated()

    def _slope(self, laws: Laws, sums: Arrays, rung: int, level: int) -> Fit:
        """The mean, over buckets, of how far a total has come from the cap below this one to this one."""
        small, large = self._caps[rung - 1 : rung + 1]
        lower, upper = (float(self._fills(laws, sums, at)[level]) for at in (rung - 1, rung))
        share = (large * upper - small * lower) / (large - small)
        chance = min(max(lower, 0.0), 0.25)  # Bounds the variance of a number from 0 to 1 with that mean.
        variance = small**2 * self._fill_variance(laws, rung - 1, level, chance)
        variance += large**2 * self._fill_variance(laws, rung, level, chance)
        return Fit.around(share, variance / (large - small) ** 2)


def _load(share: float) -> float:
    """The most that a bucket's IDs can count for on average, if they fill this share of it."""
    return -math.log1p(-min(max(share, 0.0), _FULLEST))


def _heavy_at_least(slope: float, partly: float, mass: float, half: float) -> float:
    """The fewest heavy IDs a bucket that explain the upper slope. Each one found leaves less to the light ones."""
    heavy = 0.0
    for _ in range(20):
        light_partly = max(min(partly, mass) - heavy, 0.0)
        heavy = max(slope - _overflow(light_partly, max(mass - heavy, light_partly), half), heavy)
    return heavy


def _overflow(partly: float, mass: float, half: float) -> float:
    """The most by which light IDs can overfill a bucket on average, in units of T.

    Their totals sum to `mass` a bucket, and count for `partly` on the lower slope. Overfilling is convex, so it is
    largest if each total is either T or the lower cap, which is `half` of T. The numbers of both are Poisson.
    """
    halves, counts = (mass - partly) / half, np.arange(math.ceil(1 / half))
    chances = math.exp(-partly - halves) * halves**counts / [math.factorial(count) for count in counts]
    return float(mass - 1 + chances @ (1 - counts * half))
