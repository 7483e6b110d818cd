"""An intruder copies every checkpoint of a real job, and asks who came between two of them."""

import time
from pathlib import Path

import numpy as np
import pytest

import panpriv_beam as pp
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.jobs.job import load_job
from panpriv_beam.privacy import hashing
from panpriv_beam.sketches import byte_format
from tests.streaming import servers, traces

SETTINGS = {"epsilon": 1, "expected": 100_000, "deletions": True}
CANDIDATES = [f"CANARY-{each}" for each in range(10_000)]
VISITORS = CANDIDATES[::200]
BLANK = pp.DistinctCount(**SETTINGS).sketch()
SEAL_BEFORE, SEAL_AFTER, DIGEST = 40, 16, 32


def varint(number):
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)


def stored_cells(checkpoint, is_sealed, length):
    """The piece is found by its length, which is public. So is the place of the cells, were a seal to keep them."""
    data = b"".join(traces.contents(checkpoint))
    as_bytes = b"\x03" + varint(length + is_sealed * (SEAL_BEFORE + SEAL_AFTER))  # As Beam's coder writes them.
    end = data.index(as_bytes) + len(as_bytes) + is_sealed * SEAL_BEFORE + length - DIGEST
    return np.frombuffer(data[end - len(byte_format.decode(BLANK.to_bytes())[1]) : end], np.uint8)


def named_from(changed):
    law, events = BLANK.laws[0], Events(Ids(canonical(CANDIDATES)), np.ones(len(CANDIDATES), np.int64))
    cells = BLANK.statistic.mechanism.route(events)[0].cells
    moved = (law.unpack(changed.data, law.size)[cells] != 0) & (cells >= 0)
    return {user for user, has_moved in zip(CANDIDATES, moved, strict=True) if has_moved}


@pytest.mark.parametrize("secret", [None, "${PANPRIV_SECRET}"], ids=["open", "sealed"])
def test_two_checkpoints_show_who_came_unless_they_are_sealed(operator, secret):
    now, flink = time.time(), operator.flink
    job = operator.job(
        source={"offsets": "earliest"},
        window={"size": "1d", "allowed_lateness": "1d"},
        statistics={"users": {"type": "distinct_count", **SETTINGS}},
        output={"path": str(operator.folder / "out" / "rows.jsonl")},
        secret=secret,
    )

    def checkpoint_after(users, messages):
        operator.topics.send({"user": user, "at": now} for user in users)
        operator.wait(lambda: run.job.metrics("panpriv", "")["messages"] >= messages, "the events", run)
        run.job.checkpoint_now()
        return flink.last_checkpoint(run.job)

    run = operator.start(job)
    checkpoints = [checkpoint_after(["first"] * 4, 4), checkpoint_after(VISITORS, 4 + len(VISITORS))]
    (newborn,) = sharding_of(load_job(job).plan_of["users"]).newborn(0, 0).sketches
    before, after = (stored_cells(each, bool(secret), len(newborn.to_bytes())) for each in checkpoints)
    named = named_from(before ^ after)
    of_visitors = len(named & set(VISITORS)) / len(VISITORS)
    of_others = len(named - set(VISITORS)) / (len(CANDIDATES) - len(VISITORS))
    print(f"named: {of_visitors:.2%} of visitors, {of_others:.2%} of others")
    assert abs(of_visitors - of_others) < 0.15 if secret else of_visitors - of_others > 0.8

    savepoint = Path(flink.savepoint(run.job, "cancel").removeprefix("file:"))
    operator.ended(run)
    stored = traces.contents(flink.folder / "checkpoints" / run.job.identifier, savepoint)
    assert any(byte_format.MAGIC in data for data in stored) != bool(secret)
    graph = repr([flink.rest.ask(f"/jobs/{run.job.identifier}/{part}") for part in ("config", "plan")]).encode()
    logs = [each.log.read_bytes() for each in flink.processes]
    for data in (b"".join(stored), graph, *logs, *traces.contents(operator.folder)):
        assert (traces.of_secrets(data), traces.of_users(data, VISITORS)) == (0, [])


def test_the_searches_find_what_is_planted():
    planted = hashing.fingerprints(canonical(["ann"])).byteswap().tobytes()
    assert traces.of_users(b"abc" + planted + b"CANARY", ["bo", "ann"]) == [b"CANARY", "a hash"]
    assert traces.of_secrets(b"abc" + servers.SECRETS["OTHER_SECRET"].encode()) > 0
