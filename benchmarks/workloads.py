"""One timed split of work a process, so that peak memory is its own. `speed` runs these.

    python -m benchmarks.workloads NAME [ARGUMENT...]

It prints seconds, peak bytes and the answer, as JSON. Imports are not timed; building and running the pipeline are.
"""

import gc
import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import apache_beam as beam
import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner import fn_runner  # noqa: F401  (Beam would load it on first use.)
from apache_beam.transforms.stats import ApproximateUnique

import panpriv_beam as pp
from panpriv_beam.jobs.job import load_job
from panpriv_beam.privacy.secret import new_secret
from panpriv_beam.running import batch_run
from panpriv_beam.running.beam.batch import run_batch
from panpriv_beam.running.beam.launch import launch_for
from panpriv_beam.running.local.batch import run_locally, workers_for

KEYS = [f"k{number}" for number in range(20)]
USERS = 10**6
STATISTICS = {
    "DistinctCount": {"type": "distinct_count", "expected": USERS},
    "DistinctCount, deletions": {"type": "distinct_count", "expected": USERS, "deletions": True},
    "CroppedSum, expected": {"type": "cropped_sum", "cap": 10, "expected": USERS},
    "CroppedSum, universe": {"type": "cropped_sum", "cap": 10, "universe": USERS},
    "CroppedSecondMoment, expected": {"type": "cropped_second_moment", "cap": 4, "expected": USERS},
    "CroppedSecondMoment, universe": {"type": "cropped_second_moment", "cap": 4, "universe": USERS},
    "CroppedDotProduct, expected": {"type": "cropped_dot_product", "cap": 4, "expected": USERS},
    "SoftCroppedMoment": {"type": "soft_cropped_moment", "p": 0.5, "scale": 10, "expected": USERS},
    "HeavyHitterCount": {"type": "heavy_hitter_count", "k": 10_000, "total": 10**7},
    "HeavyHitterCount, contribution": {"type": "heavy_hitter_count", "k": 100, "total": 10**7, "contribution": 1},
    "FrequencyHistogram": {"type": "frequency_histogram", "up_to": 5, "expected": USERS},
    "Frequencies": {"type": "frequencies", "items": [f"user-{number}" for number in range(1000)]},
    "TopItems": {"type": "top_items", "max_length": 12},
}


def first_of(build):
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        with beam.Pipeline("FnApiRunner") as pipeline:
            _ = build(pipeline) | "Answer" >> beam.Map(lambda value: answer.write_text(str(float(value))))
        return float(answer.read_text())


def job(settings, *options):
    with tempfile.TemporaryDirectory() as folder:
        loaded = load_job(settings | {"output": {"path": f"{folder}/out.jsonl"}})
        with batch_run.started(loaded) as run:
            if workers := workers_for(loaded, options):
                run_locally(run, workers)
            else:
                run_batch(run, launch_for(loaded, options))
        with open(f"{folder}/out.jsonl") as file:
            return next((json.loads(line)["value"] for line in file), None)  # TopItems may find nothing.


def ours(path, statistic="DistinctCount", *options, **more):
    """A job file, so this includes the checks and cleaning that `panpriv run` does."""
    settings, inputs = STATISTICS[statistic] | {"epsilon": 1}, [{"path": path}]
    if "DotProduct" in statistic:  # Half of the files on each side, so that the rows are as many.
        inputs = [{"path": f"{path}/*[{digits}].parquet"} for digits in ("02468", "13579")]
    column = "number" if "universe" in settings else "user"
    return job({"input": inputs, "fields": {"id": column}, "statistics": {"it": settings}} | more, *options)


def ours_on_beam(path, **more):
    return ours(path, "DistinctCount", "--runner=FnApiRunner", **more)


def ours_sealed(path):
    return ours_on_beam(path, secret="${PANPRIV_SECRET}")


def ours_in_groups(path):
    statistics = {"it": {"type": "distinct_count", "epsilon": 1, "expected": 1000}}
    fields = {"id": "user", "time": "time", "key": "key"}
    settings = {"input": {"path": path}, "fields": fields, "keys": KEYS, "window": {"size": "1h"}}
    return job(settings | {"statistics": statistics, "one_key_per_id": True})


