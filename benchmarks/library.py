"""Times the library on Dataflow's shapes, beside Beam's own sum by key, and prints the ratios.

python -m benchmarks.library [PRISM'S BINARY]
"""

import json
import os
import resource
import subprocess
import sys
import time

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import panpriv_beam as pp
from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import Fields
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.privacy.secret import new_secret
from panpriv_beam.transforms.plain_coder import PlainCoder

STATES = {"cells": pp.DistinctCount(epsilon=1, expected=1000), "table": pp.DistinctCount(epsilon=1, pan_private=False)}
SECRET = pp.Secret.from_env("PANPRIV_SECRET")
BUNDLES = 600


def event(number, keys):
    return {"user": f"u{number}", "key": str(number % keys)}


def aggregate(state, keys):
    if state == "beam":
        return beam.Map(lambda row: (row["key"], 1)) | beam.CombinePerKey(sum)
    return pp.Aggregate(STATES[state], "user", key="key", keys=range(keys), one_key_per_id=True, secret=SECRET)


def seconds_of(build, *options):
    pipeline = beam.Pipeline(options=PipelineOptions(list(options)))
    began = time.perf_counter()
    build(pipeline)
    pipeline.run().wait_until_finish()
    return time.perf_counter() - began


def a_bundle(state, keys, events, *options):
    """Seconds for one more bundle: the time of many, less that of a few."""

    def stream_of(bundles):
        stream = TestStream()
        for first in range(0, bundles * events, events):
            stream.add_elements([TimestampedValue(event(first + each, keys), 1) for each in range(events)])
        windowed = stream.advance_watermark_to_infinity() | beam.WindowInto(FixedWindows(60))
        return lambda pipeline: pipeline | windowed | aggregate(state, keys)

    _, few, many = (seconds_of(stream_of(bundles), "--streaming", *options) for bundles in (1, 10, BUNDLES + 10))
    return (many - few) / BUNDLES


def bytes_an_event(state, keys, events):
    plan = Plan({"users": STATES[state]}, tuple(map(str, range(keys))), one_key_per_id=True, seal=Seal.of(SECRET))
    sharding = sharding_of(plan)
    sums = BundleSums(sharding, Fields("user", None, "key", None), 0, is_cut=False)
    messages = [*sums.add([event(each, keys) for each in range(events)], None, None), *sums.flush()]
    return sum(len(PlainCoder().encode(sharding.for_shuffle(message))) for message in messages) / events


def many_keys(state, keys):
    def build(pipeline):
        _ = (
            pipeline
            | beam.Impulse()
            | beam.FlatMap(lambda _: (event(each, keys) for each in range(10 * keys)))
            | aggregate(state, keys)
        )

    return seconds_of(build, "--runner=FnApiRunner")


def peak_of_sketch_fn(state):
    def build(pipeline):
        pairs = pipeline | beam.Impulse() | beam.FlatMap(lambda _: ((each % 10_000, each) for each in range(100_000)))
        statistic = pp.DistinctCount(epsilon=1, expected=100_000) if state == "cells" else STATES[state]
        _ = pairs | beam.CombinePerKey(pp.SketchFn(statistic, secret=SECRET, noise="once"))

    seconds_of(build, "--runner=FnApiRunner")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def measured(function, *arguments):
    """In a process of its own."""
    command = [sys.executable, "-m", "benchmarks.library", "--one", json.dumps([function.__name__, *arguments])]
    return float(subprocess.check_output(command, stderr=subprocess.DEVNULL).splitlines()[-1])


def main():
    os.environ.setdefault("PANPRIV_SECRET", new_secret())
    if sys.argv[1:2] == ["--one"]:
        name, *arguments = json.loads(sys.argv[2])
        print(globals()[name](*arguments))
        return
    runners = {"DirectRunner": ["--runner=BundleBasedDirectRunner"]}
    if sys.argv[1:]:
        runners["Prism"] = ["--runner=PrismRunner", f"--prism_location={sys.argv[1]}"]
    print("| runner | keys | events a bundle | Beam's sum | cells | table | bytes an event |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for runner, options in runners.items():
        for keys, events in ((1, 1), (1, 10), (1000, 1), (1000, 10)):
            own, *ours = (measured(a_bundle, state, keys, events, *options) for state in ("beam", *STATES))
            ratios = " | ".join(f"{each / own:.1f}×" for each in ours)
            most = max(bytes_an_event(state, keys, events) for state in STATES)
            print(f"| {runner} | {keys:,} | {events} | {1000 * own:.1f} ms | {ratios} | {most:.0f} |", flush=True)
    own, ours = (measured(many_keys, state, 100_000) for state in ("beam", "cells"))
    print(f"\n100,000 noisy keys and 10^6 events: {ours / own:.1f}× Beam's {own:.1f} s.")
    for state in STATES:
        print(f"SketchFn on 10,000 keys, with {state}: a peak of {measured(peak_of_sketch_fn, state):.0f} MB.")


if __name__ == "__main__":
    main()
