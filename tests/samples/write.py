"""Writes the samples of the current format version. Those of a released version are never written again."""

import contextlib
import dataclasses
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import yaml

import panpriv_beam as pp
from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.cli import main
from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.pubsub.deliveries import SeenIds
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.secret import Secret, new_secret
from panpriv_beam.running.local.checkpoint import Checkpoint, Reading
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.sketches.byte_format import VERSION
from panpriv_beam.windowing.windows import LATEST, instant
from tests.catalogue import NOISELESS, STATISTICS, estimates, fed

VISITS = [b'{"user": %d, "at": "2024-03-04", "shop": "a"}' % user for user in range(30)]
MESSAGE_IDS = [str(10**15 + number) for number in range(len(VISITS))]
ACCUMULATED = {
    "cells": pp.DistinctCount(epsilon=60, expected=3000),
    "table": pp.DistinctCount(epsilon=1e6, pan_private=False),
}
JOB = """\
input: {path: visits.csv}
fields: {id: user, time: at, key: shop}
keys: [a, b]
where: {shop: a}
window: {size: 1d}
state_dir: state
statistics:
  users: {type: distinct_count, epsilon: 1, expected: 1000}
"""
TABLES = """\
input: {path: visits.csv}
fields: {id: user, time: at}
window: {size: 1d}
secret: {path: sample-secret.txt}
state_dir: state-of-tables
budget: {epsilon: 1000, delta: 1e-6, per: 30d}
statistics:
  found: {type: distinct_count, pan_private: false, fields: {key: shop}}
  today: {type: distinct_count, pan_private: false, window: {every: 12h}}
"""
SLIDING = """\
input: {path: visits.csv}
fields: {id: user, time: at}
window: {size: 3d, period: 1d}
secret: {path: sample-secret.txt}
statistics:
  users: {type: distinct_count, epsilon: 1000, pan_private: false}
"""


def write_tables(secret):
    sketch = pp.Summary(1e6, (0, 9), quantiles=[0.5]).sketch()
    sketch.update(["ann", "bo", "cy"], [1, 2, 30])
    Path("table.sketch").write_bytes(sketch.to_bytes(secret))
    write_events(secret)
    Path("tables.yaml").write_text(TABLES)
    main(["run", "tables.yaml", "--output", "tables.jsonl", "--until", "2024-03-04T12:00"])
    Path("state-of-tables/.lock").unlink(missing_ok=True)
    write_checkpoint("stream.checkpoint", {Partition("visits", 0): len(VISITS)}, b"[]")
    write_checkpoint("panes.checkpoint", {Partition("visits", 0): len(VISITS)}, b"[]", SLIDING)
    write_subscriptions_checkpoint()


def write_events(secret):
    sketch = pp.EventSummary(1e9, 2, (0, 9.5), ["count", "sum", "variance"], [0.9]).sketch()
    sketch.update(["ann", "bo", "bo", "bo"], [70, 1.25, 1.25, 1.25])
    Path("events.sketch").write_bytes(sketch.to_bytes(secret))


def write_subscriptions_checkpoint():
    seen = SeenIds()
    seen.add(hashing.fingerprints(pa.array(MESSAGE_IDS)), now=0)
    write_checkpoint("subscription.checkpoint", {}, bytes(16) + seen.to_bytes())


def write_checkpoint(name, positions, notes, job_text=TABLES):
    job = load_job(yaml.safe_load(job_text) | {"shards": 1})
    queries = [OpenWindows(query, 2**20, can_read_again=bool(positions)) for query in job.queries]
    decoder = MessageDecoder(Cleaner(job.sources[0].parsing, job.queries, is_live=True))
    sent, start = np.full(len(VISITS), instant("", "2024-03-04")), [dict.fromkeys(positions, 0)]
    events, _, marks = decoder.decode(VISITS, sent)
    for at, query in enumerate(queries):
        sums = BundleSums(query.store.sharding, CleanColumns(at), 0, is_cut=False, by_pane=True)
        query.note(marks[at], sent, start, is_first_reading=True)
        for message in [*sums.add(events, None, None), *sums.flush()]:
            query.add(message, start, Counter())
        query.make_room(LATEST)
    Checkpoint(name, job.seal, "sample").write(queries, Reading([positions], [notes]))


def write_accumulators(secret):
    for name, statistic in ACCUMULATED.items():
        fn = pp.SketchFn(statistic, secret=secret, noise="once")
        accumulator = fn.add_inputs(fn.create_accumulator(), ["ann", "bo", "cy", "ann"])
        Path(f"{name}.accumulator").write_bytes(fn.get_accumulator_coder().encode(accumulator))


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{VERSION}"
    folder.mkdir()
    values = {}
    for name, statistic in STATISTICS.items():
        sketch = fed(statistic)
        if name in ("distinct", "deletions", "frequencies"):
            sketch, other = (fed(dataclasses.replace(statistic, epsilon=4)) for _ in range(2))
            sketch.merge(other)
            sketch.renoise(5.0)
        (folder / f"{name}.open.sketch").write_bytes(fed(statistic).to_bytes())
        values[name] = [estimate.value for estimate in estimates(sketch)][:3]
        (folder / f"{name}.released.sketch").write_bytes(sketch.to_bytes())
    (folder / "sample-secret.txt").write_text(new_secret() + "\n")  # It protects nothing but this sample.
    sealed = fed(NOISELESS["sum_universe"]).to_bytes(secret=Secret.from_file(folder / "sample-secret.txt"))
    (folder / "sealed.sketch").write_bytes(sealed)
    with contextlib.chdir(folder):
        Path("visits.csv").write_text("user,at,shop\nann,2024-03-04,a\n")
        Path("job.yaml").write_text(JOB)
        main(["run", "job.yaml", "--output", "published.jsonl", "--until", "2024-03-05"])
        Path("state/.lock").unlink(missing_ok=True)
        write_tables(Secret.from_file("sample-secret.txt"))
        write_accumulators(Secret.from_file("sample-secret.txt"))
    (folder / "values.json").write_text(json.dumps(values, indent=1) + "\n")
