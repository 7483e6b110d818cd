"""What every engine does before it starts: checks where the job reads and writes, and sets up its publishers."""

import os
from collections.abc import Callable

from panpriv_beam import storage
from panpriv_beam.aggregation.result import Saving
from panpriv_beam.clock import HOST, Clock
from panpriv_beam.connectors.settings import SERVICES
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.guarantee_file import guarantee_file
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running import enforcing
from panpriv_beam.running.state_dir import StateDir


def as_recorded(job: Job, state: StateDir | None, warn: Callable[[str], None], clock: Clock = HOST) -> Job:
    """The job as its state_dir lets it run."""
    if state is None:
        return job
    job = enforcing.within_budget(job, state, warn, clock) if job.budget else job
    for warning in state.meanings.warnings:
        warn(warning)
    return job


def publishers(job: Job, staged: str | None, state: StateDir | None) -> list[Publisher]:
    """One for each query."""
    folder, places = staged or job.spec.output.sketches, [source.place for source in job.sources]

    def saving(query: Query) -> Saving | None:
        stream = repr([places, query.selection.identity])
        return Saving(storage.absolute(folder), stream, state.id if state else None) if folder else None

    record, closed_until = (state.record, state.meanings.closed_until) if state else (None, {})
    least = job.spec.output.min_value
    return [
        Publisher(saving(query), record, least, unpaid=query.coverage.unpaid, closed_until=closed_until)
        for query in job.queries
    ]


def check_places(job: Job, needs_output: bool = True) -> None:
    spec, output = job.spec, job.spec.output
    if not all(source.place for source in job.sources):
        raise PanprivError(f"The job has no input. Set input.path (or {', '.join(SERVICES[1:])}), or pass --input.")
    if len(job.sources) < max(plan.inputs_needed for plan in job.plans):
        raise PanprivError("A statistic of two streams needs two inputs: list both under input, or pass --input twice.")
    if needs_output and not job.sink:
        raise PanprivError(f"The job has no output. Set output.path (or {', '.join(SERVICES[1:])}), or pass --output.")
    for setting, path in (
        ("output.path", job.sink.path if job.sink else None),
        ("output.sketches", output.sketches and output.sketches + "/-"),
        ("state_dir", spec.state_dir and spec.state_dir + "/-"),
    ):
        if path is None or storage.is_remote(path):
            continue
        folder = os.path.dirname(os.path.abspath(path))
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise PanprivError(f"{setting} cannot be written. Name a place in a folder that you may write to.")
        if any(source.path and os.path.realpath(source.path) == os.path.realpath(path) for source in job.sources):
            raise PanprivError("output.path is the input file. Name another file.")


def write_guarantee(job: Job, state: StateDir | None) -> None:
    """Of a stream."""
    if job.sink:
        job.sink.write_guarantee(
            guarantee_file(job, state.ledger(), state.meanings.definitions)
            if state
            else guarantee_file(job, Ledger(), {})
        )
