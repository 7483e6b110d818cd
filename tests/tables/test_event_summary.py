"""Statistics of events: their exact sensitivity, their merge laws, and their errors and intervals."""

import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.sketches.scope import Scope
from panpriv_beam.tables import event_summary, moments, packing, table
from panpriv_beam.tables.quantiles import BRANCHES, height_for
from panpriv_beam.tables.table import Bound, Table, compact

ALL = ["ids", "count", "sum", "mean", "variance"]
SHAPES = [["count"], ["ids"], ["sum"], ["ids", "sum"], ["mean"], ["count", "sum"], ["variance"], ALL]
LISTED = np.arange(4, dtype=np.uint64)
amounts = st.floats(-1e300, 1e300) | st.floats(-10, 60) | st.sampled_from([-7.5, 0, 49.99])
events = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), amounts), max_size=40)


def mechanism_of(metrics, epsilon=1.0):
    statistic = pp.EventSummary(epsilon, 3, (-7.5, 49.99), metrics, [0.5]).scoped(Scope(keys_per_id=2))
    return statistic.table_mechanism


def rows_of(mechanism, some):
    ids, keys, values = (np.array([event[at] for event in some], kind) for at, kind in enumerate((int, int, float)))
    return mechanism.rows_of(Events(Ids(pa.array(ids, pa.int64())), values, keys), 0)[0]


def whole(*parts):
    return compact(parts, Bound(2, LISTED))


def by_block(mechanism, rows):
    """Every sum that gets noise, as a dict for each block. The last has each node of the tree."""
    sums, measure = mechanism.sums_of(rows), mechanism.measure
    edges, blocks = np.cumsum([block.size for block in measure.blocks]), [{} for _ in measure.blocks]
    for which, key, value in zip(sums.ids.tolist(), sums.keys.tolist(), sums.totals[0].tolist(), strict=True):
        if which < measure.width:
            blocks[int(edges.searchsorted(which, "right"))][key, which] = value
        for level in range(height_for(measure._scale.last_leaf)) if which >= measure.width else ():
            node = key, level, (which - measure.width) // BRANCHES**level
            blocks[-1][node] = blocks[-1].get(node, 0) + value
    return blocks


def moved_by(mechanism, others, own):
    """For each block: how far one ID moves it in total and in squared length, as shares of what its noise allows."""
    others, own = rows_of(mechanism, others), rows_of(mechanism, [(9, *event[1:]) for event in own])
    shares = []
    for before, after, stated in zip(
        by_block(mechanism, whole(others)), by_block(mechanism, whole(others, own)), mechanism.described(2), strict=True
    ):
        changes = [abs(after.get(each, 0) - before.get(each, 0)) for each in before | after]
        shares.append((sum(changes) / stated["l1_sensitivity"], math.hypot(*changes) / stated["l2_sensitivity"]))
    return np.array(shares)


@given(events, events, st.sampled_from(SHAPES), st.sampled_from([1e-3, 1, 1e9]))
def test_one_id_moves_no_block_further_than_its_noise_allows(others, own, metrics, epsilon):
    assert moved_by(mechanism_of(metrics, epsilon), others, own).max() <= 1 + 1e-12


HEAVY = [(9, key, 1e9) for key in range(4)] * 10


@pytest.mark.parametrize("metrics", SHAPES)
def test_a_heavy_id_moves_every_block_just_that_far(metrics):
    assert moved_by(mechanism_of(metrics), [], HEAVY) == pytest.approx(1)


@pytest.mark.parametrize("fault", ["no weight", "every sample", "every key", "loose parts"])
def test_that_finds_a_broken_mechanism(monkeypatch, fault):
    mechanism = mechanism_of(ALL)
    if fault == "no weight":
        mechanism.measure._most = 4
    elif fault == "every sample":
        mechanism.measure.most_samples = 4
    elif fault == "every key":
        monkeypatch.setattr(table, "bounded", lambda rows, _: rows)
    else:
        monkeypatch.setattr(event_summary, "parts_of", lambda whole, first, second: [second, first, whole - first])
    assert moved_by(mechanism, [], HEAVY).max() > 1.2


