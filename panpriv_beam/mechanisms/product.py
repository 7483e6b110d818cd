"""The cropped dot product on any IDs, from how the emptiness of two states goes together.

With loads U and V and the dot product D (of totals cropped and scaled to at most 1), the two cells at one place have
the covariance exp(−r·(U + V − D)) − exp(−r·(U + V)). U and V come from each side alone, and D from the covariances.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from panpriv_beam.mechanisms.base import Arrays, Laws, Setup
from panpriv_beam.mechanisms.curve import Curve, cached_curve
from panpriv_beam.mechanisms.pair import Pair
from panpriv_beam.mechanisms.scoring import AngleScoring, CounterScoring
from panpriv_beam.privacy.estimate import Fit

_VAGUE = 0.25  # A standard error of this share of the loads.


class _Model(NamedTuple):
    """For each level, the chances that the left, the right and both cells are empty, and the level's weight."""

    left: np.ndarray
    right: np.ndarray
    both: np.ndarray
    weights: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.both - self.left * self.right


class Product(Pair):
    def __init__(
        self, setup: Setup, scoring: CounterScoring | AngleScoring, sides: int, cap: int, expected: int
    ) -> None:
        super().__init__(setup, scoring, sides, centre=0.78, weight=6)
        self._cap = cap
        self._expected = expected
        self.typical = expected * (cap**2 / 4 if cap > 1 else 1 / sides)

    def fit(self, laws: Laws, sums: Arrays) -> Fit:
        curves = self._curves(laws)
        fits = [
            curve.fit(side, self._expected * max(0.6, 1 / self._cap)) for curve, side in zip(curves, sums, strict=False)
        ]
        if any(math.isinf(fit.high) for fit in fits):
            return Fit(0.0, 0.0, 0.0, 0.0).saturated()
        loads = [max(fit.value, 0.0) for fit in fits]
        centres, gain = self.centres(laws)
        cells = curves[0].cells
        left, right = (curves[side].shares(sums[side]) - centres[side] for side in (0, 1))
        covariance = (sums[2] / cells / gain - left * right) * cells / np.maximum(cells - 1, 1)
        value = 0.0
        for _ in range(5):
            possible = min(max(value, 0.0), *loads)
            model = self._model(curves, loads, possible)
            value = possible + float(model.weights @ (covariance - model.covariance))

        def stderr_at(product: float) -> float:
            return math.sqrt(max(self._variance(laws, [max(load, product) for load in loads], product), 0.0))

        fit = Fit.around(value, stderr_at(min(max(value, 0.0), *loads)) ** 2)
        most = min(each.high for each in fits)  # A product of numbers up to 1 is at most either side's sum.
        if any(map(Curve.is_crowded, curves, fits)) and stderr_at(0.0) > _VAGUE * min(loads):
            fit = fit._replace(low=0.0).saturated()
        elif not all(map(Curve.is_straight, curves, fits)):
            fit = fit.up_to(most)
        else:
            fit = fit.reaching(lambda product: stderr_at(min(product, max(most, 0.0))))
        return fit.times(self._cap**2)

    def stderr(self, laws: Laws, value: float) -> float:
        """Takes each side to hold `expected` IDs, and two sides to be independent."""
        product, ids, cap = value / self._cap**2, self._expected, self._cap
        load = math.sqrt(product * ids)
        if self.sides == 1:  # Then that is the load if all totals are equal; halfway to its value if they are 1 or cap.
            load = (load + (ids + product * cap) / (cap + 1)) / 2
        load = max(load, ids / cap, product)
        return self._cap**2 * math.sqrt(max(self._variance(laws, [load, load], product), 0.0))

    def _curves(self, laws: Laws) -> list[Curve]:
        return [
            cached_curve(self.levels, self.setup.one_in, self.scoring.reading(law), self.release_variance(0), 0.0)
            for law in laws
        ]

    def _model(self, curves: list[Curve], loads: list[float], product: float) -> _Model:
        left, right, both = (curves[0].empty(load) for load in (*loads, sum(loads) - product))
        spread = curves[0].reading.variance(left) * curves[1].reading.variance(right) / curves[0].cells
        spread += self.release_variance(2) / (curves[0].cells * self.centres(self.laws)[1]) ** 2
        # Weights must not follow the noise in the product itself, so they take the two sides as independent.
        weights = curves[0].rates * left * right / (spread + 1e-30)
        return _Model(left, right, both, weights / (weights @ (curves[0].rates * both) + 1e-300))

    def _variance(self, laws: Laws, loads: list[float], product: float) -> float:
        """By the delta method, going through the four ways in which two cells can be empty or full."""
        curves = self._curves(laws)
        model = self._model(curves, loads, product)
        joint = model.weights
        pull = float(joint @ (curves[0].rates * model.covariance))  # How far an error in a load moves the product.
        on_left, on_right = (-pull * curve.weights(empty)[0] for curve, empty in zip(curves, model, strict=False))
        chances = {
            (1, 1): model.both,
            (1, 0): model.left - model.both,
            (0, 1): model.right - model.both,
            (0, 0): 1 - model.left - model.right + model.both,
        }
        noises = [(curve.reading.full_variance, curve.reading.empty_variance) for curve in curves]
        a_cell = -((joint * model.covariance) ** 2)
        for x, y in itertools.product((0, 1), repeat=2):
            dx, dy, vx, vy = x - model.left, y - model.right, noises[0][x], noises[1][y]
            signal = (joint * dx * dy + on_left * dx + on_right * dy) ** 2
            noise = vx * (joint * dy + on_left) ** 2 + vy * (joint * dx + on_right) ** 2 + vx * vy * joint**2
            a_cell = a_cell + chances[x, y] * (signal + noise)
        centres, gain = self.centres(laws)
        left_noise, right_noise = (curve.release_variance for curve in curves)
        release = (
            joint**2 * (self.release_variance(2) / (curves[0].cells * gain) ** 2 + left_noise * right_noise)
            + left_noise * (on_left - joint * (model.right - centres[1])) ** 2
            + right_noise * (on_right - joint * (model.left - centres[0])) ** 2
        )
        return float((a_cell / curves[0].cells + release).sum() - product / self._cap**2)
