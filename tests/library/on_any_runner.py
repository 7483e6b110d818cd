"""What a Beam developer does first. It is run here on the runners in this process, and in tests/streaming on Prism."""

import json
from typing import NamedTuple

import apache_beam as beam
import fastavro
import pyarrow.parquet as pq
import pytest
from apache_beam.dataframe.convert import to_dataframe, to_pcollection
from apache_beam.io.gcp.bigquery_tools import RowAsDictJsonCoder
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import panpriv_beam as pp
from panpriv_beam.library import state as library_state
from panpriv_beam.transforms import window_state
from tests.catalogue import STATISTICS
from tests.pipelines import collect, seconds

EXACT = pp.DistinctCount(epsilon=1e6, pan_private=False)
SHARP = pp.DistinctCount(epsilon=60, expected=3000)
MARCH = 1_709_251_200


class Visit(NamedTuple):
    user: str
    country: str
    at: int


beam.coders.registry.register_coder(Visit, beam.coders.RowCoder)


def visits(time, users):
    return [TimestampedValue({"user": user, "country": "DE" if user % 2 else "FR"}, time) for user in users]


def three_windows():
    stream = Stream().add_elements(visits(1, range(10))).advance_watermark_to(15).add_elements(visits(16, range(20)))
    return stream.advance_watermark_to(22).add_elements(visits(23, range(30))).advance_watermark_to_infinity()


def new_pipeline(runner, *options):
    return beam.Pipeline(options=PipelineOptions([*runner, *options]))


class OfStreams:
    @pytest.mark.parametrize("statistic", [EXACT, SHARP], ids=["table", "cells"])
    def test_every_window_reaches_assert_that_and_a_later_grouping(self, runner, secret, statistic):
        by_country = pp.Aggregate(
            statistic, "user", key="country", keys=["DE", "FR"], one_key_per_id=True, secret=secret
        )
        with new_pipeline(runner) as pipeline:
            rows = pipeline | three_windows() | beam.WindowInto(FixedWindows(10)) | by_country
            counts = rows | beam.Map(lambda row: (seconds(row.window_start), round(row.value)))
            assert_that(counts, equal_to([(0, 5), (10, 10), (20, 15)] * 2), label="Rows")
            assert_that(counts | beam.CombinePerKey(sum), equal_to([(0, 10), (10, 20), (20, 30)]), label="Sums")

    def test_sliding_windows_with_lateness_and_running_totals(self, runner, secret):
        totals = pp.Aggregate(EXACT, "user", time="at", window={"size": "30s", "every": "10s"}, secret=secret)
        with new_pipeline(runner) as pipeline:
            stream = pipeline | three_windows()
            windowed = stream | beam.WindowInto(SlidingWindows(20, 10), allowed_lateness=3)
            timed = stream | beam.Map(lambda row, at=beam.DoFn.TimestampParam: row | {"at": seconds(at)})
            for name, rows, expected in [
                (
                    "sliding",
                    windowed | pp.Aggregate(EXACT, "user", secret=secret),
                    [(10, 10), (20, 20), (30, 30), (40, 30)],
                ),
                ("running", timed | totals, [(10, 10), (20, 20), (30, 30)]),
            ]:
                counts = rows | name >> beam.Map(lambda row: (seconds(row.window_end), row.value))
                assert_that(counts, equal_to(expected), label=f"{name}?")

    @pytest.mark.parametrize("statistic", [EXACT, SHARP], ids=["table", "cells"])
    def test_bundles_of_one_event_lose_none(self, runner, secret, statistic):
        stream = Stream()
        for user in range(40):
            stream = stream.advance_watermark_to(user / 2).add_elements(visits(user / 2, [user]))

        def build(pipeline):
            windowed = pipeline | stream.advance_watermark_to_infinity() | beam.WindowInto(FixedWindows(10))
            return windowed | pp.Aggregate(statistic, "user", secret=secret, shards=3)

        rows, _ = collect(build, *runner, "--streaming")
        assert sorted((seconds(row.window_start), round(row.value)) for row in rows) == [(0, 20), (10, 20)]

    def test_a_table_too_large_for_one_value_is_kept_in_parts(self, runner, secret, monkeypatch):
        monkeypatch.setattr(window_state, "_MOST_VALUE_BYTES", 10_000)
        monkeypatch.setattr(window_state, "_LEAST_APPENDED_BYTES", 1)
        written = []
        monkeypatch.setattr(
            window_state, "_put", lambda state, value, put=window_state._put: (written.append(value), put(state, value))
        )

        def build(pipeline):
            return (
                pipeline
                | three_windows()
                | beam.WindowInto(FixedWindows(10))
                | pp.Aggregate(EXACT, "user", secret=secret)
            )

        assert sorted(row.value for row in collect(build, *runner)[0]) == [10, 20, 30]
        assert written and not any(isinstance(value, dict) and value for value in written)

    def test_a_job_in_a_stream_sends_its_rows_again_unchanged(self, runner, secret, tmp_path):
        users = {"type": "distinct_count", "epsilon": 1, "pan_private": False}
        job = {"fields": {"id": "user"}, "window": {"size": "10s"}, "secret": "${PANPRIV_SECRET}"}
        job |= {"statistics": {"exact": users | {"epsilon": 1e6}, "german": users | {"where": {"country": "DE"}}}}
        job["state_dir"] = str(tmp_path)

        def run():
            rows, _ = collect(lambda pipeline: pipeline | three_windows() | pp.Aggregate.from_job(job, "text"), *runner)
            return sorted(map(tuple, rows))

        first = run()
        assert [row[5] for row in first[:3]] == [10, 20, 30] and len(first) == 6
        assert run() == first


