"""Watches a stream through its Flink cluster's REST interface. Beam's result can neither stop nor see it."""

import time
from collections.abc import Callable
from typing import Any

from panpriv_beam.errors import PanprivError, RunnerError
from panpriv_beam.running.beam.failures import mistake_in, scrubbed
from panpriv_beam.running.beam.flink import ENDED, Cluster, ClusterError, FlinkJob, root_cause
from panpriv_beam.running.beam.resuming import Prepared
from panpriv_beam.running.beam.savepoints import is_from_a_drain
from panpriv_beam.running.beam.watch import POLL_SECONDS, Watch
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.running.status import Screen, Status
from panpriv_beam.transforms.metrics import LAST_WINDOW, NAMESPACE

_SUBMISSION_SECONDS, _LOCK_SECONDS = 60, 10
_SILENCE_SECONDS = 600
"""A job manager may be away for this long, as in a failover, before the command gives up on it."""


class FlinkWatch(Watch):
    def __init__(
        self, cluster: Cluster, start: Prepared, state: StateDir | None, screen: Screen, unlock: Callable[[], None]
    ) -> None:
        super().__init__(start, state, screen)
        self._unlock = unlock
        self._cluster = cluster
        self._name = start.launch.given["job_name"]
        self._earlier = set(cluster.jobs_named(self._name))
        self._restarts = 0
        self._job: FlinkJob | None = None

    def attach(self, identifier: str) -> None:
        self._job = FlinkJob(self._cluster, identifier)
        try:
            with self._interrupts.deferred():
                self._restarts = self._job.restarts()
                self._follow(detach=False)
        except KeyboardInterrupt:
            self._stop()

    def _follow(self, detach: bool) -> None:
        job = self._job = self._job or self._submitted(None)
        if job is None:
            raise self._error or RunnerError("The job server ended before the job reached the cluster.")
        try:
            self._watch(job, detach)
        except ClusterError:
            raise
        except PanprivError:
            job.cancel()  # Flink would restart it into the same mistake without end.
            raise

    def _watch(self, job: FlinkJob, detach: bool) -> None:
        is_checked, answered = False, time.monotonic()
        while True:
            try:
                state = job.state()
                if state in ENDED:
                    return self._report_end(job, state)
                if state == "RUNNING" and not is_checked:
                    check_checkpoints(job.checkpoint_settings())
                    self._screen.say(f"Running as {job.identifier} on {self._cluster.address}.")
                    is_checked = True
                if is_checked:
                    self._check_alone()
                    self._look_at_restarts(job, detach)
                    if detach and job.has_a_checkpoint():
                        self._remove_earlier_checkpoints()
                        return self._screen.say(
                            f"The job runs on. To stop it and keep its state: flink cancel {job.identifier}"
                        )
                    self._keep_house()
                    self._screen.show(self._flink_status(job, state))
                answered = time.monotonic()
            except ClusterError:
                self._bear_silence(job, time.monotonic() - answered)
                self._screen.show(Status("not answering"))
            self._interrupts.sleep(POLL_SECONDS if is_checked else 0.2)

    def _bear_silence(self, job: FlinkJob, seconds: float) -> None:
        """The cluster may be lost, so a new copy of the job may start. The record keeps a window from coming twice."""
        if seconds > _LOCK_SECONDS:
            self._unlock()
        try:
            is_known = job.identifier in self._cluster.all_jobs()
        except ClusterError:
            if seconds > _SILENCE_SECONDS:
                raise
            return
        if not is_known and seconds > _LOCK_SECONDS:
            raise RunnerError("The cluster no longer knows the job. Run the same command to start it again.")

    def _check_alone(self) -> None:
        """Two copies that start at once on different machines each find no other, and cannot tell whose is which."""
        if len(running := self._cluster.running_named(self._name)) > 1:
            for identifier in running:
                FlinkJob(self._cluster, identifier).cancel()
            raise PanprivError("Two copies of this job started at once, and both were stopped. Start one.")

    def _submitted(self, seconds: float | None) -> FlinkJob | None:
        """Waits for the job to reach the cluster, for so long or for as long as the job server is at it."""
        began = time.monotonic()
        while True:
            gave_up = self._ended.is_set() or (seconds is not None and time.monotonic() - began > seconds)
            if new := self._cluster.jobs_named(self._name).keys() - self._earlier:
                return FlinkJob(self._cluster, new.pop())
            if gave_up:
                return None
            self._interrupts.sleep(0.2)

    def _look_at_restarts(self, job: FlinkJob, detach: bool) -> None:
        restarts = job.restarts()
        if restarts > self._restarts and (failures := job.failures()):
            self._restarts, trace = restarts, scrubbed(failures[0], self._start.job)
            if mistake := mistake_in(trace) or _mistake_of_the_reader(trace):
                raise mistake
            self._screen.say(f"Warning: The job restarted after: {root_cause(trace)}")
            if detach and restarts >= 3:
                raise PanprivError("The job keeps restarting before its first checkpoint, so it was stopped.")

    def _flink_status(self, job: FlinkJob, state: str) -> Status:
        counts, watermark = job.metrics(NAMESPACE, LAST_WINDOW), job.watermark()
        lag = None if watermark is None or abs(watermark) > 10**14 else max(time.time() - watermark / 1000, 0.0)
        holding = next(iter(self._holding), None)
        return Status(state.lower(), counts, counts.pop(LAST_WINDOW, None), lag, self._restarts, holding=holding)

    def _report_end(self, job: FlinkJob, state: str) -> None:
        if state == "FAILED":
            trace = scrubbed("".join(job.failures()[:1]), self._start.job)
            raise mistake_in(trace) or _mistake_of_the_reader(trace) or RunnerError(root_cause(trace))
        self._screen.say(f"The job was {'cancelled' if state == 'CANCELED' else 'stopped'}. {self._how_to_resume(job)}")

    def _stop(self) -> None:
        self._screen.say("Stopping.")
        job = self._job or self._submitted(_SUBMISSION_SECONDS if self._result is not None else 5)
        if job is None:
            self._screen.say(f"No job had reached the cluster. If one named {self._name} appears, cancel it.")
            return
        if job.state() == "RUNNING":
            job.checkpoint_now()
        job.cancel()
        self._remove_earlier_checkpoints()
        self._screen.say(f"Stopped. {self._how_to_resume(job)}")

    def _how_to_resume(self, job: FlinkJob) -> str:
        if self._state:
            return "The same command goes on from here."
        try:
            path = job.last_checkpoint()
            if not job.has_a_checkpoint():  # Otherwise it may have published windows that are open in that savepoint.
                path = self._launch.given.get("savepoint_path")
        except PanprivError as error:
            return f"To resume, find its last checkpoint and add --savepoint_path. {error}"
        if path is None:
            return "No state was kept: set state_dir, or give the cluster a folder for checkpoints."
        if is_from_a_drain(path):
            return "A drain keeps no state. The next run withholds the windows that were open."
        return f"To resume, add --savepoint_path={path}"


def check_checkpoints(settings: dict[str, Any]) -> None:
    """Takes those in force, which the cluster's own configuration may have changed."""
    if settings.get("unaligned_checkpoints"):
        raise PanprivError(
            "The cluster takes unaligned checkpoints, which store raw events in flight. "
            "Set execution.checkpointing.unaligned.enabled to false in its configuration."
        )
    if settings.get("mode", "exactly_once") != "exactly_once":
        raise PanprivError(
            "After a restore, updates would be applied twice. Set the checkpointing mode to exactly once."
        )


def _mistake_of_the_reader(trace: str) -> PanprivError | None:
    """Records that were deleted; or their kind of time, if the topic could not be looked at before the start."""
    if "OffsetOutOfRangeException" in trace:
        return PanprivError(
            "The brokers deleted records before the job had read them, so it stopped before publishing a low count. "
            "Run it again, without --savepoint_path: it withholds the windows that lost records, and names them."
        )
    if "timestamp type" not in trace.lower() and "timestamptype" not in trace.lower():
        return None
    return PanprivError(
        "kafka.record_time does not match the topic's timestamps. Set it to log_append for LogAppendTime, or create."
    )
