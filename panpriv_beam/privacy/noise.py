"""Exact integer samplers on the operating system's generator.

Why this is private: every draw reads fresh bytes at the moment of use. No seed, pool or generator state exists that
an intruder could copy and run backwards. All probabilities are ratios of integers, so no rounding shapes the noise.

Both discrete laws follow Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy" (2020).
"""

import functools
import math
import os
from collections.abc import Callable
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np

ONE = 2**32
"""Probabilities are integers out of this."""

SCALE_UNIT = 1024
"""Laplace scales are integers out of this."""

_AT_ONCE = 2**17  # So many draws fit the processor's cache.

_entropy: Callable[[int], bytes] = os.urandom  # Tests replace it; nothing else may.


@functools.lru_cache(maxsize=4096)
def exp_below(epsilon: float) -> Fraction:
    """A rational just below e^ε: the largest likelihood ratio that a state may have."""
    return Fraction(Context(prec=40).exp(Decimal(min(epsilon, 50.0)))) * (1 - Fraction(1, 10**14))


def laplace_scale(sensitivity: int, epsilon: float) -> int:
    """sensitivity/ε in units of 1/SCALE_UNIT, rounded up."""
    numerator, denominator = epsilon.as_integer_ratio()
    return sensitivity * SCALE_UNIT * denominator // numerator + 1


def laplace_variance(scale: int) -> float:
    """The variance of `laplace(scale, ...)`. A scale of 0 stands for no noise."""
    if scale == 0:
        return 0.0
    return 2 * math.exp(-SCALE_UNIT / scale) / math.expm1(-SCALE_UNIT / scale) ** 2


def bernoulli(chance: int | np.ndarray, size: int, _shift: int = 24) -> np.ndarray:
    """True with probability chance/ONE. Compares a random number byte by byte, so one byte nearly always decides."""
    drawn = np.frombuffer(_entropy(size), np.uint8)
    digit = chance >> _shift
    result = drawn < digit
    if _shift:
        tied = np.flatnonzero(drawn == digit)
        if tied.size:
            rest = (chance if isinstance(chance, int) else chance[tied]) & ((1 << _shift) - 1)
            result[tied] = bernoulli(rest, tied.size, _shift - 8)
    return result


def uniform(bound: int, size: int) -> np.ndarray:
    """Integers uniform on [0, bound), by rejection."""
    if bound == 1:
        return np.zeros(size, np.int64)
    bits = (bound - 1).bit_length()
    width = next(width for width in (1, 2, 4, 8) if 8 * width >= bits)
    tries = (int(size) << bits) // bound  # So many leave `size`, on average.
    drawn = np.frombuffer(_entropy(tries * width), f"<u{width}") & ((1 << bits) - 1)
    kept = (drawn if bound == 1 << bits else drawn.compress(drawn < bound)[:size]).astype(np.int64)
    return kept if kept.size == size else np.append(kept, uniform(bound, size - kept.size))


def laplace(scale: int, size: int) -> np.ndarray:
    """Integers z with probability proportional to exp(−|z|·SCALE_UNIT/scale).

    A geometric variable is built as `low + scale·high`, divided down and given a sign; a negative zero is drawn again.
    The loop over arrays has a fixed cost, so a few values are drawn one at a time by the same steps.
    """
    if scale == 0:
        return np.zeros(size, np.int64)
    if size <= 48:
        return np.array([_one_laplace(scale) for _ in range(size)], np.int64)
    return _many_laplace(scale, size)


def _many_laplace(scale: int, size: int) -> np.ndarray:
    """Some tries are rejected, so more are made than are wanted. They are independent, so the first ones serve."""
    parts, wanted = [], size
    while wanted > 0:
        low = uniform(scale, min(_with_spares(wanted), _AT_ONCE))
        low = low.compress(_many_exp_coins(low, scale))
        sizes = (low + scale * _many_geometric(low.size)) // SCALE_UNIT
        negative = uniform(2, low.size)
        is_negative_zero = sizes < negative
        parts.append((sizes * (1 - 2 * negative)).compress(~is_negative_zero))
        wanted -= parts[-1].size
    return np.concatenate(parts)[:size]


def _many_geometric(size: int) -> np.ndarray:
    """The lengths of the first runs of heads in one sequence of coins, each heads with probability 1/e."""
    heads, tails = np.zeros(0, bool), np.zeros(0, np.int64)
    while tails.size < size:
        heads = np.append(heads, _many_exp_coins(np.ones(_with_spares(size - tails.size), np.int64), 1))
        tails = np.flatnonzero(~heads)
    return np.diff(tails[:size], prepend=-1) - 1


def _with_spares(wanted: int) -> int:
    """Enough, as a rule, if a share of 1/e is lost."""
    return wanted * 5 // 3


def _many_exp_coins(numerators: np.ndarray, denominator: int) -> np.ndarray:
    """True with probability exp(−x), x = numerator/denominator ≤ 1: the first miss among coins x/1, x/2, … is odd."""
    result = np.zeros(numerators.size, bool)
    going, step = np.arange(numerators.size), 1
    while going.size:
        result[going] = step % 2 == 1
        if denominator > 1:  # Otherwise x is 0 or 1, and this coin is certain.
            going = going.compress(uniform(denominator, going.size) < numerators.take(going))
        elif step == 1:
            going = np.flatnonzero(numerators)
        if step > 1:
            going = going.compress(uniform(step, going.size) == 0)
        step += 1
    return result


def _one_laplace(scale: int) -> int:
    while True:
        value = _one_uniform(scale)
        if not _one_exp_coin(value, scale):
            continue
        while _one_exp_coin(1, 1):
            value += scale
        value //= SCALE_UNIT
        if _one_uniform(2) == 0:
            return value
        if value:
            return -value


def _one_exp_coin(numerator: int, denominator: int) -> bool:
    step = 1
    while _one_uniform(denominator * step) < numerator:
        step += 1
    return step % 2 == 1


def _one_uniform(bound: int) -> int:
    if bound == 1:
        return 0
    bits = (bound - 1).bit_length()
    while True:
        value = int.from_bytes(_entropy((bits + 7) // 8), "little") & ((1 << bits) - 1)
        if value < bound:
            return value


def gaussian(variance: int, size: int) -> np.ndarray:
    """Integers z with probability proportional to exp(−z²/2σ²), where σ² is variance/SCALE_UNIT.

    A Laplace draw of scale t = ⌊σ⌋ + 1 is kept with probability exp(−(|z| − σ²/t)²/2σ²).
    """
    scale = math.isqrt(variance // SCALE_UNIT) + 1
    denominator, kept = 2 * variance * SCALE_UNIT * scale**2, list[int]()
    while len(kept) < size:
        for draw in laplace(scale * SCALE_UNIT, size - len(kept)).tolist():
            whole, rest = divmod((abs(draw) * scale * SCALE_UNIT - variance) ** 2, denominator)
            if all(_one_exp_coin(1, 1) for _ in range(whole)) and _one_exp_coin(rest, denominator):
                kept.append(draw)
    return np.array(kept, np.int64)