class OfBatches:
    def test_noise_once_survives_many_accumulators_and_fan_out(self, runner, secret):
        def build(pipeline):
            ids = pipeline | beam.Create(range(150)) | beam.Reshuffle()
            outputs = [
                ids | name >> beam.CombineGlobally(pp.SketchFn(each, secret=secret, noise="once")).with_fanout(8)
                for name, each in STATISTICS.items()
                if name in ("distinct", "sum_universe", "histogram", "heavy_total")
            ]
            return outputs | beam.Flatten()

        outputs, _ = collect(build, *runner)
        estimates = [next(iter(each.values())) if isinstance(each, dict) else each for each in outputs]
        assert sorted(each.guarantee.epsilon for each in estimates) == [1, 1, 1, 2]

    def test_work_that_is_done_twice_publishes_one_value(self, runner, tmp_path):
        """As when Dataflow runs a backup of a slow bundle: two copies release one window, each with its own noise."""
        users = pp.DistinctCount(epsilon=1, expected=1000)

        def build(pipeline):
            ids = pipeline | beam.Create(range(1000))
            first = ids | pp.Aggregate(users, state_dir=tmp_path)
            library_state._FOLDERS_IN_USE.clear()
            return [first, ids | pp.Aggregate(users, state_dir=tmp_path)] | beam.Flatten()

        first, second = collect(build, *runner)[0]
        assert first == second and abs(first.value - 1000) < 5 * first.stderr

    def test_every_sink_takes_times_as_text(self, runner, tmp_path):
        events = [Visit(f"u{user}", "DE", MARCH + user) for user in range(50)]
        with new_pipeline(runner) as pipeline:
            aggregate = pp.Aggregate(EXACT, "user", time="at", window={"size": "1d"}, times="text")
            rows = pipeline | beam.Create(events) | aggregate
            _ = rows | beam.io.WriteToParquet(str(tmp_path / "parquet"), num_shards=1)
            _ = rows | beam.io.WriteToAvro(str(tmp_path / "avro"), num_shards=1)
            _ = rows | beam.io.WriteToJson(str(tmp_path / "json"), orient="records", lines=True, num_shards=1)
        (parquet,), (avro,), (text,) = (list(tmp_path.glob(f"{kind}-*")) for kind in ("parquet", "avro", "json"))
        with avro.open("rb") as file:
            written = [*pq.read_table(parquet).to_pylist(), *fastavro.reader(file), json.loads(text.read_text())]
        assert [(row["window_start"], row["value"]) for row in written] == [("2024-03-01T00:00:00Z", 50)] * 3
        assert json.loads(RowAsDictJsonCoder().encode(written[0]))["window_end"] == "2024-03-02T00:00:00Z"

    def test_types_hold_at_run_time(self, runner, secret):
        job = {"fields": {"id": "user"}, "statistics": {"job": EXACT.settings | {"type": "distinct_count"}}}
        count = pp.SketchFn(SHARP, secret=secret, noise="once")
        with new_pipeline(runner, "--runtime_type_check") as pipeline:
            events = pipeline | beam.Create([Visit(f"u{user}", "DE", MARCH) for user in range(20)])
            parts = [
                events
                | pp.Aggregate(
                    {"table": EXACT, "cells": SHARP}, "user", time="at", window={"size": "1d"}, secret=secret
                ),
                events | pp.Aggregate.from_job(job),
                events | beam.Map(lambda visit: visit.user) | beam.CombineGlobally(count) | count.rows(),
            ]
            assert_that(parts | beam.Flatten() | beam.Map(lambda row: round(row.value)), equal_to([20] * 4))

    @pytest.mark.parametrize("times", ["timestamp", "text"])
    def test_a_deferred_data_frame_goes_in_and_comes_out(self, runner, times):
        with new_pipeline(runner) as pipeline:
            events = pipeline | beam.Create([Visit(f"u{user % 7}", "DE", MARCH) for user in range(20)])
            frame = to_dataframe(events)
            rows = frame | pp.Aggregate(EXACT, "user", time="at", window={"size": "1d"}, times=times)
            assert_that(to_pcollection(rows) | beam.Map(lambda row: row.value), equal_to([7]))
