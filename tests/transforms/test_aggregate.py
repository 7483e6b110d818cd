import collections
import datetime as dt
import hashlib
import os
import time
import tracemalloc

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.internal import pickler
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue

import panpriv_beam as pp
from panpriv_beam.aggregation import bundle_sums
from panpriv_beam.aggregation.cell_shard import CellShard
from panpriv_beam.aggregation.fields import Fields
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.transforms.route import Route
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import Windows
from tests.catalogue import STATISTICS
from tests.pipelines import assert_near, collect, seconds

USERS = pp.DistinctCount(epsilon=8, expected=500)
Visit = collections.namedtuple("Visit", "user country")


def start_and_key(row):
    return seconds(row.window_start), row.key


def test_every_kind_of_element_counts_alike():
    users, countries = [f"u{i}" for i in range(600)] + [None], ["DE", "FR", "XX"] * 200 + ["DE"]
    table = pa.table({"user": users, "country": countries})
    kinds = {
        "dict": table.to_pylist(),
        "row": [beam.Row(user=user, country=country) for user, country in zip(users[:-1], countries, strict=False)],
        "tuple": list(map(Visit, users, countries)),
        "table": [table],
        "batches": table.to_batches(100),
    }

    def build(pipeline):
        settings = {"key": "country", "keys": ["DE", "FR", "NO"], "one_key_per_id": True}
        inputs = {name: pipeline | name >> beam.Create(elements) for name, elements in kinds.items()}
        outputs = [
            each | f"{name}s" >> pp.Aggregate({name: USERS}, id="user", **settings) for name, each in inputs.items()
        ]
        outputs.append(inputs["dict"] | pp.Aggregate({"callable": USERS}, id=lambda row: row["user"], **settings))
        return outputs | beam.Flatten()

    rows, counters = collect(build)
    truth = {(name, key): 200 * (key != "NO") for name in [*kinds, "callable"] for key in ("DE", "FR", "NO")}
    assert_near(rows, truth, lambda row: (row.statistic, row.key))
    assert (counters["events_without_id"], counters["events_with_unlisted_key"]) == (5, 6 * 200)
    assert " ".join(rows[0]._fields) == "statistic key item window_start window_end value stderr low high epsilon"


@pytest.mark.parametrize("runner", ["FnApiRunner", "BundleBasedDirectRunner"])
@pytest.mark.parametrize("windows", [FixedWindows(10, offset=3), SlidingWindows(25, 10)], ids=["fixed", "sliding"])
def test_rows_and_tables_fall_into_beams_own_windows(windows, runner):
    times = np.arange(900) % 30
    truth = collections.Counter(
        (name, seconds(window.start))
        for name in ("rows", "table")
        for time in times.tolist()
        for window in windows.assign(beam.window.WindowFn.AssignContext(beam.window.Timestamp(time)))
    )

    def build(pipeline):
        stamped = pipeline | beam.Create([TimestampedValue(user, time) for user, time in enumerate(times.tolist())])
        rows = (
            stamped
            | beam.Map(lambda each: each)
            | beam.WindowInto(windows)
            | "a" >> pp.Aggregate({"rows": USERS}, shards=3)
        )
        tables = (
            pipeline
            | "t" >> beam.Create([pa.table({"user": np.arange(900), "at": times})])
            | "w" >> beam.WindowInto(windows)
        )
        both = (rows, tables | "b" >> pp.Aggregate({"table": USERS}, id="user", time="at")) | beam.Flatten()
        # The output is in its windows, and can be grouped there.
        return (
            both
            | beam.WithKeys(0)
            | beam.GroupByKey()
            | beam.Map(lambda pair, w=beam.DoFn.WindowParam: (w, list(pair[1])))
        )

    groups, _ = collect(build, runner=runner)
    assert all(
        (row.window_start, row.window_end) == (window.start, window.end) for window, rows in groups for row in rows
    )
    assert_near(
        [row for _, rows in groups for row in rows], truth, lambda row: (row.statistic, seconds(row.window_start))
    )


