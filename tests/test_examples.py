"""Every batch job file and program. tests/streaming runs the others."""

import json
import os
import re
import runpy
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

from tests.command_line import ROOT
from tests.manual.outputs import as_number

LOG = runpy.run_path(str(ROOT / "pipelines" / "demo.py"))["synthetic_log"](days=2)
USERS = LOG["user"].to_numpy()
VISITS, BOUGHT = np.bincount(USERS), np.bincount(USERS, LOG["items"].to_numpy())
FIRST_DAY = slice(0, 60_000)
FIRST_ROW = {
    "cropped_dot_product": (VISITS > 0).sum(),
    "cropped_second_moment": (np.minimum(VISITS, 4) ** 2).sum(),
    "cropped_sum": np.minimum(BOUGHT, 10).sum(),
    "distinct_users": (np.unique(USERS[FIRST_DAY]) % 10 < 5).sum(),
    "event_summary": (LOG["items"].to_numpy() >= 5).sum(),
    "frequencies": Counter(LOG["page"].to_pylist())["home"],
    "frequency_histogram": (VISITS == 1).sum(),
    "heavy_hitter_count": (VISITS >= 6).sum(),
    "saved_days": np.unique(USERS[FIRST_DAY]).size,
    "several_questions": np.unique(USERS[FIRST_DAY]).size,
    "users_and_views": np.unique(USERS[FIRST_DAY]).size,
    "top_items": Counter(LOG["page"].to_pylist())["home"],
    "soft_cropped_moment": (10 * -np.expm1(-np.sqrt(VISITS / 100))).sum(),
}


@pytest.fixture
def events(panpriv):
    os.mkdir("demo")
    pyarrow.csv.write_csv(LOG, "demo/events.csv")


def run_program(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "pipelines" / name), run_name="__main__")


def test_no_job_file_is_left_out():
    assert {path.stem for path in (ROOT / "configs").iterdir()} == {*FIRST_ROW, "kafka", "pubsub", "pubsub_so_far"}


@pytest.mark.parametrize("name", FIRST_ROW)
def test_job_file(panpriv, events, secret, name):
    panpriv("run", ROOT / "configs" / f"{name}.yaml", "--output", "out.jsonl")
    row = json.loads(Path("out.jsonl").read_text().splitlines()[0])
    if name == "heavy_hitter_count":
        assert row["low"] < FIRST_ROW[name] < row["high"] < 5 * FIRST_ROW[name]
    else:
        assert abs(row["value"] - FIRST_ROW[name]) < 4 * row["stderr"] + 0.5 < FIRST_ROW[name]
    assert "Warning" not in panpriv.err


def test_the_demo_shows_users_and_events_beside_the_truth_on_two_screens(panpriv, monkeypatch, capsys, secret):
    monkeypatch.setattr("logging.root.handlers", [])
    run_program(monkeypatch, "demo.py")
    out, err = capsys.readouterr()
    of_pipeline, of_command = out.split("$ panpriv run")
    shown = [[as_number(each) for each in row] for row in re.findall(r"([\d,]+) ± ([\d.]+) +([\d,]+)", of_pipeline)]
    assert len(shown) == 14 and all(abs(value - truth) < 6 * stderr < truth / 100 for value, stderr, truth in shown)
    daily = re.findall(r"daily +[\d-]+ +([\d,]+) +([\d.]+)", of_command)
    for (value, stderr), (*_, truth) in zip(daily, shown[::2], strict=True):
        assert abs(as_number(value) - truth) < 6 * as_number(stderr)
    assert "by_page" in Path("demo/report.html").read_text() and "Warning" not in err
    assert sum(1 + len(line) // 120 for line in (out + err).splitlines()) <= 2 * 24


def test_the_batch_program(panpriv, monkeypatch, capsys):
    pyarrow.parquet.write_table(LOG, "log.parquet")
    run_program(monkeypatch, "batch_users.py", "log.parquet")
    lines = sorted(line.split() for line in capsys.readouterr().out.splitlines())
    assert len(lines) == 4
    assert abs(float(lines[0][2]) - FIRST_ROW["distinct_users"]) < 4 * float(lines[0][4])


@pytest.mark.slow
def test_aggregate_in_beam_yaml(events, caplog, secret):
    from apache_beam.yaml import main

    caplog.set_level("INFO")
    main.run([f"--yaml_pipeline_file={ROOT / 'pipelines' / 'beam_yaml_users.yaml'}", "--runner=FnApiRunner"])
    rows = {
        row["key"]: row for row in (json.loads(text) for text in caplog.messages if text.startswith('{"statistic"'))
    }
    assert rows.keys() == {"DE", "FR"}
    assert abs(rows["DE"]["value"] - (np.unique(USERS) % 10 < 5).sum()) < 4 * rows["DE"]["stderr"]
