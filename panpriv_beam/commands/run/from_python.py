"""Runs a batch job from a program or a notebook."""

import dataclasses
import warnings
from typing import Any

import pyarrow as pa

from panpriv_beam.commands.cautions import warnings_for
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.frames import FrameSource
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job, JobLike, load_job
from panpriv_beam.running import batch_run
from panpriv_beam.running.local.batch import run_locally, workers_for
from panpriv_beam.running.remarks import remarks_on


def run(job: JobLike, data: Any = None, *, until: Any = None, again: Any = None) -> pa.Table:
    """Runs a job file, or its settings as a dict, and gives its rows. The table's metadata has the guarantee.

    `data` is a pandas, Polars or Arrow table in place of `input`. An `output` is optional, and is written if given.
    `until` and `again` are times, as the command takes them. What it would warn of comes as Python warnings.
    """
    loaded = load_job(job, until=None if until is None else str(until), again=() if again is None else [str(again)])
    if loaded.is_stream or not workers_for(loaded, []):
        raise PanprivError("This job is a stream, or needs Beam. Start it with the command: panpriv run JOB.")
    loaded = loaded if data is None else _reading(loaded, data)
    said = warnings_for(loaded)
    with batch_run.started(loaded, needs_output=False) as started:
        results, counts = run_locally(started, workers=1)  # A notebook has threads, so it must not be forked.
        table = estimates_file.as_table(started.rows(results))
        guarantee = started.guarantee_file(results)
        started.warn(said.append)
    for text in [*said, *(each.text for each in remarks_on(loaded, counts) if not each.is_routine)]:
        warnings.warn(text.removeprefix("Warning: "), stacklevel=2)
    return table.replace_schema_metadata({"guarantee": guarantee})


def _reading(job: Job, data: Any) -> Job:
    if len(job.spec.input) > 1 or any(plan.inputs_needed > 1 for plan in job.plans):
        raise PanprivError("data takes the place of one input, and this job needs two. Give both as files.")
    return dataclasses.replace(job, sources=[FrameSource(job.sources[0].parsing, data)])