def test_every_statistic_in_one_pass_with_windows_keys_and_two_inputs():
    table = pa.table({"user": np.arange(120), "n": np.full(120, 2), "shop": [1, 2] * 60, "at": [5] * 120})
    statistics = STATISTICS | {"shared": pp.CroppedDotProduct(epsilon=16, cap=1, expected=100)}

    def build(pipeline):
        left, right = pipeline | "l" >> beam.Create([table[:80]]), pipeline | "r" >> beam.Create([table[40:]])
        fields = {"id": "user", "amount": "n", "key": "shop", "time": "at"}
        return (left, right) | pp.Aggregate(
            statistics, **fields, keys=[1, 2], window={"size": "10s"}, shards=2, one_key_per_id=True
        )

    rows, _ = collect(build)
    del statistics["top_items"]  # No item is frequent enough to be found.
    assert len(rows) == 2 * sum(len(each.row_items) for each in statistics.values())
    assert {row.statistic: row.epsilon for row in rows} == {name: each.epsilon for name, each in statistics.items()}
    assert_near([row for row in rows if row.statistic == "shared"], {"1": 20, "2": 20})


def test_ids_that_span_keys_are_sampled_and_scaled_up():
    table = pa.table({"user": np.arange(9000) // 3, "shop": np.arange(9000) % 3})
    aggregate = pp.Aggregate(pp.DistinctCount(epsilon=8, expected=3000), id="user", key="shop", keys=range(3))
    rows, _ = collect(lambda p: p | beam.Create([table]) | aggregate)
    assert_near(rows, dict.fromkeys("012", 3000))
    assert all((2 * 3000) ** 0.5 < row.stderr < 150 for row in rows)
    assert "promises" not in str(aggregate.guarantees["distinct_count"])


def test_empty_input_gives_noise_for_every_key_and_listed_window():
    aggregate = pp.Aggregate(USERS, id="u", key="k", keys=["a", "b"], start=5, end=dt.datetime(1970, 1, 1, 0, 0, 30))
    rows, _ = collect(lambda p: p | beam.Create([]) | beam.WindowInto(FixedWindows(10)) | aggregate)
    assert_near(rows, {(start, key): 0 for start in (0, 10, 20) for key in "ab"}, start_and_key)
    assert all(row.value != 0 for row in rows)
    assert "is public" not in str(aggregate.guarantees["distinct_count"])
    assert len(collect(lambda p: p | beam.Create([]) | pp.Aggregate(USERS))[0]) == 1


def test_without_start_and_end_the_guarantee_says_what_is_public():
    aggregate = pp.Aggregate(USERS, id="u", key="k", keys=["a", "b"], one_key_per_id=True)
    _ = beam.Pipeline("FnApiRunner") | beam.Create([]) | beam.WindowInto(FixedWindows(10)) | aggregate
    assert len(aggregate.guarantees["distinct_count"].assumptions) == 4
    assert "holds any event at all is public" in str(aggregate.guarantees["distinct_count"])


def test_one_event_reaches_every_shard_key_whatever_its_id():
    plan = Plan({"users": USERS}, ("a", "b"), timeline=Timeline(Windows.parse("1s")), chosen_shards=3)
    for event in ({"u": 1, "k": "a", "n": 1}, {"u": 2, "k": "unlisted", "n": 1}, {"u": 3, "k": "b", "n": 0}):
        each = bundle_sums.BundleSums(sharding_of(plan), Fields("u", "n", "k", lambda _: 7), 0)
        messages = [*each.add([event], None, None), *each.flush()]
        assert [(message.window, message.shard_key) for message in messages] == [
            (7, shard_key) for shard_key in range(6)
        ]


@pytest.mark.parametrize("name", ["deletions", "sum_expected", "frequencies"])
def test_the_cells_are_the_same_from_one_bundle_or_two_hundred(name):
    plan, table = Plan({name: STATISTICS[name]}), pa.table({"user": np.arange(2000) % 700})
    newborn, results = sharding_of(plan).newborn(0, 0).sketches[0], []
    for bundles in (1, 200):
        shard = CellShard(sharding_of(plan), 0, 0, [newborn.copy()])
        for batch in table.to_batches(2000 // bundles):
            each = bundle_sums.BundleSums(sharding_of(plan), Fields("user", None, None, None), 0)
            for message in [*each.add(batch, None, None), *each.flush()]:
                shard.add(message)
        results.append(shard.sketches[0].to_bytes())
    assert results[0] == results[1] != newborn.to_bytes()


@pytest.mark.parametrize("workers", [1, 200, pytest.param("two processes", marks=pytest.mark.slow)])
def test_the_error_does_not_depend_on_bundles_or_processes(workers, monkeypatch):
    statistic, windows = pp.DistinctCount(epsilon=1, expected=500), 100
    users = np.random.default_rng(0).permutation(500 * windows).astype(np.int32)
    batches = [pa.table({"user": part, "at": part // 500}) for part in np.split(users, 200)]
    options = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"] if workers == "two processes" else []
    if workers == 200:  # Each element is a bundle of its own.

        def process(self, element):
            yield from self._sent(self._sums.add(element, None, None))
            yield from self._sent(self._sums.flush())

        monkeypatch.setattr(Route, "process", process)
    aggregate = pp.Aggregate(statistic, id="user", time="at", window={"size": "1s"})
    rows, _ = collect(lambda p: p | beam.Create(batches) | aggregate | beam.combiners.ToList(), *options)
    errors = np.array([row.value - 500 for row in rows[0]])
    assert errors.size == windows
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(statistic.stderr(500), rel=0.3)
    assert np.mean([row.stderr for row in rows[0]]) == pytest.approx(statistic.stderr(500), rel=0.05)


@pytest.mark.slow
def test_two_worker_processes_draw_different_noise():
    def first_noise(_, fn):
        time.sleep(0.05)
        return os.getpid(), hashlib.sha256(fn.create_accumulator().to_bytes()).digest()

    options = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"]
    drawn, _ = collect(
        lambda p: p | beam.Create(range(8)) | beam.Map(first_noise, pp.SketchFn(STATISTICS["distinct"])), *options
    )
    assert len({process for process, _ in drawn}) == 2
    assert len({digest for _, digest in drawn}) == 8


def test_a_dofn_keeps_nothing_of_a_finished_bundle():
    def after(rows):
        dofn = Route(sharding_of(Plan({"users": USERS})), Fields(None, None, None, None), 0, False)
        dofn.start_bundle()
        for row in rows:
            dofn.process(row)
        assert len(list(dofn.finish_bundle())) == 1
        return pickler.dumps(dofn)

    assert after(["ann"]) == after([f"user {i}" for i in range(777)])


def test_memory_is_bounded_however_large_the_bundle(monkeypatch):
    monkeypatch.setattr(bundle_sums, "HELD_BYTES", 2**21)
    plan = Plan({"users": pp.DistinctCount(epsilon=1, expected=10**6)}, timeline=Timeline(Windows.parse("1s")))
    each, sent = bundle_sums.BundleSums(sharding_of(plan), Fields("user", None, None, "at"), 0), 0
    tracemalloc.start()
    for part in range(60):
        table = pa.table({"user": np.arange(50_000) + part * 50_000, "at": np.arange(50_000) % 10})
        sent += sum(message.events for message in each.add(table, None, None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sent + sum(message.events for message in each.flush()) == 3_000_000
    assert peak < 10 * 2**20  # Keeping every cell would take 24 MB.


def test_too_many_windows_in_the_data_are_refused():
    keys = tuple(map(str, range(50_000)))
    plan = Plan({"users": USERS}, keys, timeline=Timeline(Windows.parse("1s")))
    each = bundle_sums.BundleSums(sharding_of(plan), Fields("at", None, "at", "at"), 0)
    with pytest.raises(pp.PanprivError, match="keys × windows"):
        list(each.add(pa.table({"at": np.arange(10_000)}), None, None))


def test_a_retry_downstream_sees_the_same_release(tmp_path):
    def fail_twice(row, log=tmp_path / "seen"):
        with log.open("a") as file:
            print(row.value, file=file)
        if len(log.read_text().split()) < 3:
            raise OSError("The sink is down.")
        return row

    build = lambda p: p | beam.Create([1]) | pp.Aggregate(USERS) | beam.Map(fail_twice)  # noqa: E731
    (row,), _ = collect(build, "--direct_runner_bundle_repeat=0", runner="BundleBasedDirectRunner")
    assert (tmp_path / "seen").read_text().split() == [str(row.value)] * 3


@pytest.mark.parametrize(
    ("windowing", "cause"),
    [
        ({"windowfn": Sessions(10)}, "Session windows"),
        ({"trigger": trigger.AfterWatermark(early=trigger.AfterCount(1))}, "more than once"),
        ({"trigger": trigger.AfterWatermark(late=trigger.AfterCount(1))}, "more than once"),
        ({"trigger": trigger.Repeatedly(trigger.AfterCount(5))}, "more than once"),
    ],
)
def test_unsafe_windowing_is_refused_when_the_pipeline_is_built(windowing, cause):
    settings = {"windowfn": FixedWindows(10), "accumulation_mode": trigger.AccumulationMode.DISCARDING} | windowing
    with pytest.raises(pp.PanprivError, match=cause):
        _ = beam.Pipeline("FnApiRunner") | beam.Create([1]) | beam.WindowInto(**settings) | pp.Aggregate(USERS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [([], "finish_bundle"), (["--finish_bundle_before_checkpointing", "--unaligned_checkpoint_enabled"], "Unaligned")],
)
def test_flink_checkpoints_that_would_hold_raw_events_are_refused(options, cause):
    pipeline = beam.Pipeline(
        options=PipelineOptions(["--runner=FlinkRunner", "--streaming", "--checkpointing_interval=5", *options])
    )
    with pytest.raises(pp.PanprivError, match=cause):
        _ = pipeline | beam.Create([1]) | pp.Aggregate(USERS)


@pytest.mark.parametrize(
    ("statistics", "settings", "cause"),
    [
        ({}, {}, "statistics"),
        ({"a": {"type": "distinct_count", "epsilon": 1}}, {}, "statistics.a.*expected"),
        (USERS, {"key": "k"}, "keys"),
        (USERS, {"key": "k", "keys": "DE"}, "keys"),
        (USERS, {"key": "k", "keys": range(100_001)}, "100,000 keys"),
        (USERS, {"id": 3}, "id must"),
        (USERS, {"start": 5, "end": 5}, "before end"),
        (USERS, {"shards": 0}, "shards"),
        (USERS, {"time": "t", "window": {"sise": "1d"}}, "Did you mean 'size'"),
        (USERS, {"time": "t", "window": {"size": "1s"}, "start": 0, "end": 10**9}, "keys × windows"),
        (STATISTICS["dot_expected"], {}, "two"),
    ],
)
def test_bad_settings_are_named(statistics, settings, cause):
    with pytest.raises(pp.PanprivError, match=cause):
        _ = beam.Pipeline("FnApiRunner") | beam.Create([1]) | pp.Aggregate(statistics, **settings)


@pytest.mark.parametrize(
    ("row", "cause"), [({"usr": "secret"}, "no field 'user'"), ({"user": "secret", "n": -1}, "deletions")]
)
def test_bad_events_are_explained_without_being_quoted(row, cause):
    with pytest.raises(Exception, match=cause) as error:
        collect(lambda p: p | beam.Create([row]) | pp.Aggregate(USERS, id="user", amount="n"))
    assert "secret" not in str(error.value)
