"""Loads a job, warns of what it will do badly, runs it, and shows the outcome."""

import contextlib
import gc
import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from panpriv_beam.commands.cautions import warnings_for
from panpriv_beam.commands.run import show
from panpriv_beam.commands.run.progress import log_to_stderr, showing_progress
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.running import batch_run
from panpriv_beam.running.local.batch import run_locally, workers_for


class StreamOptions(NamedTuple):
    detach: bool = False
    attach: bool = False
    metrics: str | None = None


def run(job: Job, options: StreamOptions, beam_options: Sequence[str]) -> None:
    if options.detach and not job.is_stream:
        raise PanprivError("--detach is for streams. A batch job's output is not known to be complete until it ends.")
    if any(options) and not job.is_stream:
        raise PanprivError("--attach and --metrics are for streams. Leave them out for a batch job.")
    for warning in warnings_for(job, stores_state=bool(beam_options) or job.needs_beam):
        show.warn(warning)
    has_run = _run_stream(job, options, beam_options) if job.is_stream else _run_batch(job, beam_options)
    if not has_run:
        print("The job graph was built; nothing was run.")


def _run_batch(job: Job, beam_options: Sequence[str]) -> bool:
    if workers := workers_for(job, beam_options):
        gc.freeze()
    else:
        with _loading_beam():
            from panpriv_beam.running.beam.batch import run_batch
            from panpriv_beam.running.beam.launch import launch_for
        launch = launch_for(job, beam_options)
    shows_progress = workers or not launch.runner.is_dataflow
    with batch_run.started(job) as started:
        with showing_progress() if shows_progress else contextlib.nullcontext() as progress:
            counts = run_locally(started, workers, progress)[1] if workers else run_batch(started, launch, progress)
        if counts is not None:
            show.show_run(job, counts, started.ledger_of_counts(counts), started.written)
            started.warn(show.warn)
    return counts is not None


def _run_stream(job: Job, options: StreamOptions, beam_options: Sequence[str]) -> bool:
    from panpriv_beam.commands.run.status import StatusScreen
    from panpriv_beam.running.local.stream_life import SKIPS_SHOW, run_local_stream

    if not (job.needs_beam or beam_options):
        if options.detach or options.attach:
            raise PanprivError("--detach and --attach are for a cluster. Here, run the command under a supervisor.")
        job = job.assuming(SKIPS_SHOW)
        show.show_guarantees(job)
        gc.freeze()
        with StatusScreen().shown(options.metrics) as screen:
            run_local_stream(job, screen)
        return True
    with _loading_beam():
        from panpriv_beam.running.beam.launch import launch_for
        from panpriv_beam.running.beam.stream import attach, run_stream
    launch = launch_for(job, beam_options)
    show.show_guarantees(job)
    if launch.cluster:  # The cluster's own account is shown; the job server calls every end but one a failure.
        logging.root.addFilter(lambda record: record.funcName != "read_messages")
    with StatusScreen().shown(options.metrics) as screen:
        if options.attach:
            attach(job, launch, screen)
            return True
        return run_stream(job, launch, options.detach, screen)


@contextlib.contextmanager
def _loading_beam() -> Iterator[None]:
    logging.disable(logging.WARNING)  # As it loads, Beam warns of cloud clients that a job may not need.
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
    log_to_stderr()
    gc.freeze()  # Otherwise each full collection walks all of Beam's modules again.
