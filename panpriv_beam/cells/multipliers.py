"""The wrapped sketch's multipliers, drawn from an ID's hash. Their law decides which statistic the sketch measures.

With φ the law's characteristic function, an ID with total a counts as 1 − φ(a). Privacy does not depend on the law.
If each ID enters a cell at the rate r,

    E[cos(angle)] = E[cos(noise)] · exp(−r · Σ (1 − φ(a)))

Uniform multipliers make 1 − φ(a) equal to 1 for every a ≠ 0, Fejér's law makes it min(|a|, cap)/cap, and the p-stable
law 1 − exp(−|a/scale|^p). With uniform ones a cell is either pure noise or uniform, so counting the angles on the
noise's arc is sharper than the cosine, and is used instead.

Multipliers must be the same on every machine. A maths library's sin and log may differ in the last digit, so this
file uses only +, −, × and ÷, which IEEE 754 fixes exactly, and builds its own functions from them.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from panpriv_beam.cells.wrapped import MODULUS, reduced
from panpriv_beam.privacy import hashing

_LN2 = 0.6931471805599453
_STEPS = 9  # A table has 2^9 points for each halving of the distance to an end of (0, 1).


def uniform(hashes: np.ndarray) -> np.ndarray:
    """Any multiplier but zero: every non-zero total counts as 1."""
    return hashing.below(hashes, MODULUS - 1) + 1


def fejer(hashes: np.ndarray, cap: int) -> np.ndarray:
    """Fejér's law, with density (1 − cos x)/(πx²), over the cap: a total counts as min(|a|, cap)/cap."""
    return _on_circle(_fejer_table()(hashes >> 32), hashes, cap)


def stable(hashes: np.ndarray, p: float, scale: float) -> np.ndarray:
    """The p-stable law over the scale: a total counts as 1 − exp(−|a/scale|^p).

    Chambers, Mallows and Stuck write it as a function of an angle times a power of an exponential variable.
    """
    angle, exponential = _stable_tables(p)
    return _on_circle(angle(hashes >> 32) + exponential(hashes & 0xFFFFFFFF), hashing.mix(hashes.copy()), scale)


def _on_circle(log2_size: np.ndarray, spare: np.ndarray, divisor: float) -> np.ndarray:
    """±2^log2_size/divisor radians, in steps of the modulus. After 256 turns, any angle is as good as another."""
    exponent = np.clip(log2_size + _log2_steps(divisor), -2.0, 41.0)
    whole = np.floor(exponent)
    power = ((whole.astype(np.int64) + 1023) << 52).view(np.float64)
    steps = (_series((exponent - whole) * _LN2, [1 / math.factorial(n) for n in range(7)]) * power + 0.5).astype(
        np.int64
    )
    far = np.flatnonzero(steps >> 40)
    steps[far] = uniform(hashing.mix(spare[far]))
    return reduced(steps * ((spare & 2).view(np.int64) - 1))


@functools.lru_cache(maxsize=64)
def _log2_steps(divisor: float) -> float:
    return float(_log2(np.array([MODULUS / (2 * math.pi * divisor)]))[0])


class _Table:
    """A function on (0, 1), read at a 32-bit random number by straight lines between tabulated points.

    The function gets both u and 1 − u. Points crowd towards each end, where heavy tails need them.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        index = np.arange((32 << _STEPS) + 1)
        near = np.ldexp(1 + (index % 2**_STEPS) / 2**_STEPS, (index >> _STEPS) - 33)
        self._half = index.size
        self._values = np.concatenate([function(near, 1 - near), function(1 - near, near)])
        self._slopes = np.diff(self._values, append=0.0) / 2.0 ** (52 - _STEPS)

    def __call__(self, words: np.ndarray) -> np.ndarray:
        words = words.view(np.int64)
        bits = (words | 1).astype(np.float64).view(np.int64)  # A float's bits are its octave, then its place in it.
        index = (bits >> 52 - _STEPS) - (1023 << _STEPS) + (words & 1) * self._half
        return self._values.take(index) + self._slopes.take(index) * (bits & (1 << 52 - _STEPS) - 1)


@functools.cache
def _fejer_table() -> _Table:
    step, count = math.pi / 128, 2**18
    middles = (np.arange(count) + 0.5) * step
    folded = np.arange(count) % 256
    ratio = _sin((np.minimum(folded, 255 - folded) + 0.5) * (step / 2)) / middles
    mass = np.cumsum(np.concatenate([[0.0], ratio * ratio * (4 * step / math.pi)]))  # Of |x| below each plan point.

    def quantile(below: np.ndarray, above: np.ndarray) -> np.ndarray:
        at = np.minimum(np.searchsorted(mass, below, side="right") - 1, count - 1)
        inside = (at + (below - mass[at]) / (mass[at + 1] - mass[at])) * step
        return _log2(np.where(below < mass[-1], inside, 2 / (math.pi * above)))

    return _Table(quantile)


@functools.lru_cache(maxsize=16)
def _stable_tables(p: float) -> tuple[_Table, _Table]:
    power = (1 - p) / p

    def log2_sin(quarter_turns: np.ndarray) -> np.ndarray:
        return _log2(_sin(quarter_turns * (math.pi / 2)))

    def angle(u: np.ndarray, rest: np.ndarray) -> np.ndarray:
        outer = log2_sin(np.minimum(p * u, 2 - p + p * rest))
        return outer - log2_sin(rest) / p + power * log2_sin(rest + min(p, 2 - p) * u)

    def exponential(u: np.ndarray, _: np.ndarray) -> np.ndarray:
        return -power * _log2(-_log2(u) * _LN2)

    return _Table(angle), _Table(exponential)


def _series(x: np.ndarray, coefficients: list[float]) -> np.ndarray:
    result = np.full(x.shape, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result *= x
        result += coefficient
    return result


def _sin(x: np.ndarray) -> np.ndarray:
    """For x from 0 to π/2."""
    return x * _series(-x * x, [1 / math.factorial(2 * n + 1) for n in range(11)])


def _log2(x: np.ndarray) -> np.ndarray:
    fraction, exponent = np.frexp(x)
    ratio = (fraction - 1) / (fraction + 1)
    return exponent + ratio * _series(ratio * ratio, [2 / (2 * n + 1) for n in range(17)]) / _LN2
