"""The real loop of a stream, through seeded schedules of accidents. Every window is published right, or is named."""

import contextlib
import dataclasses
import errno
import functools
import json
import re
import shutil
from collections import defaultdict
from pathlib import Path

import pytest
import requests

from panpriv_beam import storage
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.pubsub import source as pubsub_source
from panpriv_beam.connectors.pubsub.deliveries import SeenIds
from panpriv_beam.connectors.pubsub.drain import Drain
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing import avro_messages
from panpriv_beam.publishing.record import Record
from panpriv_beam.running.local import acknowledged, closing, stream, stream_life
from panpriv_beam.running.local.arrivals import Arrivals
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.running.local.stream import Stream
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.windows import SECOND, instant
from tests.simulation.services import Logs, Queue, Topic
from tests.simulation.world import START, Killed, Output, World

SIZE, LATENESS, SECONDS = 4, 2, 24
# At these epsilons the counts are exact, so one event lost or counted twice shows.
TICKS = {"statistics": {"ticks": {"type": "frequencies", "epsilon": 80, "items": ["tick"]}}}
USERS = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
SEALED = {"secret": "${PANPRIV_SECRET}"}
WINDOW = {"size": f"{SIZE}s", "allowed_lateness": f"{LATENESS}s"}
AVRO = {"kafka": {"bootstrap_servers": "unused:1", "topic": "unused"}, "avro": {"registry": "http://unused"}}
JOBS = {
    "noise and no secret": TICKS,
    "noise and a seal": TICKS | SEALED,
    "listed windows": TICKS | SEALED | {"window": WINDOW | {"start": "2024-03-04T10:00", "end": "2024-03-04T12:00"}},
    "a table of Avro": {"statistics": {"users": USERS}, "input": AVRO} | SEALED,
    "a running total": {"statistics": {"users": USERS | {"window": {"size": f"{2 * SIZE}s", "every": f"{SIZE}s"}}}}
    | SEALED,
    "a sliding table": {
        "statistics": {"users": USERS},
        "window": WINDOW | {"size": f"{3 * SIZE}s", "period": f"{SIZE}s"},
    }
    | SEALED,
}
MAY_WITHHOLD = {"retention", "lost tail", "renamed field", "subscription deleted"}
MAY_FAIL = ("full disk", "store down", "outage", "one broker away")


@functools.cache
def job_named(name):
    """Its output is replaced. That one's name keeps the locks of two test processes apart."""
    output = {"kafka": {"bootstrap_servers": "unused:1", "topic": str(Path.cwd())}}
    common = {"fields": {"id": "user", "time": "at"}, "window": WINDOW, "state_dir": "state", "shards": 1}
    return load_job(common | {"output": output} | JOBS[name], source_of=lambda parsing: Topic(None, parsing))


class Operator:
    """Starts the job again whenever it has ended, and reads what it says. Stops it once it has caught up for good."""

    def __init__(self, world, job):
        self.world, self.job, self.output, self.said, self.is_done = world, job, Output(world), [], False
        self.starts = self.most_stored = 0

    def say(self, text):
        self.said.append(text)

    def show(self, status):
        world = self.world
        assert world.monotonic() < 30 * SECONDS, f"The job is stuck: {self.said}"
        last = max([world.last_event, *(max(event.time, event.sent_at) for event in world.events)])
        longest = max(2, self.job.plans[0].timeline.windows_per_event) * SIZE
        if status.state == "running" and world.is_calm:
            self.is_done = (self._source.complete_until or 0) > last + (longest + LATENESS) * SECOND
            if self.is_done:
                world.stop.set()

    def supervise(self):
        world = self.world
        while not self.is_done:
            pause, world.next_pause = world.next_pause, 0
            world.sleep(pause)
            world.stop.clear()
            self._source, self.starts = world.service.source(self.job.sources[0].parsing), self.starts + 1
            try:
                simulated = dataclasses.replace(self.job, sources=[self._source], sink=self.output)
                stream_life.run_local_stream(simulated, self, world, world.stop)
            except Killed:
                self.is_done = False
            except PanprivError:
                assert any(map(world.has, MAY_FAIL))
            if world.has_lost_its_checkpoint:
                shutil.rmtree("state/checkpoints", ignore_errors=True)
                world.has_lost_its_checkpoint = False
            world.sleep(world.chance.choice([0.1, 1, 6]))

    def look_at(self, checkpoint):
        """As someone who has the secret too."""
        head = json.loads(self.job.seal.open(checkpoint[10 : 8 + int.from_bytes(checkpoint[:8])], b"checkpoint", ""))
        self.most_stored = max(self.most_stored, sum(bool(shards) for *_, shards in head["questions"][0]["windows"]))

    def named(self, words):
        lines = [text for text in self.said if words in text]
        return {instant("", each) for text in lines for each in re.findall(r"20\d\d-[\d:T.-]+Z", text)}

    def is_withheld(self, start):
        return start in self.named("Withheld from") or any(start < each for each in self.named("began before 2"))


