"""Filters, keys and times that would give a wrong number without a word."""

import json
from pathlib import Path

import pytest

from panpriv_beam.running.local.cores import usable_cores
from tests.running.nights import EXACT

USERS = {"statistics": {"users": EXACT}}


def write(header, values):
    Path("in.csv").write_text(f"user,{header}\n" + "".join(f"CANARY-{at},{each}\n" for at, each in enumerate(values)))


@pytest.mark.parametrize(
    ("listed", "spelt"),
    [(True, "t"), (True, "1"), (1, "yes"), (7, "007"), ("007", "7"), ("1.5", "1.50"), ("buy", "BUY")],
)
@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
def test_a_value_that_misses_by_its_spelling_stops_the_job(panpriv, listed, spelt, options):
    write("it", [spelt, spelt, "other"])
    for asking in ({"where": {"it": listed}}, {"fields": {"id": "user", "key": "it"}, "keys": [listed]}):
        assert "another spelling" in panpriv.refusal("run", panpriv.write_job(**asking), *options)
    assert round(panpriv.rows(where={"it": spelt}, **USERS)[0]["value"]) == 2
    assert "where.it matched 2 of 3 rows" in panpriv.err


def test_both_spellings_or_no_match_at_all_are_warned_of(panpriv):
    write("it", ["buy", "BUY", "view"])
    assert round(panpriv.rows(where={"it": "buy"}, **USERS)[0]["value"]) == 1
    assert "list that spelling too. There were 1." in panpriv.err and "BUY" not in panpriv.err
    assert round(panpriv.rows(where={"it": "sell"}, **USERS)[0]["value"]) == 0
    assert "Warning: where.it matched 0 of 3" in panpriv.err


@pytest.mark.parametrize(
    ("suffix", "cause"), [("jsonl", "No object has the field 'event'"), ("csv", "There is no column 'event'")]
)
def test_a_field_that_one_file_lacks_stops_the_job_unless_it_is_optional(panpriv, suffix, cause):
    Path("in").mkdir()
    for name, field in (("new", "event"), ("old", "kind")):
        texts = {"jsonl": json.dumps({"user": name, field: "buy"}), "csv": f"user,{field}\n{name},buy\n"}
        Path(f"in/{name}.{suffix}").write_text(texts[suffix])
    job = {"input": {"path": "in"}, "where": {"event": "buy"}} | USERS
    refusal = panpriv.refusal("run", panpriv.write_job(**job))
    assert f"old.{suffix}: {cause}" in refusal and "input.optional_fields" in refusal
    assert round(panpriv.rows(**job | {"input": {"path": "in", "optional_fields": "event"}})[0]["value"]) == 1


def by_window(panpriv, times, window=None, **source):
    write("at", times)
    job = {
        "input": {"path": "in.csv", **source},
        "fields": {"id": "user", "time": "at"},
        "window": window or {"size": "1h"},
    }
    return {row["window_start"][5:16]: round(row["value"]) for row in panpriv.rows(**job | USERS)}


@pytest.mark.parametrize(
    "pattern",
    ["%Y-%m-%d %H:%M %p", "%Y-%m-%d %I:%M", "%d/%M/%Y", "%Y-%M-%d %H:%m", "%Y-W%W", "%Y-%m-%d %H:%S", "%Y %H"],
)
def test_a_pattern_that_cannot_be_meant_is_refused_with_the_job(panpriv, pattern):
    assert "time_format" in panpriv.refusal("plan", panpriv.write_job(input={"path": "x", "time_format": pattern}))


@pytest.mark.parametrize(
    "time", ["2024030410", "2403041000", "240304100000", "2024030410000000", "202406410", "1.70955E+12"]
)
def test_a_number_that_could_be_a_date_or_was_rounded_is_not_guessed(panpriv, time):
    with pytest.raises(AssertionError, match=r"time_format|rounded"):
        by_window(panpriv, [time] * 3, on_bad_row="skip")


def test_zones_names_and_exponents(panpriv):
    times = [
        "2024-03-04 02:30:00.000 America/Los_Angeles",
        "2024-03-04T19:30[Asia/Tokyo]",
        "1.7095464e9",
        "1.70954821E+12",
    ]
    assert by_window(panpriv, times) == {"03-04T10:00": 4}


@pytest.mark.parametrize("declared", [{}, {"time_format": "epoch_millis"}])
def test_a_few_bad_clocks_are_skipped_and_many_stop_the_job(panpriv, declared):
    window = {"size": "1d", "start": "2024-03-04"}
    assert by_window(panpriv, [1709546400000] * 20 + [0, 432000000], window, on_bad_row="skip", **declared) == {
        "03-04T00:00": 20
    }
    with pytest.raises(AssertionError, match="time_format"):
        by_window(
            panpriv, [1709546400000] * 20 + [20240304 if declared else 5] * 9, window, on_bad_row="skip", **declared
        )


@pytest.mark.parametrize(
    ("zone", "size", "times", "starts"),
    [
        ("Asia/Kolkata", "1h", ["2024-03-04T10:10", "2024-03-04T10:50"], {"03-04T04:30": 2}),
        (
            "Europe/Berlin",
            "24h",
            ["2024-03-31T00:10", "2024-03-31T23:50", "2024-04-01T00:10"],
            {"03-30T23:00": 2, "03-31T22:00": 1},
        ),
        (
            "Europe/Berlin",
            "2h",
            ["2024-03-31T01:59", "2024-03-31T03:00", "2024-03-31T04:00"],
            {"03-30T23:00": 1, "03-31T01:00": 1, "03-31T02:00": 1},
        ),
        (
            "Europe/Berlin",
            "6h",
            ["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00", "2024-10-27T06:00"],
            {"10-26T22:00": 2, "10-27T05:00": 1},
        ),
    ],
)
def test_windows_follow_the_local_clock_if_asked_and_otherwise_warn(panpriv, zone, size, times, starts):
    assert by_window(panpriv, times, {"size": size, "timezone": zone, "align": "local"}) == starts
    assert "align" not in panpriv.err
    assert by_window(panpriv, times, {"size": size, "timezone": zone}) != starts and "align: local" in panpriv.err


@pytest.mark.parametrize(
    "files", [{"cpu.max": "50000 100000"}, {"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}]
)
def test_a_containers_quota_limits_the_workers(tmp_path, monkeypatch, files):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert usable_cores(tmp_path) == 64
    (tmp_path / "sys/fs/cgroup/cpu").mkdir(parents=True)
    for name, content in files.items():
        (tmp_path / "sys/fs/cgroup" / name).write_text(content + "\n")
    assert usable_cores(tmp_path) == 1
