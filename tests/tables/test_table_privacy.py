"""Exact checks of what a table's release rests on. Each also meets a broken mechanism."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld

import panpriv_beam as pp
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.table_rows import bound_of
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.privacy import noise
from panpriv_beam.tables import measures, table
from panpriv_beam.tables.noises import Noise

SEALED = {"epsilon": 1, "pan_private": False}
TABLES = {
    "distinct": pp.DistinctCount(**SEALED),
    "deletions": pp.DistinctCount(**SEALED, deletions=True),
    "sum": pp.CroppedSum(**SEALED, cap=3),
    "second moment": pp.CroppedSecondMoment(**SEALED, cap=3),
    "dot product": pp.CroppedDotProduct(**SEALED, cap=3),
    "soft": pp.SoftCroppedMoment(**SEALED, p=1.5, scale=2),
    "histogram": pp.FrequencyHistogram(**SEALED, up_to=3),
    "heavy": pp.HeavyHitterCount(**SEALED, threshold=3),
    "heavy of k": pp.HeavyHitterCount(**SEALED, k=10**6, total=10**6),
    "summary": pp.Summary(1, (-2, 20), quantiles=[0.5]),
    "sum alone": pp.Summary(1, (-7, 3), metrics=["sum"]),
}


def exact_sums(plan, events):
    mechanism, parts = plan.statistics["it"].table_mechanism, []
    for user, key, amount, side in events:
        rows, counted = mechanism.rows_of(Events(Ids(pa.array([user])), np.array([amount]), np.array([key]), side), 0)
        parts.append(rows if counted is None else rows.take(counted))
    sums = mechanism.sums_of(table.compact(parts, bound_of(plan)))
    return Counter(
        dict(zip(zip(sums.ids.tolist(), sums.keys.tolist(), strict=True), sums.totals[0].tolist(), strict=True))
    )


def worst_loss(statistic, most):
    """Epsilon for Laplace noise, or the share of ρ for Gaussian, that one ID's events can cost."""
    plan = Plan({"it": statistic}, tuple("abcd"), keys_per_id=most)
    mechanism, random = plan.statistics["it"].table_mechanism, np.random.default_rng(0)
    edges, others, worst = (
        np.cumsum([block.size for block in mechanism.measure.blocks]),
        [(0, 1, 2, 0), (9, 1, 5, 1)],
        0,
    )
    before = exact_sums(plan, others)
    amounts = [-(2**62), -7, -1, 0, 1, 2, 3, 20, 2**62]
    steady = [[(5, key, amount, side) for key in range(4) for side in (0, 1)] for amount in amounts]
    mixed = [[(5, random.integers(4), random.choice(amounts), random.integers(2)) for _ in range(6)] for _ in range(20)]
    for events in steady + mixed:
        after, loss = exact_sums(plan, others + events), 0
        for place in {*before, *after}:
            block = min(int(np.searchsorted(edges, place[0], "right")), len(edges) - 1)
            added, change = mechanism.noises.by_block[block], abs(after[place] - before[place])
            nodes = mechanism.measure.blocks[block].sensitivity if place[0] >= edges[-1] else 1  # One on each level.
            cost = Fraction(change**2, 2) / Fraction(mechanism.rho) if mechanism.rho else change
            loss += nodes * cost * Fraction(noise.SCALE_UNIT, added.spread)
        worst = max(worst, loss)
    return worst


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(("most", "delta"), [(1, 0), (3, 0), (4, 0.05)])
def test_one_id_costs_at_most_the_budget_and_can_cost_nearly_all(name, most, delta):
    statistic = type(TABLES[name])(**TABLES[name].settings | {"delta": delta})
    assert 0.98 < worst_loss(statistic, most) <= 1