@contextlib.contextmanager
def surroundings(world, operator):
    """A kill may come before or after any write."""

    def at_risk(write):
        def risky(*arguments):
            world.step()
            if world.has("full disk"):
                raise OSError(errno.ENOSPC, "No space left on device")
            if world.has("store down"):
                raise Unreachable("The store does not answer.")
            result = write(*arguments)
            for path, data in arguments[0].items() if isinstance(arguments[0], dict) else ():
                if path.endswith(".checkpoint") and operator.job.seal:
                    operator.look_at(data)
            world.step()
            return result

        return risky

    with pytest.MonkeyPatch.context() as patch:
        for name in ("write_whole", "write_new"):
            patch.setattr(storage, name, at_risk(getattr(storage, name)))
        patch.setattr("os.fsync", lambda _: None)
        patch.setattr(requests, "get", world.ask_the_registry)
        patch.setattr(avro_messages, "time", world)
        if world.is_short_of_memory:
            patch.setattr(stream, "MOST_BYTES", 1)
        patch.setattr(pubsub_source, "Subscription", lambda *_: world.service)
        yield


def count(statistic, events):
    users = [event.user for event in events if event.is_readable]
    return users.count("tick") if statistic == "ticks" else len(set(users))


def end_of(event):
    """Of its window, or of its step of a running total."""
    return START + ((event.time - START) // (SIZE * SECOND) + 1) * SIZE * SECOND


def is_in_time(event, end):
    """Such an event must count in what ends then. A late one may."""
    return event.sent_at < end + LATENESS * SECOND


def windows_of(event, timeline):
    """Their starts and ends. Of a running total, its own step."""
    end = end_of(event)
    if timeline.has_running_totals:
        is_second_step = (end - START) % (2 * SIZE * SECOND) == 0
        return [(end - (2 * SIZE if is_second_step else SIZE) * SECOND, end)]
    length = timeline.windows_per_event * SIZE * SECOND
    return [(each - length, each) for each in range(end, end + length, SIZE * SECOND)]


def faults_of_row(row, world, operator, has_steps):
    statistic, start, end, value, sent_at = row
    inside = [event for event in world.events if start <= event.time < end]
    # No reader can know of a record that was lost before it looked, nor place one from a fast clock that is lost.
    may_vanish = "lost tail" in world.accidents or "subscription deleted" in world.accidents
    gone = [each for each in inside if each in world.service.lost and (may_vanish or each.time > each.sent_at)]
    # Read again, a late event lies in a published step, and a running total then cannot count its ID once more.
    unsure = {event.user for event in inside if has_steps and not is_in_time(event, end_of(event))}
    in_time = [event for event in inside if is_in_time(event, end) and event.user not in unsure and event not in gone]
    if not count(statistic, in_time) <= round(value) <= count(statistic, inside):
        yield "a wrong count"
    kept = [event for event in inside if event not in world.service.lost]
    is_low = round(value) < count(statistic, kept) and not has_steps and "lost tail" not in world.accidents
    if is_low and start not in operator.named("came late"):
        yield "a low count that is not named"
    skipped = sum(not event.is_readable for event in in_time)
    if skipped > max(0.8 * len(inside), 30) and not world.service.lost:
        yield "a window of skipped messages"
    if sent_at < end + LATENESS * SECOND:
        yield "an early window"


def faults_of(service, name, seed):
    """With how many windows were published."""
    world, job = World(f"{name} {seed}", SECONDS, service, "Avro" in name), job_named(name)
    shutil.rmtree("state", ignore_errors=True)
    operator, starts_late = Operator(world, job), world.next_pause > 0
    with surroundings(world, operator):
        operator.supervise()
    (plan,) = job.plan_of.values()
    has_steps, values = plan.timeline.has_running_totals, defaultdict(set)
    faults = {fault for row in operator.output.rows for fault in faults_of_row(row, world, operator, has_steps)}
    for _, start, end, value, _ in operator.output.rows:
        values[start, end].add(value)
    faults |= {"two values" for each in values.values() if len(each) > 1}
    if "noise" in name and operator.most_stored > plan.timeline.open_in_a_stream:
        faults.add("more windows in a checkpoint than the budget counts")
    has_no_copy = "lost checkpoint" in world.accidents or (not job.seal and operator.starts > 1)
    may_withhold = MAY_WITHHOLD & set(world.accidents) or (service is Queue and has_no_copy)
    kept = [event for event in world.events if event not in world.service.lost]
    for start, end in {
        each for event in kept for each in windows_of(event, plan.timeline) if is_in_time(event, each[1])
    }:
        is_first = service is Queue and start <= START + 2 * SIZE * SECOND
        is_before_the_input = start < START and operator.is_withheld(start)
        if (start, end) in values or is_before_the_input:
            continue
        if not operator.is_withheld(start):
            is_readable = any(
                event.is_readable for event in world.events if (start, end) in windows_of(event, plan.timeline)
            )
            faults |= {"a window that is neither published nor named"} if is_readable else set()
        elif not (
            may_withhold or (is_first and (starts_late or operator.starts > 1 or "wrong clock" in world.accidents))
        ):
            faults.add("a window withheld for nothing")
    return faults, len(values)


@pytest.fixture(autouse=True)
def own_folder(tmp_path_factory, monkeypatch, secret):
    monkeypatch.chdir(tmp_path_factory.getbasetemp())


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("service", [Logs, Queue])
@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 200), marks=pytest.mark.long)], ids=["", "more"])
def test_every_window_is_published_right_or_is_named(service, name, seeds):
    outcomes = {seed: faults_of(service, name, seed) for seed in seeds}
    assert {seed: faults for seed, (faults, _) in outcomes.items() if faults} == {}
    assert (
        sum(published for _, published in outcomes.values())
        > (0.5 if "no secret" in name else 0.6) * len(seeds) * SECONDS / SIZE
    )


