"""The exact distribution of a randomised function, found by running it down every path of its draws."""

from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

from panpriv_beam.privacy import noise


class Abandon(Exception):
    """Ends a path without a result."""


def distribution(function, smallest=0):
    """`function` gets `choose`, which takes a list of probabilities and gives an index. Rarer paths are left out."""
    result, waiting = defaultdict(Fraction), [((), Fraction(1))]
    while waiting:
        path, chance = waiting.pop()
        steps = iter(path)

        def choose(chances, steps=steps, path=path, chance=chance):
            if (index := next(steps, None)) is not None:
                return index
            waiting.extend(((*path, at), chance * each) for at, each in enumerate(chances) if chance * each > smallest)
            raise Abandon

        try:
            value = function(choose)
        except Abandon:
            continue
        result[value] += chance
    return dict(result)


def over_bytes(function, smallest=0):
    """Over every sequence of bytes that the operating system could give."""

    def run(choose):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                noise, "_entropy", lambda count: bytes(choose([Fraction(1, 256)] * 256) for _ in range(count))
            )
            return function()

    return distribution(run, smallest)


def over_draws(function, smallest=0):
    """Over the results of `bernoulli` and `uniform`, which are checked against bytes on their own."""

    def run(choose):
        def one_uniform(bound):
            return choose([Fraction(1, bound)] * bound)

        def bernoulli(chance, size):
            chances = [Fraction(int(each), noise.ONE) for each in np.broadcast_to(chance, size)]
            return np.array([choose([1 - each, each]) for each in chances], bool)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(noise, "bernoulli", bernoulli)
            patch.setattr(
                noise, "uniform", lambda bound, size: np.array([one_uniform(bound) for _ in range(size)], int)
            )
            patch.setattr(noise, "_one_uniform", one_uniform)
            return function()

    return distribution(run, smallest)


def largest_ratio(distributions):
    """Over every outcome and every two of the distributions."""
    outcomes = set().union(*distributions)
    pairs = [[each.get(outcome, 0) for each in distributions] for outcome in outcomes]
    return max(max(chances) / min(chances) if min(chances) else float("inf") for chances in pairs)
