"""A nightly job holds back what its input does not cover, and notices what comes late."""

import gzip
import os
import re
from pathlib import Path

import pytest

from panpriv_beam import storage
from panpriv_beam.connectors.files.splits import FileSplit
from tests.running.nights import EXACT, NIGHTLY, counts, guarantee_file, write_day

MONTHLY, WEEKLY = (NIGHTLY | {"window": {"size": size}} for size in ("1mo", "1w"))
ENGINES = pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]], ids=["in process", "on Beam"])


@pytest.fixture
def read(monkeypatch):
    """The files whose rows have been read."""
    paths, events = [], FileSplit.events
    monkeypatch.setattr(FileSplit, "events", lambda split, *rest: paths.append(split.path) or events(split, *rest))
    return paths


@ENGINES
@pytest.mark.parametrize("parts", [(range(1, 16), range(16, 32)), (range(16, 32), range(1, 16))])
def test_a_backfill_in_two_parts(panpriv, parts, options):
    found = []
    for part in parts:
        for day in part:
            write_day(day, [day])
        found.append((counts(panpriv.rows(*options, **MONTHLY)), "2024-03-01" in panpriv.err))
    assert found == [({}, True), ({"03-01": 31}, False)]


def test_a_folder_that_keeps_a_few_days(panpriv):
    settings = NIGHTLY | {"statistics": {"users": EXACT, "weekly": EXACT | {"window": {"size": "1w"}}}}
    for day in range(4, 13):
        write_day(day, [day])
        Path(f"log/3-{day - 3}.csv").unlink(missing_ok=True)
        rows = panpriv.rows(f"--until=2024-03-{day + 1:02}", **settings)
    assert (counts(rows), counts(rows, "weekly")) == ({f"03-{day:02}": 1 for day in range(4, 13)}, {})
    assert "are gone: 2024-03-04" in panpriv.err
    for day in range(4, 10):
        write_day(day, [day], f"restored/{day}.csv")
    assert counts(panpriv.rows(**settings), "weekly") == {"03-04": 7} and "Warning" not in panpriv.err


@pytest.mark.parametrize("start", [{}, {"start": "2024-03-06"}], ids=["the log", "window.start"])
def test_files_may_go_from_a_window_that_began_before_the_input(panpriv, start):
    settings = WEEKLY | {"window": {"size": "1w"} | start}
    for day in range(6, 18):
        write_day(day, [day])
    panpriv.rows(**settings)
    Path("log/3-6.csv").unlink()
    assert counts(panpriv.rows(**settings)) == {"03-11": 7}
    assert "Bring them back" not in panpriv.err


def test_days_that_went_before_any_run_saw_them(panpriv):
    write_day(4, [4])
    panpriv.rows(**WEEKLY)
    Path("log/3-4.csv").unlink()
    for day in range(14, 25):
        write_day(day, [day])
    assert counts(panpriv.rows(**WEEKLY)) == {"03-18": 7}
    assert "some of its days: 2024-03-11" in panpriv.err


@ENGINES
def test_a_night_with_no_file_waits_unless_the_operator_vouches(panpriv, options):
    listed = NIGHTLY | {"window": {"size": "1d", "start": "2024-03-04", "end": "2024-03-08"}}
    write_day(4, range(9))
    assert counts(panpriv.rows(*options, **listed)) == {"03-04": 9} and "its end: 2024-03-05" in panpriv.err
    write_day(5, range(7))
    write_day(7, range(3))
    assert counts(panpriv.rows(*options, "--until=2024-03-07", **listed)) == {"03-04": 9, "03-05": 7, "03-06": 0}
    assert "no row at all: 2024-03-06" in panpriv.err and "--until: 2024-03-07" in panpriv.err


@ENGINES
@pytest.mark.parametrize("name", ["late.csv", "3-10.csv"], ids=["a late file", "a half-written one"])
def test_what_comes_after_its_window_is_named_once_and_can_be_corrected(panpriv, name, options):
    settings = WEEKLY | {"output": {"path": "out.jsonl", "sketches": "kept"}}
    for day in range(4, 18):
        write_day(day, [day])
    first = panpriv.rows(*options, **settings)
    write_day(10, [10, 98, 99], name)
    assert panpriv.rows(*options, **settings) == first
    assert re.findall(r"2024-\S+Z", panpriv.err) == ["2024-03-04T00:00:00Z"]
    assert panpriv.rows(*options, **settings) == first and "Warning" not in panpriv.err
    corrected = panpriv.rows(*options, "--again=2024-03-06", **settings)
    assert (counts(corrected), corrected[1]) == ({"03-04": 9, "03-11": 7}, first[1])
    assert panpriv.rows(**settings) == corrected and guarantee_file()["spent"]["releases"] == 3
    assert "No recorded window" in panpriv.refusal("run", "job.yaml", "--again=2024-04-01")


