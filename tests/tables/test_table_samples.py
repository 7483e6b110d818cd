"""The samples of a saved table, of a state folder with running totals, and of a checkpoint."""

import json
import shutil
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pytest
import yaml

import panpriv_beam as pp
from panpriv_beam.connectors.pubsub.deliveries import SeenIds
from panpriv_beam.jobs.job import load_job
from panpriv_beam.privacy import hashing
from panpriv_beam.running.local.checkpoint import Checkpoint, Reading
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.windowing.windows import LATEST
from tests.aggregation.test_panes import messages_of
from tests.command_line import ROOT
from tests.samples.write import MESSAGE_IDS, SLIDING


@pytest.fixture(autouse=True)
def samples(panpriv):
    shutil.copytree(ROOT / "tests" / "samples" / "format_3", ".", dirs_exist_ok=True)


def test_the_saved_table_opens():
    released = pp.load(Path("table.sketch").read_bytes(), pp.Secret.from_file("sample-secret.txt")).release()
    assert [round(each.value) for each in released.values()] == [3, 12, 4, 2]


def test_the_saved_table_of_events_opens():
    sketch = pp.load(Path("events.sketch").read_bytes(), pp.Secret.from_file("sample-secret.txt"))
    assert [each.value for each in sketch.release().values()] == pytest.approx([3, 12, 15.125, 9.5], abs=1e-4)


def test_the_running_total_goes_on(panpriv):
    before = Path("tables.jsonl").read_text()
    panpriv("run", "tables.yaml", "--output", "tables.jsonl", "--until", "2024-03-05")
    first, second = Path("tables.jsonl").read_text().splitlines()
    assert first == before.strip() and json.loads(second)["value"] == 1


def test_the_checkpoint_has_its_offsets_and_its_counts():
    job = load_job(yaml.safe_load(Path("tables.yaml").read_text()) | {"shards": 1})
    queries = [OpenWindows(query, 2**20, can_read_again=True) for query in job.queries]
    (positions,), _ = Checkpoint("stream.checkpoint", job.seal, "sample").restore(queries)
    assert list(positions.values()) == [30]
    for query in queries:
        (results,) = query.release(query.plan.timeline.steps_of(*query.store.windows).start, None, [], Counter())
        assert results[-1].estimates[0][0] == 30


@pytest.mark.parametrize("name", ["sliding.checkpoint", "panes.checkpoint"], ids=["by window", "by pane"])
def test_sliding_windows_go_on_from_a_checkpoint_through_another(name):
    job = load_job(yaml.safe_load(SLIDING) | {"shards": 1})
    query, again = (OpenWindows(job.queries[0], 2**20, can_read_again=True) for _ in range(2))
    reading = Checkpoint(name, job.seal, "sample").restore([query])
    next_day = [{"user": user, "at": "2024-03-05"} for user in range(25, 40)]
    for message in messages_of(job, query.store.sharding, next_day, is_cut=False, by_pane=True):
        query.add(message, reading.positions, Counter())
    query.make_room(LATEST)
    Checkpoint(name, job.seal, "sample").write([query], Reading(reading.positions, [b""]))
    Checkpoint(name, job.seal, "sample").restore([again])
    groups = [group for step in sorted(again.store.windows) for group in again.release(step, None, [], Counter())]
    assert [results[0].estimates[0][0] for results in groups] == [30, 40, 40, 15]


def test_a_subscriptions_checkpoint_has_its_counts_and_the_ids_of_its_messages():
    job = load_job(yaml.safe_load(Path("tables.yaml").read_text()) | {"shards": 1})
    queries = [OpenWindows(query, 2**20, can_read_again=False) for query in job.queries]
    _, (notes,) = Checkpoint("subscription.checkpoint", job.seal, "sample").restore(queries)
    (seen := SeenIds()).restore(notes[16:])
    assert seen.has(hashing.fingerprints(pa.array([*MESSAGE_IDS, "another"]))).tolist() == [True] * 30 + [False]
    assert [query.store.table_rows for query in queries] == [30, 30]
