"""With no noise in the state, every statistic is a true CombineFn."""

import dataclasses
import pickle

import apache_beam as beam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panpriv_beam as pp
from benchmarks.cases import Measured, cases, measure
from panpriv_beam.sketches import byte_format
from tests.catalogue import NOISELESS, STATISTICS, fed
from tests.pipelines import assert_near, collect, seconds

USERS = pp.DistinctCount(epsilon=1, expected=2000, pan_private=False)
updates = st.tuples(st.integers(0, 40), st.integers(1, 400), st.integers(0, 1), st.integers(0, 199))


def cells(accumulator):
    """Or its rows, if it is a table."""
    packed = accumulator.state.packed(accumulator.statistic, None)
    return [*map(bytes, packed.before), *map(bytes, packed.after)]


@pytest.mark.parametrize("statistic", NOISELESS.values(), ids=NOISELESS)
@settings(max_examples=4)
@given(st.lists(updates, min_size=60, max_size=300), st.randoms(use_true_random=False))
def test_two_hundred_sealed_accumulators_have_the_cells_of_one(secret, statistic, stream, random):
    fn = pp.SketchFn(statistic, secret=secret)
    coder, whole, parts = (
        fn.get_accumulator_coder(),
        fn.create_accumulator(),
        [fn.create_accumulator() for _ in range(200)],
    )
    for user, amount, side, part in stream:
        element = user, amount, side % statistic.mechanism.sides
        whole, parts[part] = fn.add_input(whole, element), fn.add_input(parts[part], element)
    parts = [coder.decode(coder.encode(part)) for part in parts]
    cut = random.randrange(1, 200)
    assert cells(fn.merge_accumulators([fn.merge_accumulators(parts[cut:]), *parts[:cut][::-1]])) == cells(whole)


def test_that_check_catches_noisy_accumulators():
    fn = pp.SketchFn(STATISTICS["deletions"], noise="each")
    first = fn.create_accumulator()
    before = cells(first)
    assert cells(fn.merge_accumulators([first, fn.create_accumulator()])) != before


def test_waiting_elements_are_never_written_out(secret):
    fn = pp.SketchFn(USERS, secret=secret)
    for write in (fn.get_accumulator_coder().encode, pickle.dumps):
        data = write(fn.add_input(fn.create_accumulator(), "CANARY"))
        assert b"CANARY" not in data and b"distinct_count" not in data and byte_format.MAGIC in data
    assert cells(pickle.loads(data)) == cells(fed(USERS, ["CANARY"]))


def test_eight_workers_have_the_error_of_aggregate(secret):
    def build(pipeline):
        users, fn = pipeline | beam.Create(range(2000)), pp.SketchFn(USERS, secret=secret)
        combined = users | beam.CombineGlobally(fn).with_fanout(3) | fn.rows("bare")
        return (combined, users | pp.Aggregate({"owned": USERS}, secret=secret)) | beam.Flatten()

    rows, _ = collect(build, "--direct_num_workers=8", "--direct_running_mode=multi_threading")
    assert_near(rows, {"bare": 2000, "owned": 2000}, lambda row: row.statistic)
    assert rows[0].stderr == pytest.approx(rows[1].stderr, rel=0.02)
    assert {row.epsilon for row in rows} == {1}


def test_rows_for_each_key_window_and_item(secret):
    fn = pp.SketchFn(pp.Frequencies(epsilon=99, items=["home", "cart"], pan_private=False), secret=secret)
    visits = [beam.window.TimestampedValue((key, "home"), time) for key in (7, "b") for time in (1, 2, 12)]

    def build(pipeline):
        windowed = (
            pipeline | beam.Create(visits) | beam.Map(lambda each: each) | beam.WindowInto(beam.window.FixedWindows(10))
        )
        return windowed | beam.CombinePerKey(fn) | fn.rows()

    totals = {(0, "home"): 2, (10, "home"): 1, (0, "cart"): 0, (10, "cart"): 0}
    truth = {(key, *place): total for key in ("7", "b") for place, total in totals.items()}
    assert_near(collect(build)[0], truth, lambda row: (row.key, seconds(row.window_start), row.item))


def test_thirty_sealed_days_make_a_month(secret):
    statistic, random = dataclasses.replace(USERS, expected=100_000), np.random.default_rng(0)
    days = [np.append(np.arange(day, 100_000, 30), random.integers(100_000, size=9000)) for day in range(30)]
    month, *others = (pp.load(fed(statistic, ids).to_bytes(secret=secret), secret=secret) for ids in days)
    for other in others:
        month.merge(other)
    assert cells(month) == cells(fed(statistic, range(100_000)))
    assert abs(month.release().value - 100_000) < 250 > 4 * month.release().stderr


@pytest.mark.parametrize(
    "case",
    [case for case in cases(2000) if "universe" in case.name or "Hitter" in case.name],
    ids=lambda case: case.name,
)
def test_exact_counters_are_unbiased_and_their_intervals_cover(case):
    measured = measure(dataclasses.replace(case, statistic=dataclasses.replace(case.statistic, pan_private=False)), 150)
    assert measured.rmse < 1.25 * measured.stated + 0.2
    assert measured.coverage > 0.88
    assert "universe" not in case.name or 0.7 * measured.stated < measured.rmse < case.statistic.stderr(case.truth) / 5


def test_a_cap_past_the_largest_score_rounds_with_no_bias():
    statistic = pp.CroppedSum(epsilon=10**6, cap=10**6, universe=3000, pan_private=False)
    measured = Measured.of([fed(statistic, range(3000), 100).release() for _ in range(200)], 300_000)
    assert abs(measured.bias) < measured.stated / 4 < measured.rmse < 1.2 * measured.stated


def test_merged_noise_is_warned_of_with_both_remedies(caplog):
    fn = pp.SketchFn(STATISTICS["frequencies"], noise="each")
    fn.extract_output(fn.merge_accumulators([fn.create_accumulator() for _ in range(2)]))
    assert not caplog.records
    with pytest.warns(UserWarning, match="doubled.*Aggregate.*pan_private=False with a secret"):
        fn.extract_output(fn.merge_accumulators([fn.create_accumulator() for _ in range(9)]))
    assert "doubled" in caplog.text
