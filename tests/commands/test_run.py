import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest

from panpriv_beam.connectors import estimates_file
from tests.command_line import USERS

KEYS = ["=SUM(A1)", "<script>", "[bold]x", "../up", "'quoted", "-5"]
KAFKA = {"bootstrap_servers": "127.0.0.1:1", "topic": "t"}
PUBSUB = {"pubsub": {"subscription": "projects/p/subscriptions/s"}}


@pytest.fixture
def log(panpriv):
    lines = [f"u{user},2024-03-{30 + user % 2} 12:00:00,{KEYS[user % 3]},2" for user in range(120)]
    Path("in.csv").write_text("\n".join(["user,at,shop,n", *lines, ",,,"]))


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "new/out.parquet"])
def test_the_output_is_one_file_with_its_guarantee_and_text_stays_text(panpriv, log, name):
    fields, window = {"id": "user", "time": "at", "key": "shop"}, {"size": "1d", "timezone": "Europe/Berlin"}
    table = panpriv(
        "run", panpriv.write_job(fields=fields, keys=KEYS, window=window, one_key_per_id=True), "--output", name
    )
    assert sorted(str(path) for path in Path().rglob("*") if path.is_file()) == [
        "in.csv",
        "job.yaml",
        name,
        name + ".guarantee.json",
    ]
    rows = estimates_file.decode(Path(name).read_bytes())
    assert [row["key"] for row in rows] == KEYS * 2
    assert (rows[-1]["window_start"], rows[-1]["window_end"]) == ("2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z")
    assert all(abs(row["value"] - 20 * (row["key"] in KEYS[:3])) < 6 * row["stderr"] for row in rows)
    assert json.loads(Path(name + ".guarantee.json").read_text())["statistics"]["users"]["epsilon"] == 8
    assert "[bold]x" in table
    assert "121 rows read, 1 skipped with no ID" in panpriv.err
    if name == "out.csv":
        written = [row["key"] for row in csv.DictReader(Path(name).read_text().splitlines())]
        assert written[:6] == ["'=SUM(A1)", "<script>", "[bold]x", "../up", "''quoted", "-5"]
    if name.endswith("parquet"):
        assert str(pq.read_schema(name).field("window_start").type) == "timestamp[us, tz=UTC]"


@pytest.mark.parametrize(
    ("last_line", "amount", "message"),
    [
        ("secret,,,-1", "n", "line 123, column 'n': An amount is negative"),
        ("secret,,,0.5", "n", "whole number"),
        ("", "qty", "no column 'qty'"),
    ],
)
def test_a_failed_run_gives_one_message_and_leaves_nothing(panpriv, log, last_line, amount, message):
    Path("in.csv").write_text(Path("in.csv").read_text() + "\n" + last_line)
    Path("out.jsonl").write_text("earlier")
    job = panpriv.write_job(fields={"id": "user", "amount": amount}, output={"path": "out.jsonl", "sketches": "kept"})
    line = panpriv.refusal("run", job)
    assert message in line
    assert "secret" not in line
    assert sorted(os.listdir()) == ["in.csv", "job.yaml", "out.jsonl"]
    assert Path("out.jsonl").read_text() == "earlier"


def test_a_cancelled_batch_job_does_not_show_an_earlier_output_as_its_own(panpriv, log, monkeypatch):
    panpriv.rows()
    monkeypatch.setattr("apache_beam.Pipeline.run", lambda _: SimpleNamespace(wait_until_finish=lambda: "CANCELLED"))
    assert panpriv("run", "job.yaml", "--runner=FnApiRunner", status=1) == ""
    assert "ended in the state CANCELLED" in panpriv.err


