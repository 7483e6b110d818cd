"""SketchFn(noise="once") gives what one sketch of all the events would."""

import dataclasses
import pickle
import random
import warnings

import apache_beam as beam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panpriv_beam as pp
from benchmarks.cases import Measured, cases
from panpriv_beam.privacy import noise
from panpriv_beam.sketches.exact_sums import ExactSums
from tests.catalogue import STATISTICS
from tests.command_line import ROOT
from tests.pipelines import collect
from tests.samples.write import ACCUMULATED

TABLES = {
    "table": pp.DistinctCount(epsilon=1, pan_private=False, deletions=True),
    "summary": pp.Summary(1, (0, 9), quantiles=[0.5]),
    "exact cells": dataclasses.replace(STATISTICS["sum_universe"], pan_private=False),
}
EVERY = STATISTICS | TABLES


def updates_for(statistic, count=1500):
    chance = random.Random(1)
    return [
        (chance.randrange(300), chance.randint(1, 7), chance.randrange(statistic.counting.sides)) for _ in range(count)
    ]


def through_a_runner(fn, updates, accumulators, fan_out=4):
    """Each accumulator is stored on its way, and they are merged in two rounds."""
    coder = fn.get_accumulator_coder()

    def stored(accumulator):
        return coder.decode(coder.encode(fn.compact(accumulator)))

    parts = [stored(fn.add_inputs(fn.create_accumulator(), updates[at::accumulators])) for at in range(accumulators)]
    partial = [pickle.loads(pickle.dumps(fn.merge_accumulators(parts[at::fan_out]))) for at in range(fan_out)]
    return fn.merge_accumulators(partial)


def with_the_same_draws(monkeypatch, statistic, release):
    monkeypatch.setattr(noise, "_entropy", random.Random(2).randbytes)
    return [(item, estimate.numbers) for item, estimate in statistic.rows(release())]


def differs_from_one_sketch(monkeypatch, secret, statistic, accumulators):
    updates, fn = updates_for(statistic), pp.SketchFn(statistic, secret=secret, noise="once")
    merged = through_a_runner(fn, updates, accumulators)

    def of_one_sketch():
        sketch, sums = statistic.sketch(), ExactSums(statistic)
        for side in range(statistic.counting.sides):
            ids, amounts, _ = zip(*(update for update in updates if update[2] == side), strict=True)
            (sums if statistic.type == "cropped_dot_product" else sketch).update(ids, amounts, side)
        if statistic.type == "cropped_dot_product":  # Its two sides draw in one order only if they are added at once.
            sketch.apply(sums.together())
        return sketch.release()

    combined = with_the_same_draws(monkeypatch, statistic, lambda: fn.extract_output(merged))
    return combined != with_the_same_draws(monkeypatch, statistic, of_one_sketch)


@pytest.mark.parametrize("accumulators", [1, 8, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EVERY)
def test_with_the_same_draws_it_gives_one_sketchs_numbers_and_epsilon(monkeypatch, secret, name, accumulators):
    assert not differs_from_one_sketch(monkeypatch, secret, EVERY[name], accumulators)


def test_that_fails_if_a_merge_loses_a_part(monkeypatch, secret):
    monkeypatch.setattr(ExactSums, "merge", lambda sums, other: setattr(sums, "_parts", other._parts))
    assert all(differs_from_one_sketch(monkeypatch, secret, EVERY[name], 8) for name in ("distinct", "soft", "table"))


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in cases(2000) if not case.all_but_exact], ids=lambda case: case.name)
def test_its_intervals_cover(case):
    estimates = []
    for salt in range(500):
        fn = pp.SketchFn(dataclasses.replace(case.statistic, salt=salt), noise="once")
        parts = [fn.create_accumulator() for _ in range(3)]
        for side, (ids, amounts) in enumerate(case.streams):
            for at, part in enumerate(parts):
                part.update(ids[at::3], None if amounts is None else amounts[at::3], side)
        estimates.append(case.pick(fn.extract_output(fn.merge_accumulators(parts))))
    assert Measured.of(estimates, case.truth).coverage >= 0.9
    assert estimates[0].guarantee.epsilon == case.statistic.epsilon


BUNDLE = st.lists(st.tuples(st.integers(0, 12), st.integers(1, 2**40)), max_size=6)