def test_that_fails_if_keys_are_not_bounded_or_totals_not_clamped(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(table, "bounded", lambda rows, _: rows)
        assert worst_loss(TABLES["distinct"], 1) > 3
    monkeypatch.setattr(measures.Sum, "terms", lambda _, totals: [(0, totals[0].clip(0, 99))])
    assert worst_loss(TABLES["sum"], 1) > 3


def chance_of_keeping(draw, variance, monkeypatch):
    """The exponent of the coins that a Laplace draw must pass."""
    exponents = []
    monkeypatch.setattr(
        noise,
        "laplace",
        lambda scale, _: exponents.append(Fraction(abs(draw) * noise.SCALE_UNIT, scale)) or np.array([draw]),
    )
    monkeypatch.setattr(noise, "_one_exp_coin", lambda top, bottom: exponents.append(Fraction(top, bottom)) or True)
    assert noise.gaussian(variance, 1) == [draw]
    return sum(exponents)


@pytest.mark.parametrize("variance", [300, 1024, 21_000, 10**13])
def test_the_gaussian_sampler_has_exactly_the_right_probabilities(variance, monkeypatch):
    def excess(draw, meant):
        return chance_of_keeping(draw, variance, monkeypatch) - Fraction(draw**2 * noise.SCALE_UNIT, 2 * meant)

    assert len({excess(draw, variance) for draw in range(-30, 31)}) == 1
    assert len({excess(draw, variance + 1) for draw in range(-30, 31)}) > 1


def test_its_draws_follow_its_tail():
    added = Noise(True, 5000)
    draws = added.draw(20_000)
    assert all(abs((draws >= least).mean() - added.tail(least)) < 0.012 for least in range(-6, 7))
    assert any(abs((draws >= least).mean() - Noise(True, 7000).tail(least)) > 0.012 for least in range(-6, 7))


def chance_of_own_key(mechanism, threshold):
    added = mechanism.noises.by_block[0]
    spread = added.spread / noise.SCALE_UNIT
    weights = {
        z: math.exp(-z * z / (2 * spread) if added.is_gaussian else -abs(z) / spread) for z in range(-9000, 9000)
    }
    return (
        mechanism.needs.keys_per_id
        * math.fsum(w for z, w in weights.items() if 1 + z >= threshold)
        / math.fsum(weights.values())
    )


@pytest.mark.parametrize(("most", "epsilon"), list(itertools.product([1, 3, 10], [0.3, 1, 8])))
def test_one_ids_own_keys_appear_with_a_chance_of_delta_at_most(most, epsilon):
    plan = Plan(
        {"it": pp.DistinctCount(epsilon=epsilon, delta=1e-6, pan_private=False)}, keys_per_id=most, finds_keys=True
    )
    mechanism = plan.statistics["it"].table_mechanism
    assert chance_of_own_key(mechanism, mechanism.noises.threshold) <= mechanism.keys_delta
    assert chance_of_own_key(mechanism, mechanism.noises.threshold - 1) > mechanism.keys_delta
    if mechanism.rho:
        sigma = math.sqrt(mechanism.noises.by_block[0].variance)
        loss = pld.from_discrete_gaussian_mechanism(sigma, value_discretization_interval=1e-3).self_compose(most)
        assert loss.get_epsilon_for_delta(1e-6 - mechanism.keys_delta) <= epsilon


def job_with(statistic, **settings):
    return {
        "fields": {"id": "user", "key": "page"},
        "secret": "${PANPRIV_SECRET}",
        "statistics": {"it": statistic},
    } | settings


FINDING = job_with({"type": "distinct_count", "epsilon": 1, "delta": 1e-6, "pan_private": False}, keys_per_id=3)


def test_the_audit_passes_sound_tables():
    assert pp.audit(FINDING)["statistics"]["it"]["key_finding"]["passed"]
    for statistic in ({"type": "summary", "bounds": [-5, 5]}, {"type": "cropped_dot_product", "cap": 4}):
        assert pp.audit(job_with(statistic | SEALED, keys=["a", "b"], keys_per_id=2))["passed"]


@pytest.mark.parametrize(
    ("shard_key", "name", "broken", "attack"),
    [
        (Noise, "threshold", lambda self, _: 12, "key_finding"),
        (Noise, "draw", lambda self, size: noise.laplace(1500, size), "release_noise"),
        (Noise, "draw", lambda self, size: np.zeros(size, int), "state_then_release"),
    ],
)
def test_the_audit_fails_broken_ones(shard_key, name, broken, attack, monkeypatch):
    monkeypatch.setattr(shard_key, name, broken)
    assert not pp.audit(FINDING)["statistics"]["it"][attack]["passed"]
