"""Runs a batch job on a Beam runner, until its input ends."""

import contextlib
import uuid
from collections import Counter
from typing import Any

from panpriv_beam.errors import RunnerError
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.beam.failures import plain_errors
from panpriv_beam.running.beam.flink import FlinkJob
from panpriv_beam.running.beam.launch import Launch
from panpriv_beam.running.beam.pipeline import batch_pipeline
from panpriv_beam.stopping import Interrupts
from panpriv_beam.transforms.metrics import counts_of


def run_batch(run: BatchRun, launch: Launch, progress: str | None = None) -> Counter[str] | None:
    """Gives the operator's counts; or None after Beam's --dry_run."""
    if run.job.seal and launch.has_local_workers:
        run.job.seal.check()
    if launch.cluster:
        launch = launch.with_defaults(job_name=f"panpriv-{uuid.uuid4().hex[:16]}")
    with plain_errors(run.job):
        result = batch_pipeline(run, launch, progress if launch.runner.is_local else None).run()
        return None if launch.is_dry_run else _finish(result, launch)


def _finish(result: Any, launch: Launch) -> Counter[str]:
    try:
        with Interrupts().at_once():
            state = result.wait_until_finish()
    except KeyboardInterrupt:
        with contextlib.suppress(Exception):
            _cancel(result, launch)
        raise
    if state != "DONE":
        raise RunnerError(f"The pipeline ended in the state {state}. See the runner's log.")
    return counts_of(result)


def _cancel(result: Any, launch: Launch) -> None:
    if cluster := launch.cluster:
        for identifier in cluster.jobs_named(launch.given["job_name"]):
            FlinkJob(cluster, identifier).cancel()
    else:
        result.cancel()
