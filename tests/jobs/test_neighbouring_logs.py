"""For logs that differ in one ID's events, a whole job gives the same rows and files, in the same order."""

import contextlib
import csv
import json
import random
from pathlib import Path

import numpy as np
import pytest

from panpriv_beam.parsing.values.cleaning import Cleaner

DAYS = [f"2024-03-{day:02}" for day in range(1, 7)]
FIELDS = ("user", "at", "page", "n", "referrer", "shipped", "shop")
COUNT = {"type": "distinct_count", "epsilon": 0.1, "expected": 100}
QUERIES = {
    "everyone": COUNT,
    "filtered": COUNT | {"where": {"page": "clinic"}},
    "own id": COUNT | {"fields": {"id": "referrer"}},
    "own time": COUNT | {"fields": {"time": "shipped"}},
    "amounts": COUNT | {"type": "cropped_sum", "cap": 3, "fields": {"amount": "n"}},
    "by key": COUNT | {"fields": {"key": "shop"}, "keys": ["rare", "rarer"]},
    "sliding": COUNT | {"where": {"page": "clinic"}, "window": {"size": "2d", "period": "1d"}},
    "ever": COUNT | {"where": {"page": "clinic"}, "window": None},
}


def usual_events(chance):
    """Every day has some, but none that the other queries count."""
    return [(f"u{chance.randrange(50)}", day, "home", 0, "", "", "other") for day in DAYS for _ in range(5)]


def events_of_one(chance):
    pools = [DAYS, ["clinic", "home"], [0, 2, ""], ["", "ad"], ["", *DAYS], ["rare", "rarer", ""]]
    return [("one", DAYS[2], "clinic", 2, "ad", DAYS[3], "rarer")] + [
        ("one", *map(chance.choice, pools)) for _ in range(chance.randrange(6))
    ]


def shape(panpriv, folder, logs, options, **settings):
    Path(folder).mkdir()
    with contextlib.chdir(folder):
        for name, events in logs.items():
            with open(name, "w", newline="") as file:
                csv.writer(file).writerows([FIELDS, *events])
        inputs = [{"path": name, "on_bad_row": "skip"} for name in logs]
        output = {"path": "out.jsonl", "sketches": "kept"}
        rows = panpriv.rows(*options, input=inputs, fields={"id": "user", "time": "at"}, output=output, **settings)
        labels = [tuple(row.values())[:5] for row in rows]
        spent = json.loads(Path("out.jsonl.guarantee.json").read_text())["spent"]
        return labels, sorted(map(str, Path().rglob("*"))), spent


def are_alike(panpriv, seed, options=()):
    chance = random.Random(seed)
    names = ["everyone", "filtered", *chance.sample(list(QUERIES)[2:], 3)]
    window = {"size": "1d"} | chance.choice([{}, {"start": DAYS[1]}, {"start": DAYS[1], "end": DAYS[-1]}])
    settings = {"window": window, "statistics": {name: QUERIES[name] for name in names}}
    settings |= chance.choice([{}, {"state_dir": "state"}])
    logs = {name: usual_events(chance) for name in ["a.csv", "b.csv"][: chance.choice([1, 2])]}
    more = {name: events * 3 + events_of_one(chance) for name, events in logs.items()}
    for each in (*logs.values(), *more.values()):  # So that most rows are good for every query.
        each += [("u0", DAYS[0], "home", 0, "ad", DAYS[0], "other")] * 150
    return shape(panpriv, "without", logs, options, **settings) == shape(panpriv, "with", more, options, **settings)


@pytest.mark.parametrize("seed", range(12))
def test_one_id_decides_no_row_and_no_file(panpriv, seed):
    assert are_alike(panpriv, seed)


def test_nor_on_beam(panpriv):
    assert are_alike(panpriv, 3, ["--runner=FnApiRunner"])


def test_it_fails_if_only_counted_rows_open_their_window(panpriv, monkeypatch):
    answer = Cleaner._answer

    def only_counted(*arguments):
        columns, *rest = answer(*arguments)
        return columns._replace(uncounted=np.zeros(0, np.int64)), *rest

    monkeypatch.setattr(Cleaner, "_answer", only_counted)
    assert not are_alike(panpriv, 2)
