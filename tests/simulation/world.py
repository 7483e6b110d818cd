"""A topic, an output, a clock and a disk that have accidents. The real loop of a stream runs on them."""

import contextlib
import json
import random
import threading
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from panpriv_beam.clock import Clock
from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.stream_source import Messages, Recovery, StreamSource
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap
from panpriv_beam.windowing.windows import SECOND, instant

START = 1_709_546_400 * SECOND
ACCIDENTS = ("kill", "stop", "outage", "no output", "full disk", "lost checkpoint", "retention", "more partitions")


class Killed(BaseException):
    """As by kill -9: nothing in the package catches it."""


class Event(NamedTuple):
    user: str
    time: int
    sent_at: int


class World(Clock):
    """Time passes only when the job polls or sleeps. Meanwhile a producer sends, and accidents fall due."""

    def __init__(self, seed, seconds):
        self.chance, self._now = random.Random(seed), START
        self.last_event = START + seconds * SECOND
        self.logs = {Partition("visits", number): [] for number in range(self.chance.randint(1, 3))}
        self.first_offsets = dict.fromkeys(self.logs, 0)
        self.stop = threading.Event()
        self.accidents = self.chance.choices(ACCIDENTS, k=self.chance.randint(1, 5))
        self._due = sorted((self.chance.randrange(START, self.last_event), each) for each in self.accidents)
        self._until = defaultdict(int)
        self._steps_to_live = None
        self.has_lost_its_checkpoint = False

    def now(self):
        return self._now

    def monotonic(self):
        return (self._now - START) / SECOND

    def sleep(self, seconds):
        end = self._now + round(seconds * 1000) * 1000
        while (moment := self._now + self.chance.randrange(1, 900) * 1000) < min(end, self.last_event):
            self._now = moment
            self._send()
        self._now = end
        while self._due and self._due[0][0] <= end:
            self._befall(self._due.pop(0)[1])

    def has(self, trouble):
        return self._now < self._until[trouble]

    @property
    def is_calm(self):
        return not self._due and self._steps_to_live is None and self._now >= max(self._until.values(), default=0)

    @property
    def events(self):
        return [event for log in self.logs.values() for event in log]

    def step(self):
        """A kill comes a few steps after it falls due, so it can land between any two reads or writes."""
        if self._steps_to_live is not None:
            self._steps_to_live -= 1
            if self._steps_to_live < 0:
                self._steps_to_live = None
                raise Killed

    def _send(self):
        delay = self.chance.choice([0, 0, 0, 0, 1, 2, 9]) * SECOND
        event = Event(self.chance.choice(["tick", f"u{self.chance.randrange(30)}"]), self._now - delay, self._now)
        if event.time >= START:
            self.chance.choice(list(self.logs.values())).extend([event] * self.chance.choice([1, 1, 1, 2]))

    def _befall(self, accident):
        if accident in ("kill", "lost checkpoint"):
            self._steps_to_live = self.chance.randrange(12)
            self.has_lost_its_checkpoint |= accident == "lost checkpoint"
        elif accident == "stop":
            self.stop.set()
        elif accident == "retention":
            partition = self.chance.choice(list(self.logs))
            self.first_offsets[partition] = self.chance.randint(
                self.first_offsets[partition], len(self.logs[partition])
            )
        elif accident == "more partitions":
            partition = Partition("visits", len(self.logs))
            self.logs[partition], self.first_offsets[partition] = [], 0
        else:
            self._until[accident] = self._now + self.chance.randint(1, 12) * SECOND


class Topic(StreamSource):
    """It is its own backlog. As from Kafka, a poll gives any part of what there is, in order within a partition."""

    topics = ("visits",)

    def __init__(self, world, parsing):
        super().__init__(parsing, "a simulated topic")
        self._world, self._positions, self._furthest = world, {}, {}
        self.topic_ids = {"visits": "first"}

    def backlog(self, cleaner):
        if self._world.has("outage"):
            raise Unreachable("The brokers do not answer.")
        return contextlib.nullcontext(self)

    @property
    def end_positions(self):
        return {partition: len(log) for partition, log in self._world.logs.items()}

    def check(self, say):
        pass

    def usual_offsets(self):
        return dict(self._world.first_offsets)

    def offsets_at(self, moment):
        earlier = {each: sum(event.sent_at < moment for event in log) for each, log in self._world.logs.items()}
        return {each: max(count, self._world.first_offsets[each]) for each, count in earlier.items()}

    def unread_until(self, offsets):
        return max((self._world.logs[each][at - 1].sent_at + 1000 for each, at in offsets.items() if at), default=None)

    def gaps(self, topic_ids, positions):
        lost = {each: first for each, first in self._world.first_offsets.items() if positions.get(each, first) < first}
        return [Gap(None, self.unread_until(lost), coverage.DELETED)] if lost else []

    def open(self, positions, topic_ids, may_have_gaps):
        self.seek(positions)
        self._is_lost = may_have_gaps

    @property
    def positions(self):
        return self._positions

    def poll(self):
        world = self._world
        world.step()
        world.sleep(world.chance.choice([0.3, 0.7, 1.5]))
        if world.has("outage"):
            return []
        self._ends.append((world.now(), self.end_positions))
        by_reading = {False: [], True: []}
        for partition, log in world.logs.items():
            start = self._positions.setdefault(partition, 0)
            self._is_lost |= start < world.first_offsets[partition]
            if not self._is_lost:
                end = min(start + world.chance.choice([0, 2, 99, 99]), len(log))
                for offset in range(start, end):
                    by_reading[offset >= self._furthest.get(partition, 0)].append(log[offset])
                self._positions[partition] = end
                self._furthest[partition] = max(end, self._furthest.get(partition, 0))
        return [_as_messages(events, is_first) for is_first, events in by_reading.items() if events]

    def advance(self):
        while self._ends and all(self._positions.get(each, 0) >= end for each, end in self._ends[0][1].items()):
            self._complete_until = self._ends.pop(0)[0]

    @property
    def complete_until(self):
        return self._complete_until

    @property
    def is_lost(self):
        return self._is_lost

    def recovery(self, positions):
        if self._world.has("outage"):
            return None
        positions = dict.fromkeys(self._world.logs, 0) | positions
        within = {each: max(offset, self._world.first_offsets[each]) for each, offset in positions.items()}
        return Recovery(self.gaps(self.topic_ids, positions), within, self.topic_ids)

    def seek(self, positions, topic_ids=None):
        self._positions, self._ends, self._complete_until, self._is_lost = dict(positions), [], None, False


def _as_messages(events, is_first_reading):
    values = [json.dumps({"user": event.user, "at": event.time}).encode() for event in events]
    return Messages(values, np.array([event.sent_at for event in events]), is_first_reading)


class Output(Sink):
    """A write that fails may have arrived all the same."""

    def __init__(self, world):
        self._world, self.rows = world, []

    def write_rows(self, rows):
        world = self._world
        world.step()
        if not world.has("no output") or world.chance.random() < 0.2:
            self.rows += [(row["statistic"], *_bounds_of(row), row["value"], world.now()) for row in rows]
        if world.has("no output"):
            raise PanprivError("The output does not answer.")
        world.step()


def _bounds_of(row):
    return [instant("", row[edge]) for edge in ("window_start", "window_end")]
