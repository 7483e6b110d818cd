"""Add one person's events to a log, with any text in them. All others are read as before, or the job stops."""

import functools
import json
import random
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

from panpriv_beam.connectors.files.source import FileSource
from panpriv_beam.connectors.files.splits import find_splits
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.formats import text
from panpriv_beam.parsing.formats.batch import CannotSplit
from panpriv_beam.parsing.formats.delimited.header import Header
from panpriv_beam.parsing.formats.delimited.quotes import Quotes
from panpriv_beam.parsing.messages import MessageDecoder
from tests.parsing import text_writers as writers

LOG_LINE = '192.0.2.9 - - [04/Mar/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 1'
WORDS = ["user", "query", "time", "note", "shop", "USER", "Total", "String", "text", "--", "#Fields:", "(3 rows)", "x"]
MARKS = [
    *',;\t|"""\n\n\r\\ {}[',
    '\\"',
    '""',
    "\r\n",
    "  ",
    "\0" * 16,
    "\ufeff",
    "é",
    '"},{"',
    '{"user": "x"}',
    LOG_LINE,
]
USUAL = ["shoes", "red shoes", '"red shoes"', '12" pizza', "a,b", "C:\\", 'say "hi", ok', "two\nlines", "True", "7.0"]


class Format(NamedTuple):
    write: object
    settings: dict = {}  # noqa: RUF012
    has_header: bool = True
    fields: dict = {}  # noqa: RUF012
    """What it calls the columns, if not by their own names."""


FORMATS = {name: Format(write) for name, write in (writers.DELIMITED | writers.SPACED | writers.JSON).items()} | {
    "declared as double": Format(writers.DELIMITED["doubled quotes and '\\t'"], {"quoting": "double"}),
    "declared as backslash": Format(writers.DELIMITED["Spark"], {"quoting": "backslash"}),
    "declared as none": Format(writers.DELIMITED["tabs and no quoting"], {"quoting": "none"}),
    "commas and no header": Format(writers.by_csv(), has_header=False),
    "semicolons and no header": Format(writers.by_csv(delimiter=";"), has_header=False),
    "tabs and no header": Format(writers.DELIMITED["tabs and no quoting"], has_header=False),
    "wrapped JSON": Format(writers.wrapped_json, {"records": "Records"}),
    "prefixed JSON": Format(writers.prefixed_json, {"json_prefix": True}),
    "access log": Format(
        writers.access_log, fields={"user": "remote_user", "query": "http_user_agent", "time": "time_local"}
    ),
}


def typed_text(chance, names):
    """Anything, but most of all what looks like a header, a quote or the end of a row."""
    kind = chance.randrange(5)
    if kind == 0:
        return chance.choice(names + WORDS)
    if kind == 1:
        header = chance.choice(",;\t| ").join(chance.sample([*names, "x", "shop"], chance.randint(2, len(names) + 2)))
        before, after = ("".join(chance.choices(MARKS, k=chance.randrange(3))) for _ in range(2))
        return before + header + after
    if kind == 2:
        return chance.choice(['"', '"5 inch', '7 inch"', "\\", '\\"', "{", '[{"', "a\0" * 40])
    return "".join(chance.choices(MARKS + WORDS, k=chance.randrange(7)))


def typed_row(chance, names, time):
    texts = [typed_text(chance, names) for _ in names]
    if chance.random() < 0.25:
        texts = chance.sample(names, len(names))
    return [time if name == "time" else each for name, each in zip(names, texts, strict=True)]


def usual_row(chance, names, time, queries):
    values = {"user": f"u{chance.randrange(99)}", "time": time, "query": chance.choice(queries), "note": "n"}
    return [values[name] for name in names]


@functools.cache
def cleaner_for(settings):
    source, fields = json.loads(settings)
    statistic = {"type": "distinct_count", "epsilon": 1, "delta": 1e-6, "pan_private": False}
    job = load_job({"input": source, "fields": fields, "statistics": {"users": statistic}})
    return job.cleaner(job.sources[0])


def events_in(batches):
    for (columns,) in (each.by_query for each in batches):
        labels = [*columns.labels.to_pylist(), None] if columns.labels is not None else None
        for at, user in enumerate(columns.ids.text.to_pylist()):
            yield user, labels and labels[columns.keys[at]], columns.times is not None and int(columns.times[at])


def read(path, data, cleaner, split_bytes):
    """None if the job stops."""
    path.write_bytes(data.encode())
    try:
        splits = find_splits(
            str(path),
            cleaner,
            FileSource(cleaner.parsing, str(path)).listing(lambda _: False, True),
            split_bytes and (lambda _: split_bytes),
        )
        return Counter(events_in(events for split in splits for events in split.events(cleaner, Counter())))
    except CannotSplit:
        return read(path, data, cleaner, None) if split_bytes else None
    except PanprivError:
        return None