@pytest.mark.parametrize("name", ["distinct", "deletions", "sum_universe", "heavy_ladder", "top_items", "summary"])
@settings(max_examples=20)
@given(BUNDLE, BUNDLE, BUNDLE)
def test_merging_is_associative_and_commutative_with_an_identity(name, first, second, third):
    fn = pp.SketchFn(EVERY[name], noise="once")

    def of(updates):
        return fn.add_inputs(fn.create_accumulator(), updates)

    def merged(*accumulators):
        return fn.merge_accumulators(accumulators)

    def sums(accumulator):
        return fn.get_accumulator_coder().encode(accumulator)[33:]  # Past the random seed of its padding.

    ways = [
        merged(merged(of(first), of(second)), of(third)),
        merged(of(third), merged(of(second), of([]), of(first))),
        of(first + second + third),
    ]
    assert len(set(map(sums, ways))) == 1


@pytest.mark.parametrize("name", ["distinct", "deletions", "table"])
def test_with_a_secret_no_stored_accumulator_shows_an_id(secret, name):
    def stored(ids, secret):
        fn = pp.SketchFn(EVERY[name], secret=secret, noise="once")
        accumulator = fn.add_inputs(fn.create_accumulator(), ids)
        return fn.get_accumulator_coder().encode(accumulator), pickle.dumps(accumulator)

    def shows_who(secret):
        (trace,) = {stored(["visitor"], None)[0][33:120]}
        return [trace in data for data in stored(["visitor"], secret)]

    assert (shows_who(None), shows_who(secret)) == ([True, True], [False, False])
    assert len({len(stored(ids, secret)[0]) for ids in ([7] * 100, range(100), range(200, 270))}) == 1


def test_an_accumulator_of_other_settings_is_refused(secret):
    once, each = (pp.SketchFn(EVERY["distinct"], noise=kind) for kind in ("once", "each"))
    other = pp.SketchFn(dataclasses.replace(EVERY["distinct"], salt=1), noise="once")
    stored = once.get_accumulator_coder().encode(once.create_accumulator())
    for fn in (each, other):
        with pytest.raises(pp.PanprivError, match="Restore"):
            fn.get_accumulator_coder().decode(stored)
    with pytest.raises(pp.PanprivError, match="Restore"):
        once.merge_accumulators([each.create_accumulator()])


def test_the_guarantee_says_what_protects_an_accumulator(secret):
    sealed, bare = (pp.SketchFn(EVERY["distinct"], secret=each, noise="once") for each in (secret, None))
    assert "Only the seal protects those" in str(sealed.extract_output(sealed.create_accumulator()).guarantee)
    assert "nothing protects those" in str(bare.guarantee)


def test_only_a_noisy_one_with_no_noise_given_warns():
    with pytest.warns(UserWarning, match='noise="once"'):
        pp.SketchFn(EVERY["distinct"])
    with warnings.catch_warnings(action="error"):
        pp.SketchFn(EVERY["distinct"], noise="each"), pp.SketchFn(EVERY["table"])


def test_the_output_can_be_a_noisy_sketch_that_merges_later(secret):
    users = pp.DistinctCount(epsilon=4, expected=2000)
    fn = pp.SketchFn(users, secret=secret, noise="once", output="sketch")
    pairs = [(day, user) for day in range(2) for user in range(1000 * day, 1000 * day + 1500)]
    kept, _ = collect(lambda pipeline: pipeline | beam.Create(pairs) | beam.CombinePerKey(fn))
    first, second = (pp.load(data, secret) for _, data in kept)
    assert first.guarantee.pan_private and np.count_nonzero(first.cells[0]) > 1500
    first.merge(second)
    assert abs(first.release().value - 2500) < 5 * first.release().stderr < 1000
    with pytest.raises(pp.PanprivError, match="never stored without a seal"):
        pp.SketchFn(EVERY["table"], output="sketch")


@pytest.mark.parametrize("name", ACCUMULATED)
def test_a_stored_sample_of_an_accumulator_goes_on(name):
    samples = ROOT / "tests" / "samples" / "format_3"
    fn = pp.SketchFn(ACCUMULATED[name], secret=pp.Secret.from_file(samples / "sample-secret.txt"), noise="once")
    stored = fn.get_accumulator_coder().decode((samples / f"{name}.accumulator").read_bytes())
    assert round(fn.extract_output(fn.add_inputs(stored, ["bo", "di"])).value) == 4
