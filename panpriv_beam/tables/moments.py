"""A count, a sum, a mean and a variance, from two or three sums that together cost as much as one.

A value lies at x between its bounds, from 0 to 1. It adds x and 1 − x to a pair of sums, or x², 2x(1 − x) and (1 − x)²
to three. Why this is private: either way its parts are never negative and add up to 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from panpriv_beam.privacy.estimate import Z95, Fit
from panpriv_beam.tables.noises import Noise

_OF_X = {2: np.array([1, 0]), 3: np.array([1, 0.5, 0])}
"""The weights with which the sums give Σx."""
_OF_SQUARES = np.array([1, 0, 0])


def parts_of(whole: np.ndarray, first: np.ndarray, second: np.ndarray | None) -> list[np.ndarray]:
    """From each row's Σ1, Σx and Σx², in whole units. Whatever the last two are, the parts add up to the first."""
    first = first.clip(0, whole)
    if second is None:
        return [first, whole - first]
    second = second.clip(np.maximum(2 * first - whole, 0), first)
    return [second, 2 * (first - second), whole - 2 * first + second]


@dataclass(frozen=True)
class Moments:
    sums: list[int]
    """With their noise."""
    noise: Noise
    units: int
    """How many stand for 1."""
    low: float
    high: float

    @property
    def count(self) -> Fit:
        return self.noise.fit(sum(self.sums), len(self.sums) * self.noise.variance).times(1 / self.units)

    @property
    def sum(self) -> Fit:
        weights = [self.high, *[(self.low + self.high) / 2] * (len(self.sums) - 2), self.low]
        value = sum(weight * each for weight, each in zip(weights, self.sums, strict=True))
        return self.noise.fit(value, sum(weight**2 for weight in weights) * self.noise.variance).times(1 / self.units)

    @property
    def mean(self) -> Fit:
        """Fieller's interval for above/(above + below), which is right for a ratio. It lies within the bounds."""
        both, shared = sum(self.sums), 0.25 * (len(self.sums) - 2)  # The middle sum's noise is in each of the two.
        above = float(_OF_X[len(self.sums)] @ np.array(self.sums, float))
        below, slack = both - above, max(self.noise.z**2 * self.noise.variance, self.noise.fit(0).high ** 2)
        a, b = both**2 - (2 + 4 * shared) * slack, above * both - (1 + 2 * shared) * slack
        share = min(max(above / both, 0.0), 1.0) if both > 0 else 0.5
        if both <= 0 or a <= 0:
            least, most, stderr = 0.0, 1.0, 1 / (2 * Z95)
        else:
            spread = above**2 + below**2 + shared * (above - below) ** 2
            half = math.sqrt(max(slack * (spread - (1 + 2 * shared) * slack), 0.0))
            least, most = max(min((b - half) / a, share), 0.0), min(max((b + half) / a, share), 1.0)
            stderr = (
                math.sqrt(self.noise.variance * (share**2 + (1 - share) ** 2 + shared * (1 - 2 * share) ** 2)) / both
            )
        span = self.high - self.low
        value, low, high = (self.high if each == 1 else self.low + span * each for each in (share, least, most))
        return Fit(float(value), span * stderr, float(low), float(high))

    @property
    def variance(self) -> Fit:
        """Of the population. The interval is the delta method's, widened by the errors of the count and the mean."""
        sums, square = np.array(self.sums, float), (self.high - self.low) ** 2
        count, reach_of_one = sums.sum(), max(self.noise.z * math.sqrt(self.noise.variance), self.noise.fit(0).high)
        least_count = count - math.sqrt(3) * reach_of_one
        if least_count <= count / 2:
            return Fit(square / 8, square / (8 * Z95), 0.0, square / 4)
        mean, of_squares = float(_OF_X[3] @ sums / count), float(sums[0] / count)
        value = of_squares - mean**2
        slopes = _OF_SQUARES - of_squares - 2 * mean * (_OF_X[3] - mean)
        reach = reach_of_one * float(np.linalg.norm(slopes)) / least_count
        of_mean = (reach_of_one * float(np.linalg.norm(_OF_X[3] - mean)) / least_count) ** 2
        stderr = math.sqrt(self.noise.variance) * float(np.linalg.norm(slopes)) / count
        value, low, high = (
            square * min(max(each, 0.0), 0.25) for each in (value, value - reach, value + reach + of_mean)
        )
        return Fit(value, square * stderr, low, high)
