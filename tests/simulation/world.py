"""A producer, a clock, an output and a schema registry that have accidents. `services.py` has what lies between."""

import io
import json
import random
import threading
from collections import defaultdict
from typing import NamedTuple

import fastavro
import requests

from panpriv_beam.clock import Clock
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.windows import DAY, SECOND, instant

START = 1_709_546_400 * SECOND
ACCIDENTS = (
    *("kill", "stop", "outage", "no output", "full disk", "store down", "lost checkpoint", "long stop"),
    *("clock jumps", "wrong clock", "renamed field", "registry denies", "shipper stalls", "fast producer"),
)
SCHEMA = {
    "type": "record",
    "name": "Visit",
    "fields": [{"name": "user", "type": ["null", "string"]}, {"name": "at", "type": "long"}],
}


class Killed(BaseException):
    """As by kill -9: nothing in the package catches it."""


class Event(NamedTuple):
    user: str
    time: int
    sent_at: int
    is_readable: bool
    value: bytes


class World(Clock):
    """Time passes only when the job polls or sleeps. Meanwhile a producer sends, and accidents fall due."""

    def __init__(self, seed, seconds, service_class, is_avro):
        self.chance, self.time = random.Random(seed), START
        self.last_event = START + seconds * SECOND
        self.stop = threading.Event()
        self.events, self.service = [], service_class(self)
        self.accidents = self.chance.choices((*ACCIDENTS, *self.service.accidents), k=self.chance.randint(1, 5))
        self.has_lost_its_checkpoint = False
        self.next_pause = self.chance.choice([0, 0, 0, seconds])
        """Before the next start."""
        self._due = sorted((self.chance.randrange(START, self.last_event), each) for each in self.accidents)
        self._until = defaultdict(int)
        self._steps_to_live = None
        self._is_avro, self._schema_number, self._unshipped = is_avro, 1, []
        self._error = self.chance.choice([7, 7, -7]) * SECOND if "wrong clock" in self.accidents else 0
        self.is_short_of_memory = random.Random(f"memory {seed}").random() < 0.3
        self._jump = self.chance.choice([600 * SECOND, 3600 * SECOND, -2 * DAY])

    def now(self):
        return self.time + self._error + self._jump * self.has("clock jumps")

    def monotonic(self):
        return (self.time - START) / SECOND

    def sleep(self, seconds):
        end = self.time + round(seconds * 1000) * 1000
        while (moment := self.time + self.chance.randrange(1, 900) * 1000) < end:
            self.time = moment
            self._send()
        self.time = end
        while self._due and self._due[0][0] <= end:
            self._befall(self._due.pop(0)[1])

    def has(self, trouble):
        return self.time < self._until[trouble]

    @property
    def is_calm(self):
        is_over = self.time >= max(self._until.values(), default=0)
        return not self._due and self._steps_to_live is None and not self._unshipped and is_over

    def step(self):
        """A kill comes a few steps after it falls due, so it can land between any two reads or writes."""
        if self._steps_to_live is not None:
            self._steps_to_live -= 1
            if self._steps_to_live < 0:
                self._steps_to_live = None
                raise Killed

    def ask_the_registry(self, *_, **__):
        response, is_denied = requests.Response(), self.has("registry denies")
        response.status_code = 404 if is_denied else 200
        response._content = json.dumps({"error_code": 40403} if is_denied else {"schema": json.dumps(SCHEMA)}).encode()
        return response

    def _send(self):
        """Only messages can show that a clock is wrong from the start, so with such a one there are heartbeats."""
        if {"wrong clock", "clock jumps"} & set(self.accidents):
            self.service.take(b"", None)
        delay = self.chance.choice([0, 0, 0, 0, 1, 2, 9]) * SECOND
        time = self.time + 30 * SECOND if self.has("fast producer") else self.time - delay
        if time >= START and self.time < self.last_event:
            copies = 12 if "renamed field" in self.accidents else self.chance.choice([1, 1, 1, 2])
            user = self.chance.choice(["tick", f"u{self.chance.randrange(30)}"])
            self._unshipped += [(user, time, not self.has("renamed field"))] * copies
        while self._unshipped and not self.has("shipper stalls"):
            user, time, is_readable = self._unshipped.pop(0)
            event = Event(user, time, self.time, is_readable, self._encoded(user if is_readable else None, time))
            self.events.append(event)
            self.service.take(event.value, event)

    def _encoded(self, user, time):
        if not self._is_avro:
            return json.dumps({"user" if user else "visitor": user or "someone", "at": time}).encode()
        fastavro.schemaless_writer(data := io.BytesIO(), SCHEMA, {"user": user, "at": time})
        return b"\0" + self._schema_number.to_bytes(4) + data.getvalue()

    def _befall(self, accident):
        if accident in ("kill", "lost checkpoint", "long stop"):
            self._steps_to_live = self.chance.randrange(12)
            self.has_lost_its_checkpoint |= accident == "lost checkpoint"
            self.next_pause += 40 * (accident == "long stop")
        elif accident == "stop":
            self.stop.set()
        elif not self.service.suffers(accident):
            self._schema_number += accident == "registry denies"
            self._until[accident] = self.time + self.chance.randint(1, 12) * SECOND


class Output(Sink):
    """A write that fails may have arrived all the same."""

    def __init__(self, world):
        self._world, self.rows = world, []

    def write_rows(self, rows):
        world = self._world
        world.step()
        if not world.has("no output") or world.chance.random() < 0.2:
            self.rows += [(row["statistic"], *_bounds_of(row), row["value"], world.time) for row in rows]
        if world.has("no output"):
            raise PanprivError("The output does not answer.")
        world.step()


def _bounds_of(row):
    return [instant("", row[edge]) for edge in ("window_start", "window_end")]
