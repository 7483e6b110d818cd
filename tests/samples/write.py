"""Writes the samples of the current format version. Those of a released version are never written again."""

import contextlib
import dataclasses
import json
from collections import Counter
from pathlib import Path

import numpy as np
import yaml

import panpriv_beam as pp
from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.cli import main
from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.privacy.secret import Secret, new_secret
from panpriv_beam.running.local.checkpoint import Checkpoint
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.sketches.byte_format import VERSION
from tests.catalogue import NOISELESS, STATISTICS, estimates, fed

VISITS = [b'{"user": %d, "at": "2024-03-04", "shop": "a"}' % user for user in range(30)]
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


def write_tables(secret):
    sketch = pp.Summary(1e6, (0, 9), quantiles=[0.5]).sketch()
    sketch.update(["ann", "bo", "cy"], [1, 2, 30])
    Path("table.sketch").write_bytes(sketch.to_bytes(secret))
    Path("tables.yaml").write_text(TABLES)
    main(["run", "tables.yaml", "--output", "tables.jsonl", "--until", "2024-03-04T12:00"])
    Path("state-of-tables/.lock").unlink(missing_ok=True)
    job = load_job(yaml.safe_load(TABLES) | {"shards": 1})
    queries = [OpenWindows(query, 2**20) for query in job.queries]
    for at, query in enumerate(queries):
        events, _ = MessageDecoder(job.cleaner(job.sources[0])).decode(VISITS, np.zeros(len(VISITS), int))
        sums = BundleSums(query.store.sharding, CleanColumns(at), 0)
        for message in [*sums.add(events, None, None), *sums.flush()]:
            query.add(message, [{Partition("visits", 0): 0}], Counter())
    Checkpoint("stream.checkpoint", job.seal, "sample").write(queries, [{Partition("visits", 0): len(VISITS)}])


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