def trial(folder, kind, seed, monkeypatch):
    """Whether the others were read as before; None if a job stopped."""
    chance = random.Random(seed)
    extras = ["query", "time", "note"] if kind.fields else chance.sample(["query", "time", "note"], chance.randrange(4))
    names = chance.sample(["user", *extras], len(extras) + 1)
    times = (f"2024-03-04T10:{second // 60:02}:{second % 60:02}Z" for second in range(3600))
    queries = chance.sample(USUAL, chance.randint(1, 3))
    log = [usual_row(chance, names, next(times), queries) for _ in range(chance.choice([1, 3, 20]))]
    for _ in range(chance.choice([0, 0, 1])):
        log.insert(chance.randint(0, len(log)), typed_row(chance, names, next(times)))
    longer, added = list(log), chance.choice([1, 1, 1, 3])
    for _ in range(added):
        place = chance.choice([0, len(longer), chance.randint(0, len(longer))])
        longer.insert(place, typed_row(chance, names, next(times)))

    used = {"id": "user", "key": "query", "time": "time" if chance.random() < 0.6 else None}
    fields = {role: kind.fields.get(name, name) for role, name in used.items() if name in names}
    source = {"path": "-", "on_bad_row": chance.choice(["skip", "skip", "fail"]), **kind.settings}
    if "key" not in fields and chance.random() < 0.5:
        fields["key"] = "shop"  # It is in the path.
    if not kind.has_header:
        source["columns"] = names
    cleaner = cleaner_for(json.dumps([source, fields]))
    monkeypatch.setattr(text, "BLOCK_BYTES", chance.choice([2**21, 2**21, 400]))
    path, split_bytes = folder / "shop=one" / "log", chance.choice([None, None, 150])
    path.parent.mkdir(exist_ok=True)
    before, after = (
        read(path, kind.write(names * kind.has_header, rows), cleaner, split_bytes) for rows in (log, longer)
    )
    return None if before is None or after is None else before <= after and (after - before).total() <= added


def outcomes(folder, name, seeds, monkeypatch):
    return {seed: trial(folder, FORMATS[name], f"{name} {seed}", monkeypatch) for seed in seeds}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 160), marks=pytest.mark.slow)], ids=["", "more"])
def test_the_others_are_read_as_before(tmp_path, monkeypatch, name, seeds):
    found = outcomes(tmp_path, name, seeds, monkeypatch)
    assert [seed for seed, is_alike in found.items() if is_alike is False] == []
    assert Counter(found.values())[True] > len(seeds) / 2


@pytest.mark.parametrize(
    ("name", "owner", "method", "broken"),
    [
        ("all quoted", Header, "is_nobodys", lambda *_: True),
        ("tabs and no quoting", Quotes, "_fits_unquoted", lambda *_: False),
    ],
    ids=["any line may be a header", "a quote always opens a value"],
)
def test_it_fails_on_a_reader_that_guesses(tmp_path, monkeypatch, name, owner, method, broken):
    monkeypatch.setattr(owner, method, broken)
    assert any(trial(tmp_path, FORMATS[name], seed, monkeypatch) is False for seed in range(2000))


ODD_VALUES = [None, True, -1, 0.5, 7.0, 1e300, 10**30, "", "7", "7.0", "\ud800", [], {}, float("inf"), float("nan")]
ODD_TIMES = [
    "2024-03-04",
    "2024-03-04T10:00+01:00",
    "0001-01-01T00:00+09:00",
    1709546400,
    1709546400.5,
    "1709546400000",
]


@pytest.mark.parametrize("seed", range(3))
def test_a_batch_of_messages_gives_what_each_gives_alone(seed):
    chance = random.Random(seed)
    source = {"kafka": {"bootstrap_servers": "a:1", "topic": "t", "until": "now"}, "amount_scale": 10}
    decoder = MessageDecoder(cleaner_for(json.dumps([source, {"id": "u", "key": "k", "time": "t", "amount": "n"}])))

    def decoded(messages):
        events = decoder.decode(messages, np.zeros(len(messages), np.int64)).events
        amounts = events.by_query[0].amounts
        return list(zip(events_in([events]), [] if amounts is None else amounts.tolist(), strict=True))

    for _ in range(60):
        usual = {"u": chance.choice(["a", 7]), "k": chance.choice(["x", 7]), "t": chance.choice(ODD_TIMES), "n": 1.25}
        odd = {chance.choice("uktn"): chance.choice([*ODD_VALUES, *ODD_TIMES, typed_text(chance, ["u", "k"])])}
        messages = [json.dumps(each).encode() for each in chance.sample([usual, usual, usual | odd], 3)]
        assert decoded(messages) == [event for message in messages for event in decoded([message])]
