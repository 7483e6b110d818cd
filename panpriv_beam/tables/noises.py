"""The noise on a table's sums: discrete Laplace or discrete Gaussian, with its exact tail and its intervals.

Why this is private: a spread is rounded up from what the sensitivity and the budget ask, and a threshold comes from
the exact tail or from an upper bound on it.
"""

import bisect
import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from panpriv_beam.privacy import noise
from panpriv_beam.privacy.estimate import Z95, Fit
from panpriv_beam.privacy.noise import SCALE_UNIT

_LAPLACE_Z95 = 2.1184  # ln 20 / √2.
_MOST_SUMMED = 2000  # The standard deviation up to which a Gaussian tail is added up term by term.
_ALL_BUT_EXACT = 0.15  # With a standard error below this, noise is zero 97 times in 100.


class Noise(NamedTuple):
    is_gaussian: bool
    spread: int
    """The Laplace scale, or the Gaussian's σ², in units of 1/SCALE_UNIT."""

    @classmethod
    def laplace(cls, sensitivity: int, epsilon: float) -> "Noise":
        return cls(False, noise.laplace_scale(sensitivity, epsilon))

    @classmethod
    def gaussian(cls, squared_sensitivity: int, rho: float) -> "Noise":
        return cls(True, squared_sensitivity * SCALE_UNIT // (2 * Fraction(rho)) + 1)

    def draw(self, size: int) -> np.ndarray:
        return noise.gaussian(self.spread, size) if self.is_gaussian else noise.laplace(self.spread, size)

    @property
    def variance(self) -> float:
        """A discrete Gaussian's is at most σ², and all but equal to it from σ = 1 on."""
        return self.spread / SCALE_UNIT if self.is_gaussian else noise.laplace_variance(self.spread)

    @property
    def scale(self) -> float:
        """The Gaussian's σ, or the Laplace's b."""
        return math.sqrt(self.spread / SCALE_UNIT) if self.is_gaussian else self.spread / SCALE_UNIT

    @property
    def z(self) -> float:
        return Z95 if self.is_gaussian else _LAPLACE_Z95

    def tail(self, least: int) -> float:
        """The chance of a draw of `least` or more."""
        if least <= 0:
            return 1 - self.tail(1 - least)
        if not self.is_gaussian:
            return math.exp(-least * SCALE_UNIT / self.spread) / (1 + math.exp(-SCALE_UNIT / self.spread))
        if self.variance > _MOST_SUMMED**2:  # An upper bound: proposition 25 of Canonne, Kamath and Steinke.
            return math.erfc((least - 1) / math.sqrt(2 * self.variance)) / 2
        tails = _gaussian_tails(self.variance)
        return float(tails[min(least, tails.size - 1)])

    def threshold(self, chance: float) -> int:
        """The least noisy count that a count of 1 reaches with at most this chance."""
        most = int(40 * math.sqrt(self.variance)) + 40
        return 1 + bisect.bisect_left(range(most), True, lo=1, key=lambda draw: self.tail(draw) <= chance * (1 - 1e-9))

    def fit(self, value: float, variance: float | None = None) -> Fit:
        """Of one noisy sum, or of several with this variance. Noise is whole, so the reach is rounded up."""
        stderr = math.sqrt(self.variance if variance is None else variance)
        reach = math.ceil(self.z * stderr) if stderr > _ALL_BUT_EXACT else 0
        return Fit(float(value), stderr, float(value - reach), float(value + reach))


@functools.lru_cache(maxsize=4096)
def selected_fit(added: Noise, value: int, threshold: int) -> Fit:
    """Of a count that is shown because it reached the threshold, and so leans high.

    The interval goes down to the least truth whose *selected* counts are this high one time in forty.
    """
    fit = added.fit(value)

    def is_plausible(truth: int) -> bool:
        return added.tail(value - truth) >= 0.025 * added.tail(threshold - truth)

    lowest = bisect.bisect_left(range(value + 1), True, lo=1, key=is_plausible)
    return fit._replace(low=float(min(max(fit.low, 1), lowest)))


@functools.lru_cache(maxsize=64)
def _gaussian_tails(variance: float) -> np.ndarray:
    weights = np.exp(-(np.arange(int(20 * math.sqrt(variance)) + 20.0) ** 2) / (2 * variance))
    return np.asarray(np.cumsum(weights[::-1])[::-1] / (2 * weights.sum() - 1))
