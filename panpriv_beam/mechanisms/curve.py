"""Fits a load to the share of empty cells in each level.

A cell that each ID enters at the rate r is empty with probability exp(−r·load), where the load is the sum of what the
IDs count for. Variances are worked out as if the number of IDs were Poisson, which makes cells independent; the
variance of that number, the sum of the squares of what the IDs count for, is then taken off again.
"""

import functools
import math

import numpy as np

from panpriv_beam.cells.levels import Levels
from panpriv_beam.cells.state import Reading
from panpriv_beam.privacy.estimate import Z95, Fit

_WEAK = 0.3  # A standard error of this share of the load.
_PLAINLY = 20
_BENT, _CROWDED = 1.3, 1.5
_PAST_THE_TANGENT = 0.25  # In standard errors.


class Curve:
    def __init__(self, levels: Levels, keys: float, reading: Reading, release_variance: float, least: float) -> None:
        """`least` is the least that a present ID counts for, which bounds the sum of squares from below."""
        self._one_in = keys
        self.reading = reading
        self._least = least
        self.cells = np.array(levels.cells)
        self.rates = -np.log1p(-levels.rates / keys)
        self.release_variance = release_variance / (reading.gain * self.cells) ** 2
        self._top = 8 / self.rates[-1]

    def shares(self, sums: np.ndarray) -> np.ndarray:
        """Unbiased estimates of each level's share of empty cells."""
        return (sums / self.cells - self.reading.baseline) / self.reading.gain

    def empty(self, load: float | np.ndarray) -> np.ndarray:
        return np.exp(-np.multiply.outer(load, self.rates))

    def _spread(self, empty: np.ndarray) -> np.ndarray:
        return self.reading.variance(empty) / self.cells + self.release_variance + 1e-30

    def weights(self, empty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the load falls for each unit that a level's share rises, and the load's Poisson variance."""
        slopes = self.rates * empty
        raw = slopes / self._spread(empty)
        variance = 1 / ((raw * slopes).sum(axis=-1) + 1e-300)
        return raw * variance[..., None], variance

    def stderr(self, load: float) -> float:
        return math.sqrt(max(self.weights(self.empty(load))[1] - self._least * load, 0.0))

    def fit(self, sums: np.ndarray, expected: float) -> Fit:
        return self.fits(sums[None], expected)[0]

    def fits(self, sums: np.ndarray, expected: float) -> list[Fit]:
        """One for each row of `sums`.

        The interval holds every load that the sums do not reject, so it stays right where the error is large. A weak
        signal lets noise pass for a huge load, as the curve flattens out. So unless the sums plainly reject the
        `expected` load, the value may not run far past where the curve's tangent at that load would put it.
        """
        shares = self.shares(sums)
        starts = self._grid[np.argmin(self._misfit(self._grid, shares, tail=math.inf), axis=1)]
        low, value, high, stderr = self._solve(shares, starts)
        if self.stderr(expected) >= _WEAK * expected:
            most = self._by_tangent(shares, expected)
            rows = np.flatnonzero(self._may_be(expected, shares) & (value > most))
            low[rows] = np.minimum(low[rows], self._solve(shares[rows], np.full(rows.size, expected))[0])
            value[rows], stderr[rows] = most[rows], [self.stderr(load) for load in most[rows]]
        return list(map(self._fit_of, *(numbers.tolist() for numbers in (low, value, high, stderr))))

    def _fit_of(self, low: float, value: float, high: float, stderr: float) -> Fit:
        if value >= self.limit or high >= self._top:
            return Fit(min(value, self.limit), 0.0, min(low, value, self.limit), 0.0).saturated()
        # A small load moves in steps: by one ID when two share a cell, or by many if a sampled ID stands for those.
        return Fit(value, stderr, min(low, value), max(high, value)).in_steps_of(self._one_in - 1 + self._least)

    def is_straight(self, load: Fit) -> bool:
        """Whether the error is much the same all over a load's interval, as the delta method assumes."""
        poisson = self.weights(self.empty(np.maximum([load.value, load.high], 0.0)))[1]
        return bool(poisson[1] < _BENT**2 * poisson[0])

    def is_crowded(self, load: Fit) -> bool:
        """Whether most cells of the main level are full, so that the few cells of the spare levels must tell."""
        return bool(load.low * self.rates[0] > _CROWDED)

    def _may_be(self, load: float, shares: np.ndarray) -> np.ndarray:
        """For each row, whether its shares do not plainly reject this load."""
        misfits = self._misfit(np.append(self._grid, load), shares, tail=2.0)  # Laplace noise has long tails.
        return np.asarray(misfits[:, -1] - misfits.min(axis=1) < _PLAINLY)

    def _misfit(self, loads: np.ndarray, shares: np.ndarray, tail: float) -> np.ndarray:
        """Twice the negative log-likelihood of each row and load. Past `tail` deviations it grows only linearly."""
        means = self.empty(loads)
        spreads = self._spread(means)
        distances = np.abs(shares[:, None] - means) / np.sqrt(spreads)
        inner = np.minimum(distances, tail)
        return np.asarray((inner * (2 * distances - inner) + np.log(spreads)).sum(axis=2))

    def _by_tangent(self, shares: np.ndarray, load: float) -> np.ndarray:
        empty = self.empty(load)
        rises = (empty - shares) @ self.weights(empty)[0]
        return np.asarray(load + np.maximum(rises, 0.0) + _PAST_THE_TANGENT * self.stderr(load))

    def _solve(self, shares: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
        """By row, the nearest loads at which the score is −Z95, 0 and Z95; and the standard error at the second."""
        loads, offsets = np.repeat(starts[:, None], 3, axis=1).astype(float), np.array([-Z95, 0.0, Z95])
        stderrs, moving = np.zeros(starts.size), np.arange(starts.size)
        for _ in range(40):
            positive = np.maximum(loads[moving], 0)  # Below zero the curve goes on as a straight line.
            empty = self.empty(positive)
            weights, variance = self.weights(empty)
            stderr = np.sqrt(np.maximum(variance - self._least * positive, 1e-12))
            moved = positive + (weights * (empty - shares[moving, None])).sum(axis=2) + offsets * stderr
            moved = np.minimum(np.maximum(moved, positive / 4 - 1e30 * (positive < self._grid[1])), self._top)
            is_settled = (np.abs(moved - loads[moving]) < 0.01 * stderr).all(axis=1)
            loads[moving], stderrs[moving] = moved, stderr[:, 1]
            if not (moving := moving[~is_settled]).size:
                break
        return *loads.T, stderrs

    @functools.cached_property
    def limit(self) -> float:
        """The load past which the last level cannot be told from a full one."""
        noise = math.sqrt(self._spread(np.zeros(self.cells.size))[-1])
        return float(min(max(-math.log(4 * noise), 0.25), 3.0) / self.rates[-1])

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        return np.concatenate([[0.0], np.geomspace(0.02 / self.rates[0], self._top, 80)])


cached_curve = functools.lru_cache(maxsize=256)(Curve)
