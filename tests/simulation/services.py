"""Two services in memory: logs with offsets, as Kafka has, and a subscription, which the real Pub/Sub source reads."""

import contextlib
import json
from dataclasses import dataclass

import numpy as np

from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.pubsub.client import Missing
from panpriv_beam.connectors.pubsub.deliveries import Deliveries
from panpriv_beam.connectors.pubsub.source import PubSubInput, PubSubSource
from panpriv_beam.connectors.pubsub.subscription import Answer, Terms
from panpriv_beam.connectors.stream_source import Messages, Recovery, StreamSource
from panpriv_beam.errors import Unreachable
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap
from panpriv_beam.windowing.windows import LATEST, SECOND


@dataclass
class Record:
    value: bytes
    sent_at: int
    event: object
    epoch: int = 0
    leased_until: int = 0
    deliveries: int = 0
    is_acknowledged: bool = False
    gone_at: int = LATEST


class Logs:
    accidents = ("retention", "more partitions", "one broker away", "lost tail")

    def __init__(self, world):
        self.world, self.epoch, self.lost = world, 0, []
        self.logs = {Partition("visits", number): [] for number in range(world.chance.randint(1, 3))}
        self.first_offsets = dict.fromkeys(self.logs, 0)

    def source(self, parsing):
        return Topic(self, parsing)

    def take(self, value, event):
        self.world.chance.choice(list(self.logs.values())).append(Record(value, self.world.time, event, self.epoch))

    def suffers(self, accident):
        partition = self.world.chance.choice(list(self.logs))
        log = self.logs[partition]
        offset = self.world.chance.randint(self.first_offsets[partition], len(log))
        if accident == "retention":
            self.first_offsets[partition] = offset
            self.lost += [record.event for record in log[:offset]]
        elif accident == "lost tail":
            self.lost += [record.event for record in log[offset:]]
            self.logs[partition], self.epoch = log[:offset], self.epoch + 1
        elif accident == "more partitions":
            partition = Partition("visits", len(self.logs))
            self.logs[partition], self.first_offsets[partition] = [], 0
        return accident in ("retention", "lost tail", "more partitions")


class Topic(StreamSource):
    """It is its own backlog. As from Kafka, a poll gives any part of what there is, in order within a partition."""

    topics = ("visits",)

    def __init__(self, service, parsing):
        super().__init__(parsing, "a simulated topic")
        self._service, self._world, self._positions = service, service and service.world, {}
        self.topic_ids = {"visits": "first"}

    def backlog(self, cleaner, clock, name):
        if self._is_partly_away():
            raise Unreachable("The brokers do not answer.")
        self._clock = clock
        return contextlib.nullcontext(self)

    @property
    def end_positions(self):
        return {partition: len(log) for partition, log in self._service.logs.items()}

    def check(self, say):
        pass

    def usual_offsets(self):
        return dict(self._service.first_offsets)

    def offsets_at(self, moment):
        earlier = {each: sum(record.sent_at < moment for record in log) for each, log in self._service.logs.items()}
        return {each: max(count, self._service.first_offsets[each]) for each, count in earlier.items()}

    def unread_until(self, offsets):
        times = (self._service.logs[each][at - 1].sent_at + 1000 for each, at in offsets.items() if at)
        return max(times, default=None)

    def gaps(self, topic_ids, positions):
        firsts = self._service.first_offsets.items()
        lost = {each: first for each, first in firsts if positions.get(each, first) < first}
        return [Gap(None, self.unread_until(lost), coverage.DELETED)] if lost else []

    def open(self, opening):
        self.seek(opening.positions)
        self._is_lost = opening.may_have_gaps
        self._furthest = {Partition("visits", number): mark for number, *mark in json.loads(opening.notes or "[]")}

    def notes(self):
        return json.dumps([[each.number, *mark] for each, mark in self._furthest.items()]).encode()

    @property
    def positions(self):
        return self._positions

    def poll(self):
        world = self._world
        world.step()
        world.sleep(world.chance.choice([0.3, 0.7, 1.5]))
        if world.has("outage"):
            return []
        if not self._is_partly_away():
            self._ends.append((world.monotonic(), self.end_positions))
        by_reading = {False: [], True: []}
        for partition, log in list(self._service.logs.items())[world.has("one broker away") :]:
            start = self._positions.setdefault(partition, 0)
            self._is_lost |= start < self._service.first_offsets[partition] or self._has_lost_a_tail()
            for offset in range(start, 0 if self._is_lost else min(start + world.chance.choice([0, 2, 999]), len(log))):
                is_first = offset >= self._furthest.get(partition, [0])[0]
                by_reading[is_first].append(log[offset])
                self._positions[partition] = offset + 1
                if is_first:
                    self._furthest[partition] = [offset + 1, log[offset].epoch]
        return [self._as_messages(records, is_first) for is_first, records in by_reading.items() if records]

    def advance(self):
        while self._ends and all(self._positions.get(each, 0) >= end for each, end in self._ends[0][1].items()):
            self._passed = self._ends.pop(0)[0]

    @property
    def complete_until(self):
        return self._passed and (self._clock.earliest_at(self._passed) or None)

    @property
    def is_lost(self):
        return self._is_lost

    def recovery(self, positions):
        if self._is_partly_away():
            return None
        positions, firsts = dict.fromkeys(self._service.logs, 0) | positions, self._service.first_offsets
        within = {each: max(min(at, self.end_positions[each]), firsts[each]) for each, at in positions.items()}
        gaps = self.gaps(self.topic_ids, positions)
        if self._has_lost_a_tail():
            gaps.append(Gap(None, self._world.time, coverage.TRUNCATED))
            self._furthest = {}
        return Recovery(gaps, within, self.topic_ids)

    def seek(self, positions, topic_ids=None):
        self._positions, self._ends, self._passed, self._is_lost = dict(positions), [], None, False

    def _is_partly_away(self):
        return self._world.has("outage") or self._world.has("one broker away")

    def _has_lost_a_tail(self):
        logs = self._service.logs
        has_fallen = any(end > len(logs[each]) for _, ends in self._ends for each, end in ends.items())
        read = self._furthest.items()
        return has_fallen or any(at > len(logs[each]) or logs[each][at - 1].epoch > epoch for each, (at, epoch) in read)

    def _as_messages(self, records, is_first_reading):
        times = np.array([record.sent_at for record in records])
        self._clock.witness(times)
        return Messages([record.value for record in records], times, is_first_reading)


