"""Intervals cover at the default salt, with new IDs in each trial, from no IDs to far more than expected."""

import numpy as np
import pytest
from scipy.stats import binom

import panpriv_beam as pp
from benchmarks.coverage import SETTINGS, SUBJECTS, TIMES_EXPECTED, coverage
from panpriv_beam.mechanisms import slope
from panpriv_beam.mechanisms.discovery import Discovery
from panpriv_beam.mechanisms.histogram import Totals
from panpriv_beam.mechanisms.spelling import Spelt
from panpriv_beam.privacy.estimate import Fit


@pytest.mark.parametrize("name", SUBJECTS)
def test_from_empty_to_far_past_expected(name):
    """Each size takes one of the settings. `python -m benchmarks.coverage` has them all, with more trials."""
    first = list(SUBJECTS).index(name)
    covered = tried = 0
    for at, times in enumerate(TIMES_EXPECTED):
        trials = 30 if times <= 100 else 6
        share = coverage(name, int(30 * times), trials, **SETTINGS[(first + at) % len(SETTINGS)])
        if share is not None:
            assert binom.cdf(round(share * trials), trials, 0.9) > 0.002, times
            covered, tried = covered + share * trials, tried + trials
    assert covered >= 0.9 * tried


@pytest.mark.parametrize(
    ("name", "count", "trials", "settings"),
    [
        ("distinct", 100, 1000, {"epsilon": 5, "pan_private": False, "expected": 1000}),
        ("histogram", 0, 100, {"epsilon": 1, "pan_private": False, "expected": 10_000}),
        ("heavy", 30_000, 60, {"epsilon": 1, "expected": 300}),
        ("squares", 300_000, 40, {"epsilon": 1}),
        ("histogram", 300_000, 15, {"epsilon": 1}),
        ("sum_universe", 30, 300, {"epsilon": 5, "pan_private": False, "keys": 20}),
    ],
)
def test_where_intervals_are_hardest(name, count, trials, settings):
    assert coverage(name, count, trials, **settings) >= 0.9


@pytest.mark.parametrize(("name", "epsilon"), [("sum_universe", 12), ("frequencies", 2.8)])
def test_where_the_noise_is_a_few_whole_steps(name, epsilon, monkeypatch):
    def covered():
        return coverage(name, 10, 1000, epsilon=epsilon, pan_private=False)

    assert covered() >= 0.93
    monkeypatch.setattr(Fit, "in_steps_of", lambda self, step: self)
    assert covered() < 0.92


def test_where_a_few_light_ids_are_all_of_the_error(monkeypatch):
    def covered():
        return coverage("heavy_total", 10, 300, epsilon=24)

    assert covered() >= 0.92
    monkeypatch.setattr(slope, "_HIDDEN_LIGHT", 0)
    assert covered() < 0.85


def test_it_fails_if_the_salts_bias_is_left_in(monkeypatch):
    def covered():
        statistic = pp.FrequencyHistogram(epsilon=1, up_to=5, expected=10_000, pan_private=False)
        return np.mean([abs((one := statistic.sketch().release()[1]).value) < 2 * one.stderr for _ in range(20)])

    assert covered() >= 0.9
    monkeypatch.setattr(Totals, "corrected", lambda self, laws, sums: sums)
    assert covered() < 0.5


def test_a_crowded_top_items_gives_no_text_that_nobody_sent(monkeypatch):
    """Its check is cut to four bits, so that misreadings pass it thousands of times as often."""
    statistic = pp.TopItems(epsilon=8, max_length=4).for_audit()
    items, chance = [f"p{item:03}" for item in range(200)], np.random.default_rng(0)
    spelling = Discovery._spelling

    def loosely_checked(self, buckets, symbols):
        homes, expected = spelling(self, Spelt.from_symbols(symbols))
        right = (homes == buckets) & (expected[:, -2] == symbols[:, -2])
        return buckets[right], symbols[right]

    def invented():
        count = 0
        for _ in range(40):
            sketch = statistic.sketch()
            sketch.update(np.array(items)[np.minimum(chance.zipf(1.1, 20_000), 10**6) % 200])
            count += len(sketch.release().keys() - set(items))
        return count

    monkeypatch.setattr(Discovery, "_checked", loosely_checked)
    confirmed = invented()
    monkeypatch.setattr(Discovery, "_confirmed", lambda self, _, found: dict.fromkeys(found, 1.0))
    assert invented() > 10 * max(confirmed, 1)
