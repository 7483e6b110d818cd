import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from panpriv_beam.privacy import noise
from tests import exact


@pytest.mark.parametrize("chance", [0, 1, 1155094610, 2**31, 2**32 - 1, 2**32])
@pytest.mark.parametrize("as_array", [False, True])
def test_bernoulli_is_exact(chance, as_array):
    found = exact.over_bytes(lambda: bool(noise.bernoulli(np.array([chance]) if as_array else chance, 1)[0]))
    assert found.get(True, 0) == Fraction(chance, 2**32)
    assert sum(found.values()) == 1


@pytest.mark.parametrize("bound", [2, 15, 250, 256])
@pytest.mark.parametrize("draw", [lambda bound: int(noise.uniform(bound, 1)[0]), noise._one_uniform])
def test_uniform_gives_each_value_the_same_chance(bound, draw):
    found = exact.over_bytes(lambda: draw(bound), smallest=Fraction(1, 256**2 + 1))
    assert set(found) == set(range(bound))
    assert len(set(found.values())) == 1


@pytest.mark.parametrize("bound", [300, 70_000, 2**32 - 5, 2**40 + 1])
def test_wide_uniforms_cover_their_range(bound):
    drawn = noise.uniform(bound, 20_000)
    assert 0 <= drawn.min() <= drawn.max() < bound
    assert stats.chisquare(np.bincount(drawn * 10 // bound)).pvalue > 1e-4


@pytest.mark.parametrize(("numerator", "denominator"), [(0, 3), (1, 3), (2, 3), (1, 1)])
@pytest.mark.parametrize("coin", [noise._one_exp_coin, lambda n, d: noise._many_exp_coins(np.array([n]), d)[0]])
def test_exponential_coins_are_exact(numerator, denominator, coin):
    found = exact.over_draws(lambda: bool(coin(numerator, denominator)), smallest=Fraction(1, 10**7))
    assert sum(found.values()) > 1 - 2e-4
    assert found[True] <= math.exp(-numerator / denominator) + 1e-15 <= 1 - found.get(False, 0) + 2e-15


def laplace_distribution(sampler, scale):
    """Given exact coins. A path that starts again is dropped: restarts are independent, so they only rescale."""

    def run(choose):
        starts = []

        def uniform(bound):
            starts.append(bound)
            if starts.count(scale) > 1:
                raise exact.Abandon
            return choose([Fraction(1, bound)] * bound)

        def coin(numerator, denominator):
            heads = Fraction(math.exp(-numerator / denominator))
            return bool(choose([1 - heads, heads]))

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(noise, "SCALE_UNIT", 2)
            patch.setattr(noise, "_one_uniform", uniform)
            patch.setattr(noise, "uniform", lambda bound, size: np.array([uniform(bound) for _ in range(size)], int))
            patch.setattr(noise, "_one_exp_coin", coin)
            patch.setattr(
                noise, "_many_exp_coins", lambda tops, bottom: np.array([coin(n, bottom) for n in tops], bool)
            )
            return sampler(scale)

    return exact.distribution(run, smallest=Fraction(1, 10**7))


def has_laplace_ratios(found):
    steps = [found[z] / found[z + step] for step in (1, -1) for z in range(0, 15 * step, step)]
    return all(math.isclose(ratio, math.exp(2 / 5), rel_tol=1e-12) for ratio in steps)


@pytest.mark.parametrize("sampler", [noise._one_laplace, lambda scale: int(noise._many_laplace(scale, 1)[0])])
def test_neighbouring_laplace_values_have_the_exact_ratio(sampler):
    assert has_laplace_ratios(laplace_distribution(sampler, 5))


def test_that_check_catches_a_zero_counted_twice():
    def broken(scale):
        value = noise._one_laplace(scale)
        return 0 if value == 1 and noise._one_uniform(2) else value

    assert not has_laplace_ratios(laplace_distribution(broken, 5))


def runs_of_heads(sampler, monkeypatch):
    """Three lengths at a time, from fair coins, so that spare coins are drawn and a run can span two draws."""

    def run(choose):
        coins = lambda tops, _: np.array([choose([Fraction(1, 2)] * 2) for _ in tops], bool)  # noqa: E731
        monkeypatch.setattr(noise, "_many_exp_coins", coins)
        return tuple(sampler(3).tolist())

    found = exact.distribution(run, smallest=Fraction(1, 2**13))
    return [found.get(lengths) == Fraction(1, 2 ** (3 + sum(lengths))) for lengths in np.ndindex(3, 3, 3)]


def test_runs_that_are_drawn_together_are_independent_and_geometric(monkeypatch):
    def drops_the_unfinished_run(size):
        lengths = []
        while len(lengths) < size:
            lengths += list(np.diff(np.flatnonzero(~noise._many_exp_coins(np.ones(5), 1)), prepend=-1) - 1)
        return np.array(lengths[:size])

    assert all(runs_of_heads(noise._many_geometric, monkeypatch))
    assert not all(runs_of_heads(drops_the_unfinished_run, monkeypatch))


@pytest.mark.parametrize("scale", [300, 2560, 40_000])
def test_many_laplace_draws_have_the_law_and_are_independent(scale):
    drawn, law = noise.laplace(scale, 400_000), stats.dlaplace(noise.SCALE_UNIT / scale)
    edges = np.unique(law.ppf([0.001, 0.02, 0.2, 0.4, 0.6, 0.8, 0.98]))
    chances = np.diff([0, *law.cdf(edges), 1])
    first, second = edges.searchsorted(drawn).reshape(-1, 2).T
    pairs = np.bincount(first * chances.size + second, minlength=chances.size**2)
    assert stats.chisquare(pairs, np.outer(chances, chances).ravel() * first.size).pvalue > 1e-4


def test_laplace_agrees_with_opendp():
    import opendp.prelude as dp

    dp.enable_features("contrib")
    oracle = dp.m.make_laplace(dp.vector_domain(dp.atom_domain(T=int)), dp.l1_distance(T=int), 2.5)([0] * 20_000)

    def agreement(ours):
        counts = [np.bincount(np.clip(drawn, -10, 10) + 10) for drawn in (ours, np.array(oracle))]
        return stats.chi2_contingency(counts).pvalue

    assert agreement(noise.laplace(2560, 20_000)) > 1e-7
    assert agreement(np.concatenate([noise.laplace(2560, 10) for _ in range(2000)])) > 1e-7
    assert agreement(noise.laplace(2048, 20_000)) < 1e-7
    assert np.var(oracle) == pytest.approx(noise.laplace_variance(2560), rel=0.1)


@pytest.mark.parametrize("epsilon", [1e-6, 0.1, 1.0, 7.3])
def test_rounding_goes_towards_privacy(epsilon):
    assert 1 < noise.exp_below(epsilon) < Fraction(Context(prec=80).exp(Decimal(epsilon)))
    assert Fraction(3 * noise.SCALE_UNIT, noise.laplace_scale(3, epsilon)) <= Fraction(epsilon)


def test_without_the_hook_noise_comes_from_the_system_and_beam_is_not_loaded():
    program = (
        "import os, sys, panpriv_beam as pp; from panpriv_beam.privacy import noise;"
        "assert noise._entropy is os.urandom;"
        "print(pp.DistinctCount(epsilon=1, expected=100).sketch().to_bytes().hex());"
        "assert 'apache_beam' not in sys.modules"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", program], env=os.environ) for _ in range(2))
    assert first != second


def test_threads_can_share_the_hook_as_beams_workers_do():
    with ThreadPoolExecutor(8) as pool:
        draws = set(pool.map(noise._entropy, [2**20] * 32))
    assert len(draws) == 32