class Queue:
    """It stands in for `Subscription`. As the service may, it gives any part of its messages in any order, gives some
    again after they were acknowledged, and heeds only the last delivery's ack ID."""

    accidents = ("lost acknowledgements", "subscription deleted")

    def __init__(self, world):
        self.world, self.records, self.lost = world, [], []
        self._lease = world.chance.choice([10, 10, 25])
        self._is_deleted = False

    def source(self, parsing):
        return PubSubSource(parsing, PubSubInput(subscription="projects/p/subscriptions/visits"), None)

    def take(self, value, event):
        self.records.append(Record(value, self.world.time, event))

    def suffers(self, accident):
        if accident == "subscription deleted":
            self._is_deleted = True
            for record in self.records:
                self.lost += [] if record.is_acknowledged else [record.event]
                record.is_acknowledged, record.gone_at = True, 0
        return accident == "subscription deleted"

    def terms(self):
        if self.world.has("outage"):
            raise Unreachable("Pub/Sub does not answer.")
        return Terms(self._lease, 0, is_known=True)

    def answers(self):
        world, asked_at = self.world, self.world.monotonic()
        world.step()
        world.sleep(world.chance.choice([0.3, 0.7, 1.5]))
        if self._is_deleted:
            self._is_deleted = False
            return [Answer(asked_at, world.monotonic(), None, Missing("It is gone."))]
        free = [at for at, record in enumerate(self.records) if record.leased_until <= world.time < record.gone_at]
        given = [at for at in free if world.chance.random() < (0.002 if self.records[at].is_acknowledged else 0.85)]
        world.chance.shuffle(given)
        records = [self.records[at] for at in given]
        for record in records:
            record.leased_until, record.deliveries = world.time + self._lease * SECOND, record.deliveries + 1
        if world.has("outage"):  # The answer is lost on its way.
            return [Answer(asked_at, world.monotonic(), None, Unreachable("No answer."))]
        ack_ids = [f"{at}:{self.records[at].deliveries}" for at in given]
        times, values = np.array([each.sent_at for each in records], np.int64), [each.value for each in records]
        deliveries = Deliveries.of(list(map(str, given)), ack_ids, values, times, [None] * len(given))
        return [Answer(asked_at, world.monotonic(), deliveries)]

    def acknowledge(self, ack_ids):
        self.world.step()
        for record in self._reached(ack_ids):
            record.is_acknowledged, record.gone_at = True, self.world.time + 60 * SECOND

    def extend(self, ack_ids, seconds):
        for record in self._reached(ack_ids):
            record.leased_until = self.world.time + seconds * SECOND

    def close(self):
        pass

    def _reached(self, ack_ids):
        if self.world.has("outage") or self.world.has("lost acknowledgements"):
            return []
        named = [tuple(map(int, each.split(":"))) for each in ack_ids]
        return [self.records[at] for at, delivery in named if self.records[at].deliveries == delivery]