def nothing(*_):
    return None


def all_open_windows(query):
    for window in list(query._waiting):
        query._into_the_store(window)
    return query.store.windows


SEAL, TABLE, WRONG = "noise and a seal", "a table of Avro", "a wrong count"
PLANTED = {
    "a checkpoint has offsets past the open windows": (
        *(Logs, "noise and no secret", WRONG),
        (Stream, "needed_positions", lambda loop: loop.positions),
    ),
    "a gap is overlooked": (Logs, TABLE, WRONG, (Coverage, "why_incomplete", nothing)),
    "a withheld window is not named": (
        *(Logs, SEAL, "a window that is neither published nor named"),
        (closing, "withheld_text", lambda *_: ""),
    ),
    "windows are sent with no record": (Logs, TABLE, "two values", (Record, "add", lambda *_: True)),
    "the host's clock is trusted": (
        *(Logs, "listed windows", WRONG),
        (CheckedClock, "earliest_at", lambda clock, at: clock._host.now() - round((clock.monotonic() - at) * SECOND)),
    ),
    "skipped messages are overlooked": (
        *(Logs, SEAL, "a window of skipped messages"),
        (Arrivals, "has_too_many_skipped", nothing),
    ),
    "a registry's first denial is believed": (Logs, TABLE, WRONG, (avro_messages, "_PATIENCE_SECONDS", 0)),
    "late events are not named": (Logs, SEAL, "a low count that is not named", (OpenWindows, "newly_late", nothing)),
    "every open window has its noise": (
        *(Logs, SEAL, "more windows in a checkpoint than the budget counts"),
        (OpenWindows, "stored_windows", all_open_windows),
    ),
    "message IDs are not stored": (Queue, SEAL, WRONG, (SeenIds, "restore", nothing)),
    "leases are not waited for": (Queue, SEAL, WRONG, (Drain, "wait_for_leases", nothing)),
    "a lost checkpoint is overlooked": (Queue, SEAL, WRONG, (acknowledged, "withhold", nothing)),
    "waiting windows are acknowledged": (
        *(Queue, SEAL, "a window withheld for nothing"),
        (OpenWindows, "is_all_stored", True),
    ),
}


@pytest.mark.parametrize(("service", "name", "fault", "patch"), PLANTED.values(), ids=PLANTED)
def test_it_catches_a_planted_fault(monkeypatch, service, name, fault, patch):
    monkeypatch.setattr(*patch)
    assert any(fault in faults_of(service, name, seed)[0] for seed in range(200))