def table_on_beam(path):
    statistics = {"it": {"type": "distinct_count", "epsilon": 1, "pan_private": False}}
    return job({"input": {"path": path}, "fields": {"id": "user"}, "statistics": statistics}, "--runner=FnApiRunner")


def rows(pipeline, path, columns=("user",)):
    return pipeline | beam.io.ReadFromParquet(f"{path}/*", columns=list(columns))


def ours_by_row(path):
    users = pp.DistinctCount(epsilon=1, expected=USERS)
    return first_of(lambda p: rows(p, path) | pp.Aggregate(users, id="user") | beam.Map(lambda row: row.value))


def sketch_fn(path):
    users = pp.DistinctCount(epsilon=1, expected=USERS, pan_private=False)
    combine = beam.CombineGlobally(pp.SketchFn(users, secret=pp.Secret.from_env("PANPRIV_SECRET")))
    return first_of(
        lambda p: rows(p, path) | beam.Map(lambda row: row["user"]) | combine | "Value" >> beam.Map(lambda it: it.value)
    )


def only_reading(path):
    read = beam.io.ReadFromParquetBatched(f"{path}/*", columns=["user"])
    return first_of(lambda p: p | read | beam.Map(len) | beam.CombineGlobally(sum))


def approximate_unique(path):
    return first_of(
        lambda p: rows(p, path) | beam.Map(lambda row: row["user"]) | ApproximateUnique.Globally(error=0.02)
    )


def pipeline_dp(path, in_groups=""):
    import pipeline_dp as dp

    def build(pipeline):
        accountant = dp.NaiveBudgetAccountant(total_epsilon=1, total_delta=0)
        engine = dp.DPEngine(accountant, dp.BeamBackend())
        bounds = {"max_partitions_contributed": 1, "max_contributions_per_partition": 1}
        parameters = dp.AggregateParams(
            metrics=[dp.Metrics.PRIVACY_ID_COUNT], noise_kind=dp.NoiseKind.LAPLACE, **bounds
        )
        group = (lambda row: (row["time"].timestamp() // 3600, row["key"])) if in_groups else (lambda row: 0)
        extractors = dp.DataExtractors(
            privacy_id_extractor=lambda row: row["user"], partition_extractor=group, value_extractor=lambda row: 0
        )
        groups = [(float(hour), key) for hour in range(1000) for key in KEYS] if in_groups else [0]
        events = rows(pipeline, path, ("user", "time", "key") if in_groups else ("user",))
        counts = engine.aggregate(events, parameters, extractors, public_partitions=groups)
        accountant.compute_budgets()
        return (
            counts
            | "Counts" >> beam.Map(lambda pair: pair[1].privacy_id_count)
            | "Largest" >> beam.CombineGlobally(max).without_defaults()
        )

    return first_of(build)


def updates(path):
    """Only the updates are timed, in turns. A ready list of Python strings is DataSketches' best case."""
    import datasketches

    column = pq.read_table(path, columns=["user"])["user"].combine_chunks()
    strings, users = column.to_pylist(), pp.DistinctCount(epsilon=1, expected=USERS)
    times = {"ours": [], "from Arrow": [], "from a list": []}
    for name in [*times] * 15:
        sketch = users.sketch() if name == "ours" else datasketches.hll_sketch(14)
        update, start = sketch.update, time.perf_counter()
        if name == "ours":
            update(column)
        else:
            for user in strings if name == "from a list" else column.to_pylist():
                update(user)
        times[name].append(time.perf_counter() - start)
    return {name: {"seconds": min(each)} for name, each in times.items()}


def main():
    work = globals()[sys.argv[1]]
    if work is pipeline_dp:
        import pipeline_dp as _  # noqa: F401
    os.environ["PANPRIV_SECRET"] = new_secret()
    gc.freeze()  # As the command does; every workload gets it.
    start = time.perf_counter()
    answer = work(*sys.argv[2:])
    result = {"seconds": time.perf_counter() - start}
    result["peak"] = 1024 * max(
        resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(json.dumps(result | (answer if isinstance(answer, dict) else {"answer": answer})))


if __name__ == "__main__":
    main()
