"""Runs a stream as an operator would, beside a producer that knows the exact truth."""

import contextlib
import datetime as dt
import itertools
import re
import threading
import time
from collections import Counter, defaultdict

from panpriv_beam.running.beam.flink import FlinkJob
from tests.streaming import servers
from tests.streaming.host_clock import HostClock
from tests.streaming.topics import Topics, job_running

SIZE, PATIENCE = 10, 240
HOUR, DAY = 3600, 86_400
STATISTICS = {
    "users": {"type": "distinct_count", "epsilon": 8, "expected": 500},
    # At this epsilon the total is exact, so one update lost or applied twice would show.
    "ticks": {"type": "frequencies", "epsilon": 80, "items": ["tick"]},
}


def seconds(text):
    return round(dt.datetime.fromisoformat(text).timestamp())


def keep_clear_of_the_end(size):
    """For a test that needs a long window to stay open. If it is about to end, waits for the next."""
    left = size - time.time() % size
    if left < 120:
        time.sleep(left + 10)  # Until the last one has closed too.


class Operator(contextlib.ExitStack):
    """With no `flink`, its jobs run in one process."""

    def __init__(self, kafka, flink, folder, size=SIZE, lateness=5, topics=None):
        super().__init__()
        self.size, self.lateness, self.logs = size, lateness, []
        self.kafka, self.flink, self.folder, self.topics = kafka, flink, folder, topics or Topics(kafka)
        self.environment, self.encode = {}, lambda event: event
        self.events, self._runs, self._quiet = [], itertools.count(), threading.Event()
        self.turn = threading.RLock()
        """Whoever holds it pauses the producer."""
        self.callback(self._cancel_all)

    def job(self, state_dir=False, source=None, **settings):
        return {
            "input": {self.topics.service: self.topics.settings(self.topics.events) | (source or {})},
            "fields": {"id": "user", "time": "at"},
            "window": {"size": f"{self.size}s", "allowed_lateness": f"{self.lateness}s"},
            "statistics": STATISTICS,
            "output": {self.topics.service: self.topics.settings(self.topics.estimates)},
            "state_dir": str(self.folder / "state") if state_dir else None,
        } | settings

    def launch(self, job, *options, source=None):
        log = f"run-{next(self._runs)}.log"
        self.logs.append(self.folder / log)
        options = [*(self.flink.options if self.flink else ()), *options]
        return self.enter_context(job_running(job, self.folder, options, source, log, self.environment))

    def start(self, job, *options):
        """The command, once its job has a checkpoint. Its `job` is the cluster's."""
        run = self.launch(job, *options)
        if not self.flink:
            self.said(run, "Status")
            return run
        run.job = FlinkJob(self.flink.rest, self.said(run, r"Running as (\w+)")[1])
        self.wait(run.job.has_a_checkpoint, "a checkpoint")
        return run

    def ended(self, run, status=0):
        """What the command printed."""
        assert run.wait(PATIENCE) == status, run.log.read_text()[-5000:]
        return run.log.read_text()

    def said(self, run, pattern):
        def found():
            has_ended, text = run.poll() is not None, run.log.read_text()
            assert not has_ended or re.search(pattern, text), text[-5000:]
            return re.search(pattern, text)

        return self.wait(found, pattern)

    def wait(self, condition, what, *processes):
        return servers.wait_for(condition, PATIENCE, what, *processes, *(self.flink.processes if self.flink else ()))

    def noted(self, users, at=None):
        """Their messages, which are now part of the truth."""
        at = round(at or time.time(), 3)
        self.events += [(at, user) for user in users]
        return [self.encode({"user": user, "at": at}) for user in users]

    def send(self, users, at=None, **options):
        with self.turn:
            self.topics.send(self.noted(users, at), **options)

    def keep_sending(self):
        """Some new users and some ticks, five times a second."""

        def send():
            for step in itertools.takewhile(lambda _: not self._quiet.wait(0.2), itertools.count()):
                self.send([f"CANARY-{step}-{each}" for each in range(8)] + ["tick"] * (4 + step % 3))

        self._quiet.clear()
        self._producer = threading.Thread(target=send, daemon=True)
        self._producer.start()
        self.callback(self.stop_sending)

    def stop_sending(self):
        self._quiet.set()
        self._producer.join()

    def truth(self, size=None):
        totals, size = defaultdict(Counter), size or self.size
        for at, user in self.events[:]:
            totals[int(at // size * size)][user] += 1
        return totals

    def published(self, statistic="ticks"):
        return {seconds(row["window_start"]): row for row in self.topics.poll() if row["statistic"] == statistic}

    def wait_past(self, moment, *processes):
        """Until the window that holds this time is published. Gives that window's start."""
        start = int(moment // self.size * self.size)
        self._wait_for_windows({start}, *processes)
        return start

    def wait_for_all_since(self, first, *processes):
        """Stops the producer once there is at least one such window, and waits for them all. Gives their starts."""
        self.wait(lambda: max(self.truth()) >= first, "a window to begin", *processes)
        self.stop_sending()
        wanted = {start for start in self.truth() if start >= first}
        self._wait_for_windows(wanted, *processes)
        return wanted

    def next_window(self):
        return (int(time.time()) // self.size + 1) * self.size

    def with_its_own_clock(self):
        """For the jobs that it starts from now on."""
        clock = HostClock(self.folder)
        self.environment |= clock.environment
        return clock

    def named(self, words="Withheld from"):
        """The starts of the windows that some run has named with these words."""
        lines = [line for log in self.logs for line in log.read_text().splitlines() if words in line]
        return {seconds(start) for line in lines for start in re.findall(r"20\d\d-\S+?Z", line)}

    def assert_all_published_or_named(self, first, *processes):
        """Stops the producer. Gives the windows that were withheld."""
        self.wait(lambda: max(self.truth()) >= first, "a window to begin", *processes)
        self.stop_sending()
        wanted = {start for start in self.truth() if start >= first}

        def unaccounted():
            return wanted - (self.published().keys() & self.published("users").keys()) - self.named()

        try:
            self.wait(lambda: not unaccounted(), "windows", *processes)
        except AssertionError as error:
            error.add_note(f"Missing: {sorted(unaccounted())}.\n{self.logs[-1].read_text()[-3000:]}")
            raise
        self.assert_whole_and_once()
        return wanted - self.published().keys()

    def assert_whole_and_once(self):
        """Whatever was published is right, has one value, and did not come before its window ended."""
        values, truth = defaultdict(set), self.truth()
        for row in self.topics.poll():
            values[row["identity"]].add(row["value"])
            totals = truth[seconds(row["window_start"])]
            assert row["sent"] > seconds(row["window_end"])
            if row["statistic"] == "ticks":
                assert row["value"] == totals["tick"], row
            else:
                assert abs(row["value"] - len(totals)) < 8 * row["stderr"] < 100, row
        assert set(map(len, values.values())) <= {1}

    def _wait_for_windows(self, starts, *processes):
        def complete():
            return self.published().keys() & self.published("users").keys()

        try:
            self.wait(lambda: starts <= complete(), "windows", *processes)
        except AssertionError as error:
            error.add_note(f"Missing: {sorted(starts - complete())}. Published: {sorted(complete())}.")
            raise

    def _cancel_all(self):
        for job in self.flink.jobs() if self.flink else ():
            job.cancel()
