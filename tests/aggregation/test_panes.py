"""Sliding windows that are put together from panes publish what they would if each had its own copy of every event."""

import functools
import json
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from panpriv_beam.aggregation import panes
from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.aggregation.release import release
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.aggregation.store import WindowStore, sharding_of
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.running.local.checkpoint import Checkpoint, Reading
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.tables import sliding
from panpriv_beam.windowing.windows import LATEST, SECOND, instant

START = 1_709_251_200
EXACT = {"epsilon": 1e9}
TABLE = EXACT | {"pan_private": False}
AMOUNT, KEYS = {"fields": {"amount": "amount", "key": "page"}}, {"keys": list("abc"), "keys_per_id": 2}
FOUND = {"fields": {"key": "page"}, "delta": 1e-6, "keys_per_id": 2}
STATISTICS = {
    "users": TABLE | {"type": "distinct_count"},
    "users by key": TABLE | KEYS | {"type": "distinct_count", "fields": {"key": "page"}},
    "found keys": TABLE | FOUND | {"type": "distinct_count"},
    "deletions": TABLE | KEYS | AMOUNT | {"type": "distinct_count", "deletions": True},
    "totals": EXACT | KEYS | AMOUNT | {"type": "summary", "bounds": [-3, 4], "quantiles": [0.5]},
    # With room for every event, no sample is drawn.
    "events": EXACT | KEYS | AMOUNT | {"type": "event_summary", "bounds": [-3, 4], "events_per_id": 100},
}
STATISTICS["events"] |= {"metrics": ["count", "sum"], "quantiles": [0.5]}
SHAPES = [(4, 1), (6, 2), (5, 2), (7, 3)]
"""Size and period, in seconds."""


@functools.cache
def job_of(name, shape):
    window = {"size": f"{shape[0]}s", "period": f"{shape[1]}s", "allowed_lateness": "1s"}
    common = {"input": {"path": "unused"}, "fields": {"id": "user", "time": "at"}, "secret": "${PANPRIV_SECRET}"}
    return load_job(common | {"window": window, "shards": 2, "statistics": {"it": STATISTICS[name]}})


def drawn_events(chance, count, first, last):
    return [
        {
            "user": chance.randrange(6),
            "page": chance.choice("aabbcd"),
            "amount": chance.choice([-2, -1, 0, 1, 1, 2]),
            "at": START + chance.randint(first, last),
        }
        for _ in range(count)
    ]


def messages_of(job, sharding, events, **how):
    decoder = MessageDecoder(Cleaner(job.sources[0].parsing, job.queries, is_live=True))
    sent = np.array([instant("", event["at"]) for event in events])
    columns, _, _ = decoder.decode([json.dumps(event).encode() for event in events], sent)
    sums = BundleSums(sharding, CleanColumns(0), 0, **how)
    return [*sums.add(columns, None, None), *sums.flush()]


def published(groups):
    return [
        (each.step, each.key, [round(numbers[0], 3) for numbers in each.estimates])
        for group in groups
        for each in group
    ]


def as_a_batch(job, seed, by_pane):
    """With what the operator is told of IDs, keys and clamping."""
    chance, (query,) = random.Random(seed), job.queries
    store, counts = WindowStore(sharding_of(query.plan)), Counter()
    for first in (0, 0, chance.choice([5, 30])):
        events = drawn_events(chance, chance.randint(1, 30), first, first + 12)
        for message in messages_of(job, store.sharding, events, by_pane=by_pane):
            store.enqueue(message)
    rows = published(release(store.sharding, store.finish_all(query.coverage, False, counts), None, {}))
    assert rows and store.table_rows == store.panes.table_rows == 0
    return rows, counts


def as_a_stream(job, seed, by_pane):
    """Events come early, in time and too late. Now and then it starts again from a checkpoint."""
    chance, counts, rows, now = random.Random(seed), Counter(), [], 0
    checkpoint, query = Checkpoint("checkpoint", job.seal, "test"), OpenWindows(job.queries[0], 2**30, False)
    for pause in [*chance.choices([0, 1, 1, 2, 9], k=8), 100]:
        events = drawn_events(chance, chance.randint(1, 9), now - 6, now + 3)
        for message in messages_of(job, query.store.sharding, events, is_cut=False, by_pane=by_pane):
            query.add(message, [{}], counts)
        query.make_room(LATEST)
        now += pause
        for step in query.due((START + now) * SECOND):
            rows += published(query.release(step, None, [{}], counts))
            query.settle(step)
        query.close_up_to(query.last_over((START + now) * SECOND))
        if chance.random() < 0.3:
            checkpoint.write([query], Reading([{}], [b""]))
            query = OpenWindows(job.queries[0], 2**30, False)
            checkpoint.restore([query])
    assert rows and query.store.table_rows == query.store.panes.table_rows == 0
    return rows, counts


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch, secret):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.fsync", lambda _: None)


def check_both_ways(run, name):
    @settings(max_examples=12, phases=[Phase.generate])
    @given(st.sampled_from(SHAPES), st.integers(0, 2**32))
    def check(shape, seed):
        assert run(job_of(name, shape), seed, by_pane=True) == run(job_of(name, shape), seed, by_pane=False)

    check()


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.parametrize("run", [as_a_batch, as_a_stream])
def test_panes_give_the_rows_of_whole_windows(run, name):
    check_both_ways(run, name)


def never_leaving(sums, position, sign, move=sliding._RunningSums.move):
    move(sums, position, max(sign, 0))


def earliest_only(tables, bound, latest_only=sliding.latest_only):
    return latest_only(tables[::-1], bound)[::-1]


PLANTED = {
    "a pane stays after its time": (as_a_batch, "deletions", (sliding._RunningSums, "move", never_leaving)),
    "a window's keys are not bounded": (as_a_batch, "users by key", (sliding, "bounded", lambda table, _: table)),
    "an ID is kept where it came first": (as_a_stream, "users", (sliding, "latest_only", earliest_only)),
    "panes are not restored": (as_a_stream, "totals", (panes.PaneStore, "restore", lambda *_: None)),
}


@pytest.mark.parametrize(("run", "name", "patch"), PLANTED.values(), ids=PLANTED)
def test_it_catches_a_planted_fault(monkeypatch, run, name, patch):
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError):
        check_both_ways(run, name)


@pytest.mark.parametrize("sealed", [{}, {"secret": "${PANPRIV_SECRET}"}])
def test_beam_agrees_with_a_plain_count_and_shuffles_an_event_little_more_than_once(panpriv, monkeypatch, sealed):
    shuffled, received = [], Sharding.received

    def counted(sharding, sent):
        message = received(sharding, sent)
        shuffled.append(message.tables[0].size)
        return message

    monkeypatch.setattr(Sharding, "received", counted)
    events = [{"user": at * at % 37, "at": START + at // 2} for at in range(400)]
    Path("log.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    job = {"input": {"path": "log.jsonl"}, "fields": {"id": "user", "time": "at"}, "shards": 2}
    job |= {"window": {"size": "7s", "period": "1s"}, "statistics": {"users": STATISTICS["users"]}} | sealed
    truth = [len({each["user"] for each in events if 0 <= each["at"] - START - at < 7}) for at in range(-6, 200)]
    for options in ([], ["--runner=FnApiRunner"]):
        assert [row["value"] for row in panpriv.rows(*options, **job)] == truth
    assert len(events) <= sum(shuffled) <= 1.3 * len(events)