def test_files_that_are_touched_compressed_joined_or_appended_to_give_no_alarm(panpriv):
    first, second, third = (write_day(day, range(day)) for day in (4, 5, 6))
    panpriv.rows(**NIGHTLY)
    os.utime(first, (1, 1))
    Path("log/5.gz").write_bytes(gzip.compress(second.read_bytes()))
    second.unlink()
    third.write_text(third.read_text() + "new,2024-03-07\n")
    assert counts(panpriv.rows(**NIGHTLY)) == {"03-04": 4, "03-05": 5, "03-06": 6, "03-07": 1}
    assert "Warning" not in panpriv.err


def test_a_file_that_changes_while_it_is_read_holds_its_windows(panpriv, monkeypatch):
    write_day(4, range(4))
    write_day(5, range(2))
    events = FileSplit.events

    def then_grows(split, *rest):
        yield from events(split, *rest)
        if split.path.endswith("3-5.csv"):
            write_day(5, range(5))

    with monkeypatch.context() as patch:
        patch.setattr(FileSplit, "events", then_grows)
        assert counts(panpriv.rows(**NIGHTLY)) == {"03-04": 4} and "while it was read: 2024-03-05" in panpriv.err
    assert counts(panpriv.rows(**NIGHTLY)) == {"03-04": 4, "03-05": 5}


def test_a_window_that_start_cuts_is_held_back_or_with_no_record_named(panpriv):
    for day in range(1, 32):
        write_day(day, [day])
    settings = MONTHLY | {"window": {"size": "1mo", "start": "2024-03-20"}}
    assert panpriv.rows(**settings) == [] and "cuts it short: 2024-03-01" in panpriv.err
    del settings["state_dir"]
    assert counts(panpriv.rows(**settings)) == {"03-01": 12} and "short: 2024-03-01" in panpriv.err


def test_a_night_reads_what_is_new_and_its_output_has_every_window(panpriv, read):
    for day in range(4, 9):
        write_day(day, range(day))
    first = panpriv.rows(**NIGHTLY)
    read.clear()
    assert panpriv.rows(**NIGHTLY) == first and read == []
    write_day(9, range(9))
    second = panpriv.rows(**NIGHTLY)
    assert read == ["log/3-9.csv"]
    for path in Path("log").iterdir():
        path.unlink()
    assert panpriv.rows(**NIGHTLY) == second and len(second) == 6


@pytest.mark.parametrize("is_sealed", [False, True])
def test_nothing_stored_holds_an_id_a_count_or_a_time(panpriv, secret, is_sealed):
    path = write_day(4, range(777), "user=CANARY/part.csv")
    noisy = {"statistics": {"users": {"type": "distinct_count", "epsilon": 1, "expected": 1000}}}
    panpriv.rows(**NIGHTLY | noisy | ({"secret": "${PANPRIV_SECRET}"} if is_sealed else {}))
    stored = " ".join(storage.read(f"state/{name}").decode() for name in storage.files_under("state"))
    assert not re.search(rf"CANARY|12:34|1709555696|\b777\b|\b{path.stat().st_size}\b", stored)
    assert ("histories" in stored) != is_sealed


def test_a_day_with_no_file_in_the_middle_of_a_window_is_named(panpriv):
    for day in (4, 5, 6, 8, 9, 10):
        write_day(day, [day])
    assert counts(panpriv.rows(**WEEKLY)) == {"03-04": 6} and "no row at all: 2024-03-07T00:00:00Z." in panpriv.err


def test_a_late_file_does_not_stand_in_for_one_that_expired(panpriv):
    first = write_day(4, range(9))
    write_day(5, range(9))
    panpriv.rows(**NIGHTLY)
    write_day(4, [77], "late.csv")
    first.unlink()
    assert counts(panpriv.rows("--again=2024-03-04", **NIGHTLY))["03-04"] == 9 and "gone: 2024-03-04" in panpriv.err


def test_files_of_days_in_utc_give_no_part_of_a_local_day(panpriv):
    Path("log").mkdir()
    for day in (4, 5, 6):
        Path(f"log/{day}.csv").write_text(f"user,at\nann,2024-03-0{day}T01:00Z\nbo,2024-03-0{day}T23:00Z\n")
    rows = panpriv.rows(**NIGHTLY | {"window": {"size": "1d", "timezone": "America/New_York"}})
    assert counts(rows) == {"03-04": 2, "03-05": 2}
