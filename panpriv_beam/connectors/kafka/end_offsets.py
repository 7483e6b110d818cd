"""The evidence that a Kafka stream has every event up to some time.

The brokers are asked for every partition and its end offset. Once all those offsets have been read, so has every record
that was sent before they were asked. That needs no record's time, so it holds for quiet partitions, transactions,
records dated in the future, added partitions and backlogs. While the brokers do not answer, there is no new evidence.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.kafka import kafka_client
from panpriv_beam.connectors.kafka.kafka_client import SECONDS
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import answered
from panpriv_beam.errors import Unreachable

_PAUSE_SECONDS = 0.4
_MOST_WAITING = 64


class Ends(NamedTuple):
    """One answer of the brokers."""

    asked_at: float
    """On the monotonic clock."""
    offsets: dict[Partition, int]
    """Past every record, including those of transactions that are still open."""
    topic_ids: dict[str, str]


def ends_now(settings: KafkaInput) -> Ends:
    with kafka_client.connected(settings, "AdminClient") as admin:
        return _ask(admin, settings)


class EndOffsets:
    """Keeps asking, in a thread of its own, and keeps the answers whose offsets have not been read yet."""

    def __init__(self, settings: KafkaInput, first: Ends | None = None) -> None:
        self.latest = first
        self._settings = settings
        self.passed: Ends | None = None
        """The latest answer whose offsets have all been read."""
        self.trouble: str | None = None
        """Why the last request got no answer."""
        self.has_fallen = False
        """Whether a partition's end has gone back, which means that it has lost records."""
        self._waiting = deque(filter(None, [first]))
        self._lock = threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._keep_asking, daemon=True).start()

    def advance(self, has_read: Callable[[Partition, int], bool], topic_ids: dict[str, str]) -> Partition | None:
        """Moves `passed` on. Gives a partition that has not been read far enough to go further."""
        while ends := self._next():
            if ends.topic_ids != topic_ids:  # Its offsets are those of another topic of the same name.
                if self.latest and self.latest.topic_ids != topic_ids:
                    return None
            elif behind := next((each for each in ends.offsets.items() if not has_read(*each)), None):
                return behind[0]
            else:
                self.passed = ends
            with self._lock:
                self._waiting.popleft()
        return None

    def take_back(self) -> None:
        """For a reader that has gone back to earlier offsets."""
        with self._lock:
            self._waiting.extendleft(filter(None, [self.passed]))
            self.passed = None

    def close(self) -> None:
        self._closed.set()

    def _next(self) -> Ends | None:
        with self._lock:
            return self._waiting[0] if self._waiting else None

    def _keep_asking(self) -> None:
        while not self._closed.is_set():
            try:
                with kafka_client.connected(self._settings, "AdminClient") as admin:
                    while not self._closed.is_set():
                        self._keep(_ask(admin, self._settings))
                        self._closed.wait(_PAUSE_SECONDS)
            except Unreachable as error:
                self.trouble = str(error)
                self._closed.wait(_PAUSE_SECONDS)

    def _keep(self, ends: Ends) -> None:
        with self._lock:
            if (earlier := self.latest) and earlier.topic_ids == ends.topic_ids:
                self.has_fallen |= any(end < earlier.offsets.get(each, 0) for each, end in ends.offsets.items())
            if len(self._waiting) >= _MOST_WAITING:
                self._waiting.pop()
            self._waiting.append(ends)
            self.latest, self.trouble = ends, None


def _ask(admin: Any, settings: KafkaInput) -> Ends:
    kafka, asked_at = kafka_client.library(), time.monotonic()
    described = admin.describe_topics(kafka.TopicCollection(list(settings.topic)), request_timeout=SECONDS)
    topics = {name: answer.result() for name, answer in described.items()}
    wanted = {
        kafka.TopicPartition(name, partition.id): kafka.admin.OffsetSpec.latest()
        for name, topic in topics.items()
        for partition in topic.partitions
    }
    if not all(topic.partitions for topic in topics.values()):
        raise Unreachable("A topic has no partition yet.")
    answers = admin.list_offsets(wanted, isolation_level=kafka.IsolationLevel.READ_UNCOMMITTED, request_timeout=SECONDS)
    given = {Partition(each.topic, each.partition): answer.result().offset for each, answer in answers.items()}
    partitions = (Partition(each.topic, each.partition) for each in wanted)
    offsets = {partition: answered(partition, given.get(partition, -1)) for partition in partitions}
    return Ends(asked_at, offsets, {name: str(topic.topic_id) for name, topic in topics.items()})
