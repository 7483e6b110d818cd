"""The real loop of a stream, through seeded schedules of accidents. Every window is published right, or is named."""

import contextlib
import dataclasses
import errno
import functools
import re
import shutil
from collections import defaultdict
from pathlib import Path

import pytest

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import load_job
from panpriv_beam.publishing.record import Record
from panpriv_beam.running.local import stream, stream_life
from panpriv_beam.running.local.stream import Stream
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.windows import SECOND, instant
from tests.simulation.world import START, Killed, Output, Topic, World

SIZE, LATENESS, SECONDS = 4, 2, 16
# At these epsilons the counts are exact, so one event lost or counted twice shows.
TICKS = {"type": "frequencies", "epsilon": 80, "items": ["tick"]}
USERS = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
SEALED = {"secret": "${PANPRIV_SECRET}"}
JOBS = {
    "noise, and offsets alone": {"statistics": {"ticks": TICKS}},
    "noise and a seal": {"statistics": {"ticks": TICKS}} | SEALED,
    "a table": {"statistics": {"users": USERS}} | SEALED,
    "a running total": {"statistics": {"users": USERS | {"window": {"size": f"{2 * SIZE}s", "every": f"{SIZE}s"}}}}
    | SEALED,
}


@functools.cache
def job_named(name):
    """Its output is replaced. That one's name keeps the locks of two test processes apart."""
    return load_job(
        {
            "fields": {"id": "user", "time": "at"},
            "window": {"size": f"{SIZE}s", "allowed_lateness": f"{LATENESS}s"},
            "output": {"kafka": {"bootstrap_servers": "unused:1", "topic": str(Path.cwd())}},
            "state_dir": "state",
            "shards": 1,
        }
        | JOBS[name],
        source_of=lambda parsing: Topic(None, parsing),
    )


class Operator:
    """Starts the job again whenever it has ended, and reads what it says. Stops it once it has caught up for good."""

    def __init__(self, world):
        self.world, self.output, self.said, self.is_done = world, Output(world), [], False

    def say(self, text):
        self.said.append(text)

    def show(self, status):
        world = self.world
        assert world.monotonic() < 30 * SECONDS, f"The job is stuck: {self.said}"
        all_is_over = world.last_event + (2 * SIZE + LATENESS) * SECOND
        if status.state == "running" and status.lag is not None and world.is_calm:
            self.is_done = world.now() - status.lag * SECOND > all_is_over
            if self.is_done:
                world.stop.set()

    def supervise(self, job):
        world = self.world
        while not self.is_done:
            world.stop.clear()
            try:
                simulated = dataclasses.replace(job, sources=[Topic(world, job.sources[0].parsing)], sink=self.output)
                stream_life.run_local_stream(simulated, self, world, world.stop)
            except Killed:
                self.is_done = False
            except PanprivError:
                assert world.has("full disk") or world.has("outage")
            if world.has_lost_its_checkpoint:
                shutil.rmtree("state/checkpoints", ignore_errors=True)
                world.has_lost_its_checkpoint = False
            world.sleep(world.chance.choice([0.1, 1, 6]))

    def is_named(self, start):
        named = [re.findall(r"20\d\d-[\d:T.-]+Z", text) for text in self.said if "Withheld from" in text]
        floors = [re.findall(r"began before (\S+) are withheld", text) for text in self.said]
        is_listed = start in {instant("", each) for times in named for each in times}
        return is_listed or any(start < instant("", each) for times in floors for each in times)


@contextlib.contextmanager
def disk_of(world):
    """A kill may come before or after any write."""

    def at_risk(write):
        def risky(*arguments):
            world.step()
            if world.has("full disk"):
                raise OSError(errno.ENOSPC, "No space left on device")
            result = write(*arguments)
            world.step()
            return result

        return risky

    with pytest.MonkeyPatch.context() as patch:
        for name in ("write_whole", "write_new"):
            patch.setattr(storage, name, at_risk(getattr(storage, name)))
        patch.setattr("os.fsync", lambda _: None)
        yield


def count(statistic, events):
    users = [event.user for event in events]
    return users.count("tick") if statistic == "ticks" else len(set(users))


def end_of(event):
    """Of its window, or of its step of a running total."""
    return START + ((event.time - START) // (SIZE * SECOND) + 1) * SIZE * SECOND


def is_in_time(event):
    """Such an event must count. A late one may."""
    return event.sent_at < end_of(event) + LATENESS * SECOND


def faults_of(name, seed):
    """With how many windows were published."""
    world, job = World(f"{name} {seed}", SECONDS), job_named(name)
    shutil.rmtree("state", ignore_errors=True)
    operator = Operator(world)
    with disk_of(world):
        operator.supervise(job)
    (plan,) = job.plan_of.values()
    faults, values = [], defaultdict(set)
    for statistic, start, end, value, sent_at in operator.output.rows:
        values[start, end].add(value)
        inside = [event for event in world.events if start <= event.time < end]
        # Read again, a late event lies in a published step, and a running total then cannot count its ID once more.
        unsure = {event.user for event in inside if plan.timeline.has_running_totals and not is_in_time(event)}
        in_time = [event for event in inside if is_in_time(event) and event.user not in unsure]
        if not count(statistic, in_time) <= round(value) <= count(statistic, inside):
            faults.append("a wrong count")
        if sent_at < end + LATENESS * SECOND:
            faults.append("an early window")
    faults += ["two values" for each in values.values() if len(each) > 1]
    for end in set(map(end_of, filter(is_in_time, world.events))):
        is_second_step = plan.timeline.has_running_totals and (end - START) % (2 * SIZE * SECOND) == 0
        start = end - (2 * SIZE if is_second_step else SIZE) * SECOND
        if (start, end) not in values:
            if not operator.is_named(start):
                faults.append("a window that is neither published nor named")
            elif "retention" not in world.accidents:
                faults.append("a window withheld for nothing")
    return set(faults), len(values)


@pytest.fixture(autouse=True)
def own_folder(tmp_path_factory, monkeypatch, secret):
    monkeypatch.chdir(tmp_path_factory.getbasetemp())


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("seeds", [range(125), pytest.param(range(125, 375), marks=pytest.mark.slow)], ids=["", "more"])
def test_every_window_is_published_right_or_is_named(name, seeds):
    outcomes = {seed: faults_of(name, seed) for seed in seeds}
    assert {seed: faults for seed, (faults, _) in outcomes.items() if faults} == {}
    assert sum(published for _, published in outcomes.values()) > 0.75 * len(seeds) * SECONDS / SIZE


PLANTED = {
    "a checkpoint has offsets past the open windows": (
        "noise, and offsets alone",
        (Stream, "needed_positions", lambda stream: stream.positions),
        "a wrong count",
    ),
    "a gap is overlooked": ("a table", (Coverage, "why_incomplete", lambda *_: None), "a wrong count"),
    "a withheld window is not named": (
        "noise and a seal",
        (stream, "withheld_text", lambda *_: ""),
        "a window that is neither published nor named",
    ),
    "windows are sent with no record": ("a table", (Record, "add", lambda *_: True), "two values"),
}


@pytest.mark.parametrize(("name", "patch", "fault"), PLANTED.values(), ids=PLANTED)
def test_it_catches_a_planted_fault(monkeypatch, name, patch, fault):
    monkeypatch.setattr(*patch)
    assert any(fault in faults_of(name, seed)[0] for seed in range(375))