@given(st.integers(0, 2**40), *[st.integers(-(2**50), 2**50)] * 2)
def test_the_parts_of_a_row_add_up_whatever_its_totals(total, first, second):
    parts = np.array(moments.parts_of(*(np.array([each]) for each in (total, first, second))))
    assert parts.min() >= 0 and parts.sum() == total


@given(events, events, events, st.randoms())
def test_tables_merge_in_any_order_and_grouping_and_through_their_bytes(a, b, c, random):
    mechanism = mechanism_of(ALL)
    a, b, c = (rows_of(mechanism, each) for each in (a, b, c))
    shuffled = table.joined([a, b, c])
    shuffled = shuffled.take(np.array(random.sample(range(shuffled.size), shuffled.size), int))
    (stored,) = packing.unpacked(packing.packed([whole(b, a)]))
    results = [whole(shuffled), whole(whole(a, b), c), whole(a, whole(c, b)), whole(stored, Table.empty(4), whole(c))]
    assert len({packing.packed([each]) if each.size else b"" for each in results}) == 1


def skewed(ids, seed=0):
    draw = np.random.default_rng(seed)
    users = np.arange(ids).repeat(np.minimum(draw.zipf(1.8, ids), 300))
    return users, draw.lognormal(4.5 + (users % 3) / 2, 0.9).round(2)


def bounded_truth(users, values, most, high):
    weights, values = np.minimum(1, most / np.bincount(users)[users]) if users.size else values, values.clip(0, high)
    truth = {"ids": np.unique(users).size, "count": weights.sum(), "sum": weights @ values}
    if users.size:
        truth["mean"] = mean = np.average(values, weights=weights)
        truth["variance"] = np.average((values - mean) ** 2, weights=weights)
        truth |= {f"p{at}": np.quantile(values, at / 100, weights=weights, method="inverted_cdf") for at in (50, 95)}
    return truth


def releases(statistic, users, values, times):
    sketch = statistic.sketch()
    sketch.update(users, values)
    mechanism = statistic.table_mechanism
    sums = mechanism.sums_of(sketch.state.rows)
    noisy = (next(mechanism.noised(sums, 1))[1] for _ in range(times))
    return [mechanism.measure.estimate(each, mechanism.noises, statistic.guarantee) for each in noisy]


def least_coverage(statistic, ids, times=400):
    users, values = skewed(ids)
    truth, found = bounded_truth(users, values, 5, 1000), releases(statistic, users, values, times)
    items = truth.keys() & found[0].keys()
    return min(
        np.mean([each[item].low - 1e-9 <= truth[item] <= each[item].high + 1e-9 for each in found]) for item in items
    )


@pytest.mark.parametrize("ids", [0, 1, 50, 1000, 100_000])
@pytest.mark.parametrize(
    "settings",
    [
        {"metrics": ALL, "quantiles": [0.5, 0.95]},
        {"metrics": ["count", "variance"], "delta": 1e-6},
        {},
        {"metrics": ["sum"]},
    ],
    ids=["all", "variance", "default", "sum"],
)
def test_intervals_cover_the_bounded_truth(ids, settings):
    assert (
        least_coverage(pp.EventSummary(1, 5, (0, 1000), **settings), ids, 150 if "quantiles" in settings else 400)
        >= 0.9
    )


def test_they_would_not_if_the_noise_were_understated(monkeypatch):
    fit = moments.Moments.variance.fget
    narrow = property(lambda self: fit(self)._replace(high=fit(self).value + fit(self).stderr / 2))
    monkeypatch.setattr(moments.Moments, "variance", narrow)
    assert least_coverage(pp.EventSummary(1, 5, (0, 1000), ["variance"]), 100_000) < 0.85


