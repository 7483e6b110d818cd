"""A job gives the same rows through the command and through `Aggregate.from_job`, and `state_dir` holds in both."""

import datetime as dt
import json
import random
import warnings
from pathlib import Path

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

import panpriv_beam as pp
from tests.library.on_any_runner import EXACT, MARCH
from tests.pipelines import collect, seconds

DAY = 86_400
TABLE = {"epsilon": 1e7, "pan_private": False}
USERS = {"type": "distinct_count"} | TABLE
JOB = {
    "fields": {"id": "user", "time": "at"},
    "window": {"size": "1d"},
    "secret": "${PANPRIV_SECRET}",
    "derive": {"euros": "cents / 100", "section": "coalesce(nullif(split_part(page, '/', 2), ''), 'home')"},
    "statistics": {
        "orders": {
            "type": "event_summary",
            "events_per_id": 20,
            "bounds": [0, 5.5],
            "quantiles": [0.5],
            "metrics": ["count"],
        }
        | {"fields": {"amount": "euros", "key": "section"}, "keys": ["home"], "filter": "bought or cents < 9"}
        | TABLE
        | {"epsilon": 1e9},
        "users": USERS,
        "buyers": USERS | {"where": {"bought": True}},
        "by_page": USERS | {"fields": {"key": "page"}, "keys": ["/", "/cart"], "keys_per_id": 2},
        "two_days": USERS | {"window": {"size": "2d", "period": "1d"}},
        "so_far": USERS | {"window": {"every": "12h"}},
        "cents": {"type": "cropped_sum", "cap": 900, "fields": {"amount": "cents"}} | TABLE,
    },
}


def log(days=range(3), seed=1):
    chance = random.Random(seed)
    return [
        {
            "user": chance.choice([None, " 7", 7, *range(40)]),
            "at": MARCH + day * DAY + 1728 * number,
            "page": chance.choice(["/", "/cart", "/x"]),
            "bought": chance.random() < 0.3,
            "cents": chance.choice([None, 5, 700]),
        }
        for day in days
        for number in range(50)
    ]


def as_text(events):
    return [event | {"user": None if event["user"] is None else str(event["user"])} for event in events]


FORMS = {
    "dicts": lambda events: events,
    "lines of JSON": lambda events: list(map(json.dumps, events)),
    "rows with timestamps": lambda events: [
        beam.Row(**each | {"at": Timestamp(each["at"])}) for each in as_text(events)
    ],
    "datetimes": lambda events: [each | {"at": dt.datetime.fromtimestamp(each["at"], dt.UTC)} for each in events],
    "tables": lambda events: pa.Table.from_pylist(as_text(events)).to_batches(40),
    "a frame": lambda events: [pd.DataFrame(as_text(events))],
}


def in_order(rows):
    return sorted(rows, key=json.dumps)


def on_beam(job, elements):
    def build(pipeline):
        return pipeline | beam.Impulse() | beam.FlatMap(lambda _: elements) | pp.Aggregate.from_job(job, times="text")

    return in_order(row._asdict() for row in collect(build)[0])


