"""Streams on the local runner. tests/streaming runs them on Flink."""

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import panpriv_beam as pp
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.transforms import timer_bucket
from tests.pipelines import assert_near, collect, seconds

USERS = pp.DistinctCount(epsilon=8, expected=200)


@pytest.fixture(autouse=True)
def short_tail(monkeypatch):
    monkeypatch.setattr(timer_bucket, "IDLE_TURNS", 3)


def at(time, users):
    return [TimestampedValue(user, time) for user in users]


def run(stream, windows, then=None, lateness=0, **settings):
    def build(pipeline):
        windowed = (
            pipeline | stream.advance_watermark_to_infinity() | beam.WindowInto(windows, allowed_lateness=lateness)
        )
        rows = windowed | pp.Aggregate(USERS, **settings)
        return rows | then if then else rows

    return collect(build, "--streaming", runner="BundleBasedDirectRunner")[0]


def start(row):
    return seconds(row.window_start)


def test_events_count_within_the_lateness_and_are_dropped_after_it(caplog):
    stream = Stream().add_elements(at(1, range(100))).advance_watermark_to(12).add_elements(at(2, range(50, 200)))
    stream = stream.advance_watermark_to(100).add_elements(at(3, range(300, 307)))
    stream = stream.add_elements(at(55, range(5))).add_elements(at(103, range(70)))  # The window at 50 never opened.
    assert_near(run(stream, FixedWindows(10), lateness=5, shards=4), {0: 200, 100: 70}, start)
    assert [record.args for record in caplog.records if record.name == "panpriv"] == [
        ("late_events", 7),
        ("late_events", 5),
    ]


def test_sliding_windows_and_listed_empty_ones():
    stream = Stream().add_elements(at(12, range(100))).advance_watermark_to(25).add_elements(at(13, range(100, 150)))
    rows = run(stream, SlidingWindows(20, 10), start=10, end=40)
    assert_near(rows, {0: 100, 10: 150, 20: 0, 30: 0}, start)


def test_a_stream_needs_windows():
    with pytest.raises(pp.PanprivError, match="never ends"):
        _ = beam.Pipeline("BundleBasedDirectRunner") | Stream() | pp.Aggregate(USERS)


def test_two_aggregates_of_one_stream_both_fire_on_fn_api_runner():
    def build(pipeline):
        events = pipeline | beam.Create(range(100)) | beam.Map(lambda user: TimestampedValue(user, 1))
        windowed = events | beam.WindowInto(FixedWindows(10))
        windowed.is_bounded = False
        return [windowed | name >> pp.Aggregate({name: USERS}) for name in "ab"] | beam.Flatten()

    assert_near(collect(build)[0], {"a": 100, "b": 100}, lambda row: row.statistic)


def test_state_from_other_settings_is_refused():
    plan = Plan({"users": USERS})
    stored = sharding_of(plan).newborn(0, 0).stored()
    with pytest.raises(pp.PanprivError, match="other settings"):
        sharding_of(Plan({"users": pp.DistinctCount(epsilon=8, expected=200, salt=1)})).opened(0, 0, stored)
