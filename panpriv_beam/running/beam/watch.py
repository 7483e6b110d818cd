"""Watches a running stream: shows its status, stops it when asked, and tells a deliberate end from a failure."""

import atexit
import contextlib
import io
import logging
import re
import sys
import threading
from collections import Counter
from typing import Any

import apache_beam as beam

from panpriv_beam.errors import RunnerError, Unreachable
from panpriv_beam.running.beam.resuming import Prepared
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.running.status import Screen, Status
from panpriv_beam.stopping import Interrupts
from panpriv_beam.transforms import metrics

POLL_SECONDS = 2.0
_DELIBERATE = ("DONE", "CANCELLED", "DRAINED", "UPDATED", "STOPPED")


class Watch:
    """Through Beam's result alone: for Dataflow, a local runner, or a Flink cluster that cannot be seen."""

    def __init__(self, start: Prepared, state: StateDir | None, screen: Screen) -> None:
        self._start = start
        self._launch = start.launch
        self._state = state
        self._screen = screen
        self._result: Any = None
        self._error: Exception | None = None
        self._ended = threading.Event()
        self._interrupts = Interrupts()
        self._earlier_runs = state.runs() if state else set()
        self._holding: list[tuple[str, str]] = []

    def run(self, pipeline: beam.Pipeline, detach: bool) -> None:
        try:
            with self._interrupts.at_once():  # Beam sets a handler, which would kill its cluster under the workers.
                self._result = pipeline.run()
            with self._interrupts.deferred():
                threading.Thread(target=self._wait, daemon=True).start()
                self._follow(detach)
        except KeyboardInterrupt:
            self._stop()

    def _wait(self) -> None:
        try:
            self._result.wait_until_finish()
        except Exception as error:  # Real runners raise for every final state but DONE.
            self._error = error
        self._ended.set()

    def _follow(self, detach: bool) -> None:
        if detach:
            self._leave_running()
            return
        while not self._ends_within(POLL_SECONDS):
            self._keep_house()
            self._screen.show(self._status())
        state = self._result.state
        was_cancelled = self._error and re.search(r"JobCancellationException|Job was cancelled", str(self._error))
        if state not in _DELIBERATE and not was_cancelled:
            raise self._error or RunnerError(f"The pipeline ended in the state {state}. See the runner's log.")
        self._screen.say(f"The job has ended: {'CANCELLED' if was_cancelled else state}.")

    def _ends_within(self, seconds: float) -> bool:
        has_ended = self._ended.wait(seconds)
        self._interrupts.sleep(0)
        return has_ended

    def _keep_house(self) -> None:
        self._remove_earlier_checkpoints()
        with contextlib.suppress(Unreachable):  # The workers wait for the service meanwhile.
            for tracker in self._start.trackers:
                tracker.check()
            holding = [partition for tracker in self._start.trackers for partition in tracker.holding()]
            for partition, reason in set(holding) - set(self._holding):
                self._screen.say(f"Warning: {partition} holds every window open: {reason}.")
            self._holding = holding

    def _remove_earlier_checkpoints(self) -> None:
        """Once this run has one of its own. Its numbers may be lower, if it went back to a savepoint."""
        if self._state and self._earlier_runs and self._state.runs() - self._earlier_runs:
            self._state.remove_runs(self._earlier_runs)
            self._earlier_runs = set()

    def _status(self) -> Status:
        if self._launch.has_local_workers:
            counts = Counter(metrics.IN_THIS_PROCESS)
            return Status("running", counts, counts.pop(metrics.LAST_WINDOW, None))
        if not self._launch.runner.is_dataflow:
            return Status("running")
        counts = Counter()
        with contextlib.suppress(Exception):  # A status is not worth ending the command for.
            counts = metrics.counts_of(self._result)
        self._interrupts.sleep(5 * POLL_SECONDS)  # Dataflow has a quota on requests.
        return Status("running", counts)

    def _stop(self) -> None:
        if self._launch.runner.is_dataflow:
            self._leave_running()
        elif self._launch.ends_with_this_process:
            logging.disable(logging.CRITICAL)  # The workers lose their cluster, and each says so at length.
            atexit.register(setattr, sys, "stderr", io.StringIO())  # Handlers run last first, so before Beam's.
            reads_again = self._state and self._start.trackers
            what_next = "The same command reads the open windows again." if reads_again else "No state was kept."
            self._screen.say(f"Stopped. {what_next}")
        else:
            if self._result is not None:
                self._result.cancel()
            raise RunnerError(
                f"The job {self._launch.given['job_name']} may still be running: without --flink_master this command "
                "cannot stop it. Cancel it on the cluster."
            )

    def _leave_running(self) -> None:
        """Cancelling a Dataflow job would lose its state."""
        job = self._result.job_id() if self._result is not None else self._launch.given["job_name"]
        self._screen.say(
            f"The job runs on. To replace it and keep its state, run the same command with --update. To end it: "
            f"gcloud dataflow jobs drain {job} --region={self._launch.given.get('region')}"
        )
