"""Runs the manual's examples. tests/streaming/test_manual.py runs those that need a server."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from panpriv_beam import cli
from panpriv_beam.jobs.job import load_job
from tests.command_line import ROOT
from tests.manual import pages
from tests.manual.outputs import is_like
from tests.manual.pages import GUIDES, PAGES, TUTORIAL, examples_in, name_of

WITH_OUTPUT = [
    page
    for page in PAGES
    if (examples_in(page, "python") or examples_in(page, "console")) and page != GUIDES / "pubsub.md"
]
JOBS = {
    f"{name_of(page)} {number}": text
    for page in PAGES
    for number, text in enumerate(examples_in(page, "yaml"), start=1)
}
SHELL_LINES = [
    line for page in PAGES for text in examples_in(page, "sh") for line in text.replace("\\\n", "").splitlines()
]


def write_a_shops_log(rows=20_000):
    random = np.random.default_rng(0)
    user = random.integers(2000, size=rows)
    columns = {
        "user": user,
        "at": np.datetime64("2024-03-04T00:00:00") + random.integers(2 * 86_400, size=rows),
        "event": random.choice(["view", "purchase", "refund"], rows),
        "country": np.where(user % 2, "DE", "FR"),
        "device": np.where(user % 3, "phone", "desktop"),
        "url": random.choice(["/home", "/cart?from=mail"], rows),
        "is_bot": user % 100 == 0,
        "quantity": random.integers(1, 4, size=rows),
        "unit_price": random.integers(100, 5000, size=rows) / 100,
    }
    Path("events").mkdir()
    pyarrow.csv.write_csv(pa.table(columns), "events/shop.csv")


@pytest.mark.parametrize("page", WITH_OUTPUT, ids=name_of)
def test_a_page_shows_what_is_printed(page, panpriv, capsys, secret):
    names = {}

    def run_program(text):
        exec(text, names)
        for test in re.findall(r"^def (test_\w+)", text, re.MULTILINE):
            names[test]()
        return capsys.readouterr().out

    if page != TUTORIAL and examples_in(page, "console"):
        pages.write_the_tutorials_log()
    pages.follow(page, run_program, panpriv)


@pytest.mark.parametrize("name", JOBS)
def test_a_job_on_files_publishes_each_statistic_and_a_stream_can_be_planned(name, panpriv, secret):
    for file in ("job.secret", "panpriv.secret"):
        Path(file).write_text(panpriv("secret"))
    path = pages.write_job(JOBS[name])
    job = load_job(path, output="out.jsonl")
    if job.is_stream:
        assert job.statistics.keys() == json.loads(panpriv("plan", path, "--json"))["statistics"].keys()
        return
    pages.write_the_tutorials_log() if "path: visits" in JOBS[name] else write_a_shops_log()
    panpriv("run", path, "--output", "out.jsonl")
    rows = map(json.loads, Path("out.jsonl").read_text().splitlines())
    assert {row["statistic"] for row in rows if row["low"] > 0} == job.statistics.keys()


@pytest.mark.parametrize("line", dict.fromkeys(SHELL_LINES))
def test_a_shell_line_names_what_exists(line):
    match shlex.split(line.partition(">")[0], comments=True):
        case ["panpriv", *arguments]:
            _, beam_options = cli._parser().parse_known_args(arguments)
            assert all(option.startswith("--") for option in beam_options)
        case ["make", target]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case ["pip", "install", requirement]:
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            assert set(requirement.strip(".[]").split(",")) <= extras.keys()
        case ["go", "run", "-C", module, package, *_]:
            assert (ROOT / module / package / "main.go").exists()
        case [program, *_]:
            assert program in ("export", "gcloud")


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("users 2024-03-04 15,529 1.358 15,526 to 15,532", "users 2024-03-04 15,531 1.358 15,528 to 15,534"),
        ("03-04: 15,529 ± 1.358 (95%: 15,526 to 15,532)", "03-04: 15,531 ± 1.358 (95%: 15,528 to 15,534)"),
        ("03-04: 15,529 ± 1.358", "03-04: 15,531 ± 1.358"),
    ],
)
def test_only_the_noise_may_differ(shown, printed):
    assert is_like(shown, printed)
    for wrong in (("1.358", "1.000"), ("15,529", "15,539"), ("03-04", "03-05")):
        assert not is_like(shown, shown.replace(*wrong))
