"""Runs small pipelines and collects their output, with no grouping that a runner could drop."""

import pickle
import tempfile
import uuid
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions


def _keep(element, folder):
    Path(folder, uuid.uuid4().hex).write_bytes(pickle.dumps(element))


def collect(build, *options, runner="FnApiRunner"):
    """`build` takes a pipeline and gives a PCollection. Returns its elements and the pipeline's counters."""
    with tempfile.TemporaryDirectory() as folder:
        pipeline = beam.Pipeline(options=PipelineOptions([f"--runner={runner}", *options]))  # A later --runner wins.
        _ = build(pipeline) | "Keep" >> beam.Map(_keep, folder)
        result = pipeline.run()
        result.wait_until_finish()
        counters = {}
        for each in result.metrics().query()["counters"]:
            counters[each.key.metric.name] = counters.get(each.key.metric.name, 0) + (each.result or 0)
        return [pickle.loads(path.read_bytes()) for path in Path(folder).iterdir()], counters


def seconds(timestamp):
    return timestamp.micros // 10**6


def assert_near(rows, truth, label=lambda row: row.key):
    """Exactly the expected rows are there, each once, and each within five of its standard errors."""
    assert sorted(map(label, rows), key=repr) == sorted(truth, key=repr)
    for row in rows:
        assert abs(row.value - truth[label(row)]) <= 5 * row.stderr + 1e-6, row