@pytest.mark.slow
def test_an_error_in_another_process_is_as_plain(panpriv):
    Path("in.csv").write_text("user,n\nsecret,-1\n")
    job = panpriv.write_job(fields={"id": "user", "amount": "n"})
    command = [
        sys.executable,
        "-m",
        "panpriv_beam",
        "run",
        job,
        "--runner=FnApiRunner",
        "--direct_running_mode=multi_processing",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    lines = [line for line in done.stderr.splitlines() if not line.startswith("Running for")]
    assert (done.returncode, len(lines), done.stdout) == (2, 1, ""), done.stderr
    assert lines[0].startswith("panpriv: in.csv, line 2, column 'n'")


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"input": {"path": "nothing*.csv"}}, [], "matches no file"),
        ({"input": {}}, [], "no input"),
        ({"output": {}}, [], "no output"),
        ({}, ["--output", "in.csv"], "is the input file"),
        ({}, ["--output", "in.csv", "--input", "."], "one of the input files"),
        ({}, ["--output", "in.csv/out.csv"], "cannot be written"),
        ({}, ["--ouput=x.csv"], "Did you mean 'output'"),
        ({}, ["--input", "a.csv", "b.csv"], "quote the pattern"),
        ({}, ["--direct_num_workers=many"], "A Beam option is wrong"),
        ({}, ["--runner=Fast"], "--runner is not known"),
        (
            {"statistics": {"x": {"type": "cropped_dot_product", "epsilon": 9, "cap": 1, "expected": 999}}},
            [],
            "two inputs",
        ),
        ({"input": {"kafka": KAFKA}}, [], "window.size"),
        (
            {"input": {"kafka": KAFKA}, "window": {"size": "1m"}},
            ["--runner=DirectRunner"],
            "Kafka needs --runner=FlinkRunner",
        ),
        (
            {"input": {"kafka": KAFKA}, "window": {"size": "1m"}},
            ["--runner=FlinkRunner", "--checkpointing_interval=-1"],
            "checkpoints",
        ),
        ({"input": PUBSUB, "window": {"size": "1m"}}, ["--runner=FnApiRunner"], "cannot read Pub/Sub"),
        ({"input": {"pubsub": {"topic": "t"}}, "window": {"size": "1m"}}, [], "in full"),
    ],
)
def test_mistakes_are_refused_before_any_data_is_read(panpriv, log, settings, options, message):
    assert message in panpriv.refusal("run", panpriv.write_job(**settings), *options)


def test_a_folder_may_hold_the_job_and_its_earlier_output(panpriv, log):
    for _ in range(2):
        (row,) = panpriv.rows(input={"path": "."})
        assert abs(row["value"] - 120) < 5 * row["stderr"]


def test_run_warns_of_a_job_that_is_mostly_noise(panpriv, log):
    panpriv.rows(statistics={"users": USERS["users"] | {"epsilon": 0.2}})
    assert "users will be mostly noise" in panpriv.err


def test_saved_days_merge_and_overlap(panpriv):
    lines = [f"u{user},2024-01-0{day},../up" for day in (1, 2) for user in range(300 * day, 300 * day + 500)]
    Path("in.csv").write_text("\n".join(["user,at,shop", *lines]))
    settings = {"fields": {"id": "user", "time": "at", "key": "shop"}, "keys": ["../up"], "window": {"size": "1d"}}
    statistics = {"users": USERS["users"] | {"expected": 500}}
    rows = panpriv.rows(**settings, statistics=statistics, output={"path": "out.jsonl", "sketches": "days"})
    days = sorted(Path("days").iterdir())
    assert [path.name for path in days] == [f"users.%2E%2E%2Fup.2024010{day}T000000Z.sketch" for day in (1, 2)]

    def merged(*arguments):
        return json.loads(panpriv("merge", *arguments, "--json"))

    union, shared = merged(*days, "-o", "both.sketch"), merged(*days, "--overlap")
    for result, truth in ((union, 800), (shared, 200)):
        assert abs(result["estimates"][0]["value"] - truth) < 5 * result["estimates"][0]["stderr"] < 200
        assert result["guarantee"]["epsilon"] > 16
    assert merged("both.sketch") | {"spent": None} == union | {"spent": None}
    assert merged(days[0])["estimates"][0]["value"] == rows[0]["value"]
    assert "saved sketch or a retained checkpoint counts as that intrusion" in panpriv("merge", *days)
    Path("cut.sketch").write_bytes(days[0].read_bytes()[:-1])
    for arguments, message in (
        ([days[0]] * 2, "twice"),
        (["cut.sketch"], "cut short"),
        (["in.csv"], "not a saved"),
        (["no"], "No such"),
    ):
        assert message in panpriv.refusal("merge", *arguments)
