"""Between zero-concentrated privacy (ρ; Bun and Steinke, 2016) and (ε, δ).

The conversion is corollary 13 of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy" (2020).

Why this is private: every order α gives a true bound, so the best of a fixed list is one too, and the two directions
agree exactly.
"""

import math
from typing import Any

import numpy as np

_ORDERS = 1 + np.geomspace(1e-3, 1e6, 800)


def epsilon_of(rho: Any, delta: Any) -> Any:
    """For numbers, or arrays of them."""
    rho, delta = np.asarray(rho)[..., None], np.asarray(delta)[..., None]
    return np.maximum((rho * _ORDERS + _overhead(delta)).min(axis=-1), 0)


def rho_within(epsilon: float, delta: float) -> float:
    return rounded_down(float(((epsilon - _overhead(delta)) / _ORDERS).max()))


def rounded_down(value: float) -> float:
    """To six digits, so that machines agree on the noise. A value that is a hair below six digits is taken as them."""
    if value <= 0:
        return 0.0
    exponent = math.floor(math.log10(value)) - 5
    return float(f"{math.floor(value / 10.0**exponent * (1 + 1e-13))}e{exponent}")


def _overhead(delta: Any) -> Any:
    return np.log(1 / (_ORDERS * delta)) / (_ORDERS - 1) + np.log1p(-1 / _ORDERS)
