"""Error bars are honest. benchmarks/accuracy.py repeats this at full size and over more salts."""

import dataclasses

import numpy as np
import pytest

import panpriv_beam as pp
from benchmarks.cases import Measured, cases, distinct_case, filled, measure
from panpriv_beam.cells import multipliers
from panpriv_beam.privacy import noise
from panpriv_beam.sketches.scope import Scope

SALTS = 250
BINS = [case for case in cases(5000) if case.name.startswith("FrequencyHistogram")]
CASES = [case for case in cases(5000) if not case.name.startswith("FrequencyHistogram")]
CASES += [distinct_case(2000, count, deletions) for count in (0, 20, 2000) for deletions in (False, True)]
CASES += [distinct_case(300, 30_000, deletions) for deletions in (False, True)]
CASES += [dataclasses.replace(distinct_case(500, 500, False, pan_private=False), name="no noise in the state")]


def assert_honest(measured):
    """With 250 salts, an RMSE is known to 4.5%, a bias to 0.063 standard errors, and coverage to 1.4 points."""
    assert 0.85 < measured.rmse / measured.stated < 1.15
    assert abs(measured.bias) < measured.stated / 4
    assert 0.91 <= measured.coverage <= 0.99


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_estimates_are_unbiased_and_their_errors_are_as_stated(case):
    measured = measure(case, 30 if case.all_but_exact else SALTS)
    if case.all_but_exact:
        assert measured.rmse < 0.5
        assert measured.coverage == 1
        return
    assert_honest(measured)
    assert case.statistic.stderr(case.truth) == pytest.approx(measured.stated, rel=0.1)


def test_each_bin_reach_and_rarity_of_a_histogram():
    histograms = [filled(BINS[0].statistic, BINS[0].streams, salt).release() for salt in range(3 * SALTS)]
    for case in BINS:
        measured = Measured.of(list(map(case.pick, histograms)), case.truth)
        assert_honest(measured)
        assert not case.target or case.statistic.stderr(case.truth) == pytest.approx(measured.stated, rel=0.1)


def test_those_checks_catch_noise_that_is_not_as_described(monkeypatch):
    draw = noise.bernoulli
    monkeypatch.setattr(noise, "bernoulli", lambda chance, *rest: draw(chance - chance // 50, *rest))
    with pytest.raises(AssertionError):
        assert_honest(measure(distinct_case(2000, 2000, False), 100))


def test_those_checks_catch_the_wrong_multipliers(monkeypatch):
    fejer = multipliers.fejer
    monkeypatch.setattr(multipliers, "fejer", lambda hashes, cap: fejer(hashes, cap + 3))
    with pytest.raises(AssertionError):
        assert_honest(measure(next(case for case in CASES if "negative" in case.name), 100))


@pytest.mark.parametrize("case", [case for case in cases(100_000) if case.target], ids=lambda case: case.name)
def test_stated_errors_meet_their_targets(case):
    assert case.statistic.stderr(case.truth) <= case.target


@pytest.mark.parametrize("n", [10**4, 10**5, 10**6])
@pytest.mark.parametrize(("deletions", "error", "size"), [(False, 3.5, 2), (True, 8, 32)])
def test_distinct_counts_meet_their_targets(n, deletions, error, size):
    statistic = pp.DistinctCount(epsilon=1, expected=n, deletions=deletions)
    assert statistic.stderr(n) <= error * n**0.5
    assert len(statistic.sketch().to_bytes()) <= min(size * n, statistic.max_bytes)


def test_a_small_sketch_puts_its_cells_where_they_count():
    statistic = pp.DistinctCount(epsilon=1, expected=10**6, max_bytes=12_288)
    assert statistic.stderr(10**6) < 0.02 * 10**6
    assert len(statistic.sketch().to_bytes()) <= 12_288


@pytest.mark.parametrize(
    "name", ["DistinctCount(expected=2,000), 2,000", "CroppedSum(cap=10, u", "CroppedDotProduct(cap=4, u"]
)
def test_sampling_across_keys_is_in_the_error(name):
    case = next(case for case in CASES if case.name.startswith(name))
    estimates = []
    for salt in range(SALTS):
        sketch = dataclasses.replace(case.statistic, salt=salt).scoped(Scope(keys=5)).sketch()
        for side, (ids, amounts) in enumerate(case.streams):
            sketch.update(ids, amounts, side)
        estimates.append(sketch.release())
    assert_honest(Measured.of(estimates, case.truth))


@pytest.mark.parametrize("deletions", [False, True])
def test_overlap_of_two_sketches(deletions):
    statistic = pp.DistinctCount(epsilon=3, expected=3000, deletions=deletions)
    parts = np.arange(3000), np.arange(2000, 5000)
    estimates = [pp.overlap(*(filled(statistic, [(ids, None)], salt) for ids in parts)) for salt in range(SALTS)]
    measured = Measured.of(estimates, 1000)
    if deletions:  # Its error bar is an upper bound.
        assert measured.stated / 2.5 < measured.rmse < measured.stated
        assert abs(measured.bias) < measured.rmse / 4
    else:
        assert_honest(measured)
    assert estimates[0].guarantee.state_epsilon == 2 * statistic.guarantee.state_epsilon


@pytest.mark.parametrize("deletions", [False, True])
def test_renoised_sketches_stay_honest(deletions):
    statistic, estimates = pp.DistinctCount(epsilon=2, expected=3000, deletions=deletions), []
    for salt in range(SALTS):
        sketch = filled(statistic, [(np.arange(2000), None)], salt)
        sketch.renoise(2.0)
        sketch.update(np.arange(1000, 3000))
        estimates.append(sketch.release())
    assert_honest(Measured.of(estimates, 3000))
    assert estimates[0].guarantee.epsilon == 4


@pytest.mark.parametrize("deletions", [False, True])
def test_a_thousand_times_expected_works_and_far_more_is_saturated(deletions):
    statistic, ids = pp.DistinctCount(epsilon=1, expected=20, deletions=deletions), np.arange(1_500_000)
    within, past = (filled(statistic, [(some, None)], 0).release() for some in (ids[:20_000], ids))
    assert not within.saturated
    assert within.low < 20_000 < within.high < 200_000
    assert past.saturated
    assert past.low < ids.size
    assert "saturated" in str(past)


@pytest.mark.parametrize(
    ("statistic", "amount"),
    [
        (pp.HeavyHitterCount(epsilon=4, k=200, total=2000), 50),
        (pp.HeavyHitterCount(epsilon=8, k=200, total=(2000, 4000), neighbors="replace"), 50),
        (pp.HeavyHitterCount(epsilon=4, k=2, total=20, contribution=50), 50),
    ],
)
def test_heavy_hitters_are_saturated_when_the_total_is_far_too_low(statistic, amount):
    assert filled(statistic, [(np.arange(5000), np.full(5000, amount))], 0).release().saturated
