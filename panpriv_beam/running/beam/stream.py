"""Launches a stream, once and with safe settings, and hands it to whoever watches it."""

import contextlib
import dataclasses
from typing import Any

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running import preparing, state_dir
from panpriv_beam.running.beam import resuming
from panpriv_beam.running.beam.failures import plain_errors
from panpriv_beam.running.beam.flink import Cluster
from panpriv_beam.running.beam.launch import Launch
from panpriv_beam.running.beam.pipeline import stream_pipeline
from panpriv_beam.running.beam.watch import Watch
from panpriv_beam.running.beam.watch_flink import FlinkWatch, check_checkpoints
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.running.status import Screen
from panpriv_beam.transforms.gathering import GATHERED

_UNALIGNED = ("execution.checkpointing.unaligned.enabled", "execution.checkpointing.unaligned")


def run_stream(job: Job, launch: Launch, detach: bool, screen: Screen) -> bool:
    """Returns once it has ended, been stopped, or been left to run. False if it was only built, by Beam's --dry_run."""
    preparing.check_places(job)
    _check_launch(job, launch, detach, screen)
    launch, locks = launch.with_defaults(job_name=state_dir.stream_name(job)), contextlib.ExitStack()
    with plain_errors(job), state_dir.opened(job, locks) as state:
        if cluster := launch.cluster:
            _check_cluster(cluster, _names(job, launch, state))
        job = job if launch.runner.is_flink else job.assuming(GATHERED)
        job = preparing.as_recorded(job, state, lambda text: screen.say(f"Warning: {text}"))
        start = resuming.prepare(job, launch, state, screen.say)
        pipeline = stream_pipeline(start.job, start.launch, _publishers(start, state))
        if launch.is_dry_run:
            pipeline.run()
            return False
        if state:
            state.save()
        preparing.write_guarantee(job, state)
        watch = FlinkWatch(cluster, start, state, screen, locks.close) if cluster else Watch(start, state, screen)
        watch.run(pipeline, detach)
        return True


def attach(job: Job, launch: Launch, screen: Screen) -> None:
    """Watches the job that is running on the cluster, as the command that started it did."""
    if not (cluster := launch.cluster):
        raise PanprivError("--attach needs --flink_master, to find the running job.")
    launch, locks = launch.with_defaults(job_name=state_dir.stream_name(job)), contextlib.ExitStack()
    with plain_errors(job), state_dir.opened(job, locks) as state:
        if not (running := cluster.running_named(*_names(job, launch, state))):
            raise PanprivError("This job is not running on the cluster. To start it, leave --attach out.")
        FlinkWatch(cluster, resuming.attached(job, launch, state, screen.say), state, screen, locks.close).attach(
            running[0]
        )


def _names(job: Job, launch: Launch, state: StateDir | None) -> list[str]:
    earlier = [state.stream.job_name] if state and state.stream else []
    return [state_dir.stream_name(job), launch.given["job_name"], *earlier]


def _publishers(start: resuming.Prepared, state: StateDir | None) -> list[Publisher]:
    trackers = start.trackers

    def read_until() -> int | None:
        return min(tracker.read_until() or 0 for tracker in trackers) or None

    def check() -> None:
        for tracker in trackers:
            tracker.check()

    evidence: dict[str, Any] = {"read_until": read_until} if start.tracks_offsets else {"check": check}
    return [
        dataclasses.replace(publisher, waits_for_checkpoint=start.waits_for_checkpoint, **evidence)
        for publisher in preparing.publishers(start.job, None, state)
    ]


def _check_launch(job: Job, launch: Launch, detach: bool, screen: Screen) -> None:
    if job.seal and launch.has_local_workers:
        job.seal.check()
    if detach and (launch.has_local_workers or not (launch.cluster or launch.runner.is_dataflow)):
        raise PanprivError(
            "--detach needs a job that lives on without this command: Dataflow, or --flink_master with workers "
            "that are not LOOPBACK."
        )
    if launch.runner.is_flink and not (launch.cluster or launch.ends_with_this_process):
        screen.say(
            "Warning: Without --flink_master this command cannot see the cluster. It cannot stop the job, refuse a "
            "second copy from elsewhere, check the cluster's settings, or show the job's status."
        )
    if launch.runner.is_flink and not job.spec.state_dir:
        screen.say(
            "Warning: Without state_dir the same command does not resume, a window that is read again is released "
            "again, and a drain hangs if a window has closed since the last checkpoint."
        )


def _check_cluster(cluster: Cluster, names: list[str]) -> None:
    if running := cluster.running_named(*names):
        raise PanprivError(
            f"This job is already running as {running[0]}, and a second copy would publish its windows twice. "
            f"To watch it, add --attach. To stop it: flink cancel {running[0]}"
        )
    settings = cluster.settings()
    check_checkpoints({"unaligned_checkpoints": any(settings.get(name, "").lower() == "true" for name in _UNALIGNED)})