def by_command(panpriv, job, events):
    Path("in.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    return in_order(panpriv.rows(**job, input={"path": "in.jsonl"}))


@pytest.mark.parametrize("form", FORMS)
def test_in_batch_the_rows_are_the_commands(panpriv, secret, form):
    expected = by_command(panpriv, JOB, log())
    assert len(expected) == 31
    assert on_beam("job.yaml", FORMS[form](log())) == expected


@pytest.mark.parametrize("form", ["dicts", "lines of JSON"])
def test_in_a_stream_they_are_too(panpriv, secret, form):
    events, stream = log(), Stream()
    for first in range(0, len(events), 25):
        now = events[first]["at"]
        elements = [
            TimestampedValue(each, now) for each in FORMS[form]([*events[first : first + 25], {"user": 1, "at": "?"}])
        ]
        stream = stream.advance_watermark_to(now).add_elements(elements)
    rows, counters = collect(
        lambda pipeline: pipeline | stream.advance_watermark_to_infinity() | pp.Aggregate.from_job(JOB, "text"),
        runner="DirectRunner",
    )
    assert in_order(row._asdict() for row in rows) == by_command(panpriv, JOB, events)
    assert counters["skipped_bad_time"] > 0  # This runner keeps only some bundles' counts.


NOISY = JOB | {"state_dir": "state", "budget": {"epsilon": 3, "per": "3d"}}
NOISY["statistics"] = {
    "table": {"type": "distinct_count", "pan_private": False},
    "cells": {"type": "distinct_count", "expected": 50},
}


def test_a_second_run_sends_the_rows_unchanged_and_the_command_shares_the_record(panpriv, secret):
    first = on_beam(NOISY, log())
    assert len(first) == 6
    assert on_beam(NOISY, log(seed=2)) == first
    assert by_command(panpriv, NOISY, log()) == first
    later = on_beam(NOISY, log(range(2, 4)))
    assert len(later) == 4 and len([row for row in later if row in first]) == 2


def test_the_ledger_holds_a_budget_from_run_to_run(panpriv, secret):
    def run(name):
        statistics = {name: {"type": "distinct_count", "pan_private": False}}
        settings = {"time": "at", "window": {"size": "1d"}, "budget": {"epsilon": 3, "per": "3d"}, "state_dir": "state"}
        return collect(
            lambda pipeline: pipeline | beam.Create(as_text(log())) | pp.Aggregate(statistics, "user", **settings)
        )[0]

    assert sorted(run("users")) == sorted(run("users"))
    assert run("the same again") == []
    assert [path.name for path in Path("state/published").iterdir()] == ["users"]


@pytest.mark.parametrize("windows", [FixedWindows(2 * DAY), SlidingWindows(2 * DAY, DAY)], ids=["fixed", "sliding"])
def test_with_a_state_dir_part_of_a_beam_window_is_not_released(panpriv, caplog, windows):
    first = MARCH - MARCH % (2 * DAY)

    def run(days):
        def build(pipeline):
            stamped = pipeline | beam.Create(days) | beam.Map(lambda day: TimestampedValue(day, first + day * DAY + 5))
            return stamped | beam.WindowInto(windows) | pp.Aggregate(EXACT, state_dir="state")

        return {(seconds(row.window_start) - first) // DAY: row.value for row in collect(build)[0]}

    is_sliding = isinstance(windows, SlidingWindows)
    assert run([0, 1, 2]) == ({0: 2, 1: 2} if is_sliding else {0: 2})
    assert "the input does not reach its end" in caplog.text
    assert run([0, 1, 2, 3]) == ({0: 2, 1: 2, 2: 2} if is_sliding else {0: 2, 2: 2})


def test_a_job_with_no_time_field_takes_the_elements_timestamps(panpriv):
    job = {"fields": {"id": "user"}, "window": {"size": "1d"}, "statistics": {"users": USERS}, "state_dir": "state"}
    events = [TimestampedValue({"user": user}, MARCH + DAY * (user % 2)) for user in range(9)]
    assert [row["value"] for row in on_beam(job, events)] == [5, 4]
    with pytest.raises(Exception, match="no timestamp"):
        on_beam(job, [{"user": 1}])


@pytest.mark.parametrize("form", ["dicts", "lines of JSON", "tables"])
def test_a_misspelt_field_records_nothing(panpriv, secret, form):
    with pytest.raises(Exception, match="usr"):
        on_beam(NOISY | {"fields": {"id": "usr", "time": "at"}}, FORMS[form](log()))
    assert not Path("state/published").exists()


@pytest.mark.parametrize("form", ["dicts", "lines of JSON", "tables"])
def test_nor_does_a_job_whose_only_field_is_misspelt(panpriv, form):
    with pytest.raises(Exception, match="usr"):
        on_beam({"fields": {"id": "usr"}, "statistics": {"users": USERS}, "state_dir": "state"}, FORMS[form](log()))
    assert not Path("state/published").exists()


def in_bundles(job, elements, **orders):
    """In several bundles, none of which shows the whole input."""

    def build(pipeline):
        parts = [pipeline | str(at) >> beam.Create(elements[at::4]) for at in range(4)]
        return parts | beam.Flatten() | beam.Reshuffle() | pp.Aggregate.from_job(job, "text", **orders)

    return in_order(row._asdict() for row in collect(build, "--direct_num_workers=3")[0])


def spoilt(chance, events):
    """One accident, to a random share of the events."""
    accident = chance.choice(
        [
            lambda event: json.dumps(event)[:-3],
            lambda event: json.dumps(event | {"at": "soon"}),
            lambda event: json.dumps(event | {"page": event["page"].upper()}),
            lambda event: json.dumps(event | {"user": None}),
        ]
    )
    share = chance.choice([0.05, 0.3, 1])
    return [accident(event) if chance.random() < share else json.dumps(event) for event in events]


@pytest.mark.parametrize("seed", range(24))
def test_after_an_accident_it_stops_or_counts_as_the_command_does(panpriv, secret, seed):
    chance = random.Random(seed)
    lines, parsing = spoilt(chance, log()), chance.choice([{}, {"on_bad_row": "skip"}])
    job = JOB | {"statistics": {name: JOB["statistics"][name] for name in ("users", "by_page")}}
    Path("in.jsonl").write_text("".join(line + "\n" for line in lines))
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = pp.run(job | {"input": parsing | {"path": "in.jsonl"}}).to_pylist()
    except pp.PanprivError:
        with pytest.raises(Exception, match=r"nothing was published|another spelling"):
            in_bundles(job | {"input": parsing}, lines)
    else:
        assert sorted(row["value"] for row in in_bundles(job | {"input": parsing}, lines)) == sorted(
            row["value"] for row in expected
        )


def test_skipped_rows_are_in_the_log(panpriv, secret, caplog):
    on_beam(JOB | {"input": {"on_bad_row": "skip"}}, [*log(), {"user": 1, "at": "soon"}])
    assert "bad time" in caplog.text and "soon" not in caplog.text


DAILY = {"fields": {"id": "user", "time": "at"}, "window": {"size": "1d"}, "statistics": {"users": USERS}}
WITH_A_RECORD = {
    "Aggregate": lambda **orders: pp.Aggregate(
        EXACT, "user", time="at", window={"size": "1d"}, state_dir="state", **orders
    ),
    "from_job": lambda **orders: pp.Aggregate.from_job(DAILY | {"state_dir": "state"}, **orders),
}


@pytest.mark.parametrize("transform", WITH_A_RECORD.values(), ids=WITH_A_RECORD)
def test_until_holds_half_a_day_back_and_again_corrects_one(panpriv, transform):
    def run(hours, **orders):
        events = [{"user": hour, "at": MARCH + 3600 * hour} for hour in range(hours)]
        rows, _ = collect(lambda pipeline: pipeline | beam.Create(events) | transform(**orders))
        return [row.value for row in sorted(rows, key=lambda row: row.window_start)]

    assert run(36, until=MARCH + 36 * 3600) == [24]
    assert run(40) == run(48) == [24, 16]
    assert run(48, again="2024-03-02") == run(48) == [24, 24]


@pytest.mark.parametrize("transform", WITH_A_RECORD.values(), ids=WITH_A_RECORD)
def test_two_transforms_of_a_pipeline_cannot_share_a_record(panpriv, transform):
    events = beam.Pipeline("FnApiRunner") | beam.Create(as_text(log()))
    _ = events | "All" >> transform()
    with pytest.raises(pp.PanprivError, match="Give each its own"):
        _ = events | beam.Filter(lambda event: event["bought"]) | "Buyers" >> transform()


def test_an_empty_input_is_not_recorded_as_the_count_of_all_time(panpriv):
    def run(users):
        rows, _ = collect(lambda pipeline: pipeline | beam.Create(users) | pp.Aggregate(EXACT, state_dir="state"))
        return [row.value for row in rows]

    with pytest.raises(Exception, match="input is empty"):
        run([])
    assert run(["ann", "bo"]) == [2]


def test_a_stream_with_a_time_field_needs_no_timestamps(secret):
    stream = Stream().add_elements([{"user": user, "at": MARCH} for user in range(9)]).advance_watermark_to_infinity()
    job = pp.Aggregate.from_job(DAILY | {"secret": JOB["secret"]})
    assert [row.value for row in collect(lambda pipeline: pipeline | stream | job, runner="DirectRunner")[0]] == [9]
