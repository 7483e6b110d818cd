"""Tables in jobs and in `Aggregate`."""

import json
from collections import Counter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

import panpriv_beam as pp
from panpriv_beam import limits
from tests.pipelines import collect

RANDOM = np.random.default_rng(1)
EVENTS = [
    {"user": f"CANARY-{user}", "page": f"p{page}", "cents": int(cents), "at": 1_709_251_200 + int(at)}
    for user, page, cents, at in zip(
        RANDOM.integers(0, 900, 3000),
        RANDOM.zipf(1.5, 3000),
        RANDOM.integers(-50, 200, 3000),
        RANDOM.integers(0, 86_400, 3000),
        strict=True,
    )
]
USERS = Counter(page for _, page in {(each["user"], each["page"]) for each in EVENTS})
SHARED = {page: count for page, count in USERS.items() if count > 1}
EXACT = {"type": "distinct_count", "epsilon": 1e6, "delta": 1e-6, "pan_private": False}
JOB = {
    "input": {"path": "log.jsonl"},
    "fields": {"id": "user", "key": "page", "time": "at"},
    "window": {"size": "1d"},
    "keys_per_id": 20,
    "statistics": {"users": EXACT},
}


@pytest.fixture
def log(panpriv):
    Path("log.jsonl").write_text("".join(json.dumps(each) + "\n" for each in EVENTS))


def by_key(rows):
    return {row["key"]: row["value"] for row in rows}


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
@pytest.mark.parametrize("sealed", [{}, {"secret": "${PANPRIV_SECRET}"}])
def test_keys_are_found_in_order_and_a_key_of_one_id_is_not(panpriv, log, secret, options, sealed):
    rows = panpriv.rows(*options, **JOB | sealed)
    assert by_key(rows) == SHARED and [row["key"] for row in rows] == sorted(SHARED)


def test_recorded_keys_stand_and_a_correction_finds_them_anew(panpriv, log):
    job = JOB | {"state_dir": "state", "statistics": {"users": EXACT | {"epsilon": 3}}, "keys_per_id": 2}
    first = panpriv.rows("--until", "2024-03-02", **job)
    assert first and panpriv.rows("--until", "2024-03-02", **job) == first
    Path("log.jsonl").write_text("".join(json.dumps(each | {"page": "new"}) + "\n" for each in EVENTS))
    assert by_key(panpriv.rows("--until", "2024-03-02", "--again", "2024-03-01", **job)).keys() == {"new"}


def test_keys_per_id_is_enforced_and_the_operator_is_told(panpriv, log):
    rows = panpriv.rows(**JOB | {"keys_per_id": 1, "keys": list(USERS)})
    assert sum(by_key(rows).values()) == len({each["user"] for each in EVENTS})
    assert "IDs had more keys than keys_per_id" in panpriv.err


@pytest.mark.parametrize("setting", [{"expected": 900}, {"universe": 900}])
def test_a_sketch_with_keys_per_id_samples_fewer_keys_away(setting):
    events = [{"user": user, "page": page} for user in range(900) for page in "abcd" if user % 3 or page == "a"]
    statistic = pp.CroppedSum(epsilon=1e4, cap=1, pan_private=False, **setting)
    errors = []
    for most in (1, 3):
        aggregate = pp.Aggregate(statistic, "user", key="page", keys=list("abcd"), keys_per_id=most)
        rows = collect(lambda pipeline, aggregate=aggregate: pipeline | beam.Create(events) | aggregate)[0]
        assert all(abs(row.value - (900 if row.key == "a" else 600)) < 4 * row.stderr for row in rows)
        errors.append(rows[0].stderr)
    assert errors[1] < errors[0] / 1.5


def test_saved_tables_are_sealed_and_merge(panpriv, log, secret):
    job = JOB | {"window": {"size": "12h"}, "keys": ["p1", "p2"], "secret": "${PANPRIV_SECRET}"}
    panpriv.rows(**job | {"output": {"path": "out.jsonl", "sketches": "saved"}})
    first, second = (pp.load(path.read_bytes(), secret) for path in Path("saved").glob("users.p1.*"))
    first.merge(second)
    assert first.release().value == USERS["p1"] and first.guarantee.epsilon == 3e6


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"output": {"path": "out.jsonl", "sketches": "saved"}}, "never stored without a seal"),
        ({"input": {"kafka": {"bootstrap_servers": "localhost:1", "topic": "t"}}}, "never stored without a seal"),
        ({"statistics": {"users": EXACT | {"delta": 0}}}, "a delta such as"),
        ({"statistics": {"users": EXACT | {"expected": 9}}}, "leave expected and universe out"),
        ({"statistics": {"users": EXACT | {"pan_private": True}}}, "needs the setting expected"),
    ],
)
def test_refusals(panpriv, log, change, said):
    assert said in panpriv.refusal("run", panpriv.write_job(**JOB | change))


