"""A nightly job over a growing folder releases each window once."""

import datetime as dt
import json
import shutil
from pathlib import Path

import pytest

from panpriv_beam import storage
from panpriv_beam.jobs.job import load_job
from panpriv_beam.running import state_dir
from tests.command_line import ROOT, USERS

NIGHTLY = {
    "input": {"path": "log"},
    "fields": {"id": "user", "time": "at"},
    "window": {"size": "1d"},
    "state_dir": "state",
}


def add_visits(day, users):
    Path("log").mkdir(exist_ok=True)
    Path(f"log/{day}-{users[0]}.csv").write_text("user,at\n" + "".join(f"CANARY-{user},{day}\n" for user in users))


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]], ids=["in process", "on Beam"])
def test_old_windows_come_again_as_they_were_and_one_that_is_not_over_waits(panpriv, options):
    settings = NIGHTLY | {"output": {"path": "out.jsonl", "sketches": "kept"}}
    add_visits("2024-03-04", range(100))
    first, saved = panpriv.rows(*options, **settings), Path("kept/users.20240304T000000Z.sketch").read_bytes()
    add_visits("2024-03-04", range(100, 900))
    add_visits("2024-03-05", range(60))
    add_visits(dt.date.today() + dt.timedelta(2), range(60))
    second = panpriv.rows(*options, **settings)
    assert second[:1] == first and [round(row["value"], -1) for row in second] == [100, 60]
    assert "not over" in panpriv.err and "are off: 2024-03-04" in panpriv.err
    assert Path("kept/users.20240304T000000Z.sketch").read_bytes() == saved

    spent = json.loads(panpriv("plan", "job.yaml", "--json"))["spent"]["statistics"]["users"]
    release_epsilon = load_job("job.yaml").statistics["users"].guarantee.release_epsilon
    assert (spent["windows"], spent["published_epsilon"]) == pytest.approx((2, 2 * release_epsilon))
    recorded = [json.loads(path.read_text())["rows"] for path in sorted(Path("state/published").rglob("*.json"))]
    numbers = ("value", "stderr", "low", "high", "epsilon")
    assert recorded == [[[None, [[None, *map(row.get, numbers)]]]] for row in second]


def test_keys_come_again_however_they_are_grouped_and_each_file_is_read_once(panpriv, monkeypatch):
    add_visits("2024-03-04", range(12))
    fields = NIGHTLY["fields"] | {"key": "user"}
    by_key = NIGHTLY | {"fields": fields, "keys": [f"CANARY-{user}" for user in range(12)]}
    first = panpriv.rows(**by_key, shards=2)
    assert len(list(Path("state/published").rglob("*.json"))) == 12
    paths, read = [], storage.read
    monkeypatch.setattr(storage, "read", lambda path: paths.append(path) or read(path))
    assert panpriv.rows(**by_key, shards=2) == first
    assert sum("published" in path for path in paths) == 12
    assert panpriv.rows(**by_key) == first


def test_without_it_each_run_draws_new_noise(panpriv):
    add_visits("2024-03-04", range(1000))
    settings = NIGHTLY | {"statistics": {"users": USERS["users"] | {"epsilon": 1, "expected": 1000}}}
    assert "state_dir is empty" in panpriv.refusal("run", panpriv.write_job(**settings | {"state_dir": None}))
    del settings["state_dir"]
    assert panpriv.rows(**settings) != panpriv.rows(**settings)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"window": {"size": "1h"}}, "changed its window"), ({"where": {"user": "a"}}, "changed its fields or where")],
)
def test_a_name_goes_on_meaning_the_same_query(panpriv, change, cause):
    add_visits("2024-03-04", range(9))
    panpriv.rows(**NIGHTLY)
    assert cause in panpriv.refusal("run", panpriv.write_job(**NIGHTLY | change))


def test_a_second_copy_and_a_damaged_record_are_refused(panpriv):
    add_visits("2024-03-04", range(9))
    panpriv.rows(**NIGHTLY)
    with state_dir.opened(load_job("job.yaml")):
        assert "already running" in panpriv.refusal("run", "job.yaml")
    next(Path("state/published").rglob("*.json")).write_text("{")
    assert "The record is damaged" in panpriv.refusal("run", "job.yaml")


def test_the_sample_of_a_released_state_folder_is_sent_again(panpriv):
    shutil.copytree(ROOT / "tests" / "samples" / "format_2", ".", dirs_exist_ok=True)
    panpriv("run", "job.yaml", "--output", "again.jsonl")
    assert Path("again.jsonl").read_text() == Path("published.jsonl").read_text()
