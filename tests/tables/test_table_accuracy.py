"""With next to no noise a table is exact, and with noise its intervals cover."""

import pickle

import numpy as np
import pytest

import panpriv_beam as pp
from panpriv_beam.tables import noises
from panpriv_beam.tables.noises import Noise

EXACT = {"epsilon": 1e9, "pan_private": False}
RANDOM = np.random.default_rng(5)
IDS, AMOUNTS = RANDOM.zipf(1.3, 20_000) % 3000, RANDOM.integers(-3, 8, 20_000)
TOTALS = np.bincount(IDS, AMOUNTS).astype(int)


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (pp.DistinctCount(**EXACT, deletions=True), (TOTALS != 0).sum()),
        (pp.CroppedSum(**EXACT, cap=9), np.minimum(abs(TOTALS), 9).sum()),
        (pp.CroppedSecondMoment(**EXACT, cap=9), (np.minimum(abs(TOTALS), 9) ** 2).sum()),
        (pp.SoftCroppedMoment(**EXACT, p=0.5, scale=9), 3 * (1 - np.exp(-np.sqrt(abs(TOTALS) / 9))).sum()),
        (pp.HeavyHitterCount(**EXACT, threshold=10), (TOTALS >= 10).sum()),
        (pp.HeavyHitterCount(**EXACT, k=10**6, total=10**6), (TOTALS >= 1).sum()),
    ],
)
def test_halves_that_were_saved_merge_exactly(statistic, truth, secret):
    halves = [statistic.sketch(), statistic.sketch()]
    for at, half in enumerate(halves):
        half.update(IDS[at::2], AMOUNTS[at::2])
    first, second = (pp.load(half.to_bytes(secret), secret) for half in halves)
    first.merge(second)
    assert first.release().value == pytest.approx(truth, abs=1e-3)
    assert pp.load(first.to_bytes(secret), secret).release() == first.release()


def test_the_histogram_the_product_and_the_overlap():
    histogram, product = pp.FrequencyHistogram(**EXACT, up_to=3).sketch(), pp.CroppedDotProduct(**EXACT, cap=2).sketch()
    histogram.update(IDS, AMOUNTS)
    assert (histogram.release()[2].value, histogram.release().at_least(3).value) == (
        (TOTALS == 2).sum(),
        (TOTALS >= 3).sum(),
    )
    product.update(["a", "b", "b", "b"], side=0)
    product.update(["b", "b", "c"], side=1)
    assert product.release().value == 4
    first, second = (pp.DistinctCount(**EXACT).sketch() for _ in range(2))
    first.update(range(100))
    second.update(range(70, 200))
    assert pp.overlap(first, second).value == 30


def test_a_table_is_not_saved_without_a_secret():
    for save in (pickle.dumps, lambda sketch: sketch.to_bytes()):
        with pytest.raises(pp.PanprivError, match="never stored without a seal"):
            save(pp.DistinctCount(**EXACT).sketch())


@pytest.mark.parametrize("table_first", [True, False])
def test_heavy_hitters_that_meant_cells_are_still_saved_with_no_secret_and_merge_with_those(table_first):
    statistic = pp.HeavyHitterCount(**EXACT, k=200, total=2000)
    old, new = statistic.with_cells().sketch(), statistic.sketch()
    for sketch in (old, new):
        sketch.update(["a", "b", "c"], [5, 5, 20])
    with pytest.warns(UserWarning, match="turned into a sketch"):
        assert pp.load(new.to_bytes()).release().value == pytest.approx(old.copy().release().value)
    first, second = (new, old) if table_first else (old, new)
    with pytest.warns(UserWarning, match="turned into a sketch"):
        first.merge(second)
    assert first.release().value == pytest.approx(3, abs=0.3)


@pytest.mark.filterwarnings("error")
def test_with_a_secret_they_stay_a_table_and_exact(secret):
    sketch = pp.HeavyHitterCount(**EXACT, k=200, total=2000).sketch()
    sketch.update(["a", "b", "c"], [7, 7, 20])
    assert pp.load(sketch.to_bytes(secret), secret).release().value == pytest.approx(1, abs=0.01)


def summary_coverage(count, trials=150, **settings):
    hits = []
    for trial in range(trials):
        totals = np.random.default_rng(trial).lognormal(6, 1.3, count).astype(int) - 300
        sketch = pp.Summary(1, (-200, 9000), quantiles=[0.1, 0.5, 0.99], **settings).sketch()
        sketch.update(np.arange(count), totals)
        clamped = totals.clip(-200, 9000) if count else np.array([4000])
        truths = [count, clamped[:count].sum(), clamped.mean(), *np.quantile(clamped, [0.1, 0.5, 0.99])]
        hits.append(
            [each.low <= truth <= each.high for each, truth in zip(sketch.release().values(), truths, strict=True)]
        )
    return np.mean(hits, axis=0).min()


@pytest.mark.parametrize("count", [0, 1, 50, 3000])
@pytest.mark.parametrize("delta", [0, 0.01])
def test_a_summarys_intervals_cover(count, delta):
    assert summary_coverage(count, delta=delta) >= 0.9


def test_they_do_not_if_the_noise_is_understated(monkeypatch):
    monkeypatch.setattr(Noise, "variance", 1.0)
    assert summary_coverage(3000, trials=30) < 0.5


def test_quantiles_of_many_skewed_totals_are_within_half_a_percent_in_rank():
    totals = RANDOM.lognormal(7, 1.2, 100_000).astype(int)
    sketch = pp.Summary(1, (0, 50_000), quantiles=[0.5, 0.9, 0.99]).sketch()
    sketch.update(np.arange(totals.size), totals)
    assert all(abs((totals <= sketch.release()[f"p{rank}"].value).mean() - rank / 100) < 0.005 for rank in (50, 90, 99))


@pytest.mark.parametrize("added", [Noise.laplace(1, 1.0), Noise.gaussian(10, 0.02)])
def test_a_key_that_was_found_is_covered_whatever_its_true_count(added):
    threshold = added.threshold(1e-6)

    def coverage(truth, fit):
        shown = {value: added.tail(value - truth) - added.tail(value + 1 - truth) for value in range(threshold, 400)}
        return sum(chance for value, chance in shown.items() if fit(value).low <= truth <= fit(value).high) / sum(
            shown.values()
        )

    truths = range(1, 2 * threshold, 3)
    assert min(coverage(truth, lambda value: noises.selected_fit(added, value, threshold)) for truth in truths) > 0.94
    assert min(coverage(truth, added.fit) for truth in truths) < 0.5