def test_errors_are_as_stated_and_below_those_of_a_budget_split_in_three():
    """That split gives the count, the centred sum and the centred sum of squares a third each."""
    users, values = skewed(100_000)
    truth = bounded_truth(users, values, 5, 1000)
    found = releases(pp.EventSummary(1, 5, (0, 1000), ALL[1:]), users, values, 500)
    errors = {item: math.sqrt(np.mean([(each[item].value - truth[item]) ** 2 for each in found])) for item in ALL[1:]}
    assert errors == pytest.approx({item: found[0][item].stderr for item in errors}, rel=0.15)
    third = math.sqrt(2) * 3 * 5
    assert errors["count"] < third and errors["sum"] < 500 * third and errors["mean"] < 500 * third / truth["count"]


def test_quantiles_are_within_one_percent_in_rank():
    users, values = skewed(100_000)
    weights = np.minimum(1, 5 / np.bincount(users)[users])
    for found in releases(pp.EventSummary(1, 5, (0, 1000), quantiles=[0.1, 0.5, 0.95]), users, values, 30):
        for rank in (10, 50, 95):
            assert np.average(values <= found[f"p{rank}"].value, weights=weights) == pytest.approx(rank / 100, abs=0.01)


@pytest.mark.parametrize("bounds", [(0, 1), (-3, 5), (0, 10**9)])
def test_the_variance_of_totals(bounds):
    totals = np.random.default_rng(1).integers(bounds[0], bounds[1] + 1, 5000)
    (exact,) = releases(pp.Summary(1e9, bounds, ["ids", "sum", "variance"]), np.arange(5000), totals, 1)
    assert [each.value for each in exact.values()] == pytest.approx([5000, totals.sum(), totals.var()], rel=1e-5)
    found = releases(pp.Summary(1, bounds, ["variance"]), np.arange(5000), totals, 300)
    assert np.mean([each["variance"].low <= totals.var() <= each["variance"].high for each in found]) >= 0.9


def test_saved_sketches_merge_as_one(secret):
    statistic = pp.EventSummary(1e9, 3, (0, 9.99), ALL, [0.5])
    first, second = statistic.sketch(), statistic.sketch()
    first.update(["ann", "bo"], [1.5, 2.25])
    second.update(["ann", "cy"], [0.75, 50])
    merged = pp.load(first.to_bytes(secret), secret)
    merged.merge(pp.load(second.to_bytes(secret), secret))
    values = [1.5, 2.25, 0.75, 9.99]
    expected = [3, 4, sum(values), np.mean(values), np.var(values)]
    assert [merged.release()[item].value for item in ALL] == pytest.approx(expected, rel=1e-6)
    assert (
        pp.load(merged.to_bytes(secret), secret).release()["p50"].value == merged.release()["p50"].value in (1.5, 2.25)
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"events_per_id": 0}, "events_per_id"),
        ({"metrics": ["mean"]}, "mean needs bounds"),
        ({"quantiles": [0.5]}, "p50 needs bounds"),
        ({"bounds": [5, 5]}, "above the low end"),
        ({"bounds": [0, math.inf]}, "Each of bounds"),
        ({"bounds": [0, 1], "metrics": ["median"]}, "For a median"),
        ({"pan_private": True}, "has no noise"),
    ],
)
def test_wrong_settings_are_refused(settings, cause):
    with pytest.raises(pp.PanprivError, match=cause):
        pp.EventSummary(**{"epsilon": 1, "events_per_id": 2} | settings)


@pytest.mark.parametrize("values", [None, [math.nan], ["1"], [None], [10**400]])
def test_an_event_needs_a_finite_amount(values):
    with pytest.raises(pp.PanprivError, match="amount"):
        pp.EventSummary(1, 2, (0, 1)).sketch().update(["ann"], values)