def test_one_process_names_the_runners_that_go_further(panpriv, log, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_ROWS", 500)
    assert "--runner=FlinkRunner" in panpriv.refusal("run", panpriv.write_job(**JOB))


@pytest.mark.parametrize(
    "step", ["aggregation.table_rows.compact", "tables.release.sums_by_key", "parsing.rows.look_rounded"]
)
def test_running_out_of_memory_gets_one_message_and_no_output(panpriv, log, monkeypatch, step):
    monkeypatch.setattr(f"panpriv_beam.{step}", lambda *_: np.empty(2**60, np.uint8))
    assert "Memory ran out" in panpriv.refusal("run", panpriv.write_job(**JOB))
    assert not Path("out.jsonl").exists()


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
def test_the_steps_of_running_totals_count_against_the_limit_on_windows(panpriv, log, options):
    job = JOB | {"keys": [f"p{at}" for at in range(1000)], "window": {"size": "1d", "every": "10s"}}
    assert "keys × windows" in panpriv.refusal("run", panpriv.write_job(**job), *options)
    assert not Path("out.jsonl").exists()


@pytest.mark.parametrize(("every", "is_too_many"), [("10s", True), ("1m", False)])
def test_a_plan_warns_of_a_running_total_with_too_many_steps(panpriv, every, is_too_many):
    job = JOB | {"keys": [f"p{at}" for at in range(1000)], "window": {"size": "1d", "every": every}}
    warnings = pp.plan(panpriv.write_job(**job))["warnings"]
    assert any("keys × windows" in warning for warning in warnings) == is_too_many


def test_evaluate_blames_keys_per_id_for_a_key_that_a_cancelled_one_displaced(panpriv):
    rows = [(user, *row) for user in range(200) for row in (("gone", 1), ("gone", -1), ("kept", 1), ("idle", 0))]
    Path("in.csv").write_text("user,page,change\n" + "".join(f"{user},{page},{by}\n" for user, page, by in rows))
    job = {"fields": {"id": "user", "key": "page", "amount": "change"}, "keys": ["gone", "kept", "idle"]}
    panpriv("evaluate", panpriv.write_job(**job, statistics={"users": EXACT | {"deletions": True}}), "--json")
    found = json.loads(panpriv.out)["statistics"]["users"]
    assert found["noise"] == 0 and found["cause"] == "keys_left_out"


@pytest.mark.parametrize("other", [{"type": "event_summary", "events_per_id": 5}, {"type": "summary"}])
def test_files_that_a_sliding_window_reads_again_are_not_taken_for_changed(panpriv, other):
    statistics = {
        "sum": {"type": "cropped_sum", "epsilon": 1e6, "cap": 100, "pan_private": False},
        "other": other | {"epsilon": 1, "bounds": [0, 100]},
    }
    job = {"input": {"path": "*.csv"}, "fields": {"id": "user", "time": "at", "amount": "cents"}}
    job |= {"window": {"size": "2d", "period": "1d"}, "state_dir": "state", "statistics": statistics}
    for day in range(1, 5):
        Path(f"{day}.csv").write_text(f"user,at,cents\nann,2024-03-0{day}T10:00,{day}\n")
        rows = panpriv.rows("--until", f"2024-03-0{day + 1}", **job)
        assert "have come or changed" not in panpriv.err
    assert [row["value"] for row in rows if row["statistic"] == "sum"] == [3, 5, 7]


def both_kinds(secret):
    statistics = {
        "table": EXACT,
        "spend": pp.Summary(1e9, (-1000, 10**5), metrics=["sum"]),
        "cells": pp.DistinctCount(epsilon=50, expected=2000, deletions=True),
    }
    statistics["table"] = EXACT | {"deletions": True}
    return pp.Aggregate(statistics, "user", amount="cents", time="at", window={"size": "1d"}, secret=secret)


@pytest.mark.parametrize("is_stream", [False, True])
def test_aggregate_runs_both_kinds_of_state_side_by_side(secret, is_stream):
    stream = Stream().add_elements(EVENTS[:1000]).add_elements(EVENTS[1000:]).advance_watermark_to_infinity()
    source, options = (stream, {"runner": "BundleBasedDirectRunner"}) if is_stream else (beam.Create(EVENTS), {})
    rows = collect(lambda pipeline: pipeline | source | both_kinds(secret), *["--streaming"] * is_stream, **options)[0]
    totals, values = Counter(), {row.statistic: row.value for row in rows}
    for each in EVENTS:
        totals[each["user"]] += each["cents"]
    users = sum(map(bool, totals.values()))
    assert values == {"table": users, "spend": sum(totals.values()), "cells": pytest.approx(users, rel=0.15)}


@pytest.mark.parametrize("sealed", [False, True])
def test_sketch_fn_merges_tables_exactly(secret, sealed):
    count = pp.SketchFn(pp.DistinctCount(epsilon=1e6, pan_private=False), secret=secret if sealed else None)
    combine = beam.CombineGlobally(count).with_fanout(5)
    (estimate,) = collect(lambda pipeline: pipeline | beam.Create([each % 700 for each in range(2000)]) | combine)[0]
    assert estimate.value == 700
