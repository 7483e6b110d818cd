"""Looks at a job's Kafka topics with the Python client: their partitions, their records, and a group's offsets."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.kafka import kafka_client
from panpriv_beam.connectors.kafka.kafka_client import SECONDS
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.errors import PanprivError, PartlyUnreachable, Unreachable

_BATCH = 8192
STALE = "before a savepoint"
"""Marks a group's offsets that say nothing of what the running job has read."""
CONSUMER = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "fetch.wait.max.ms": 20,
    "fetch.queue.backoff.ms": 10,
}


class Record(NamedTuple):
    offset: int
    time: int
    """In microseconds."""
    value: bytes | None
    epoch: int | None = None
    """Of the leader that wrote it."""


def answered(partition: Partition, offset: int) -> int:
    """When a partition's leader is silent, the client may give a negative offset and no error."""
    if offset < 0:
        raise _silent(partition)
    return int(offset)


def _silent(partition: Partition) -> PartlyUnreachable:
    return PartlyUnreachable(
        f"Kafka gave no offset for {partition}. Check that every broker is up, and can be reached from here."
    )


class Topics:
    def __init__(self, settings: KafkaInput, consumer: Any) -> None:
        self.settings = settings
        self._consumer = consumer
        self._kafka = kafka_client.library()

    def partitions(self) -> list[Partition]:
        found = []
        for topic in self.settings.topic:
            metadata = self._consumer.list_topics(topic, SECONDS).topics[topic]
            if metadata.error:
                raise PanprivError(f"The topic {topic!r} cannot be read: {metadata.error.str()}. Check kafka.topic.")
            found += [Partition(topic, number) for number in sorted(metadata.partitions)]
        return found

    def offsets(self, partition: Partition) -> range:
        """Of the records that it has now, up to the first open transaction."""
        edges = self._consumer.get_watermark_offsets(self._at(partition, 0), SECONDS)
        if edges is None:
            raise _silent(partition)
        return range(*(answered(partition, offset) for offset in edges))

    def offset_at(self, partition: Partition, time: int) -> int:
        """Of the first record that is stamped at or after this time, or else of the next to come."""
        end = self.offsets(partition).stop
        (found,) = self._consumer.offsets_for_times([self._at(partition, max(time // 1000, 0))], SECONDS)
        if found.error:
            raise _silent(partition)
        return end if found.offset == self._kafka.OFFSET_END else answered(partition, found.offset)

    def committed(self, partitions: Iterable[Partition], unless: str | None = None) -> dict[Partition, int]:
        """The group's offsets, where it has any. Those that were committed with the note `unless` are left out."""
        usable = (each for each in self._commits(partitions) if not (unless and each.metadata == unless))
        return {Partition(each.topic, each.partition): int(each.offset) for each in usable}

    def is_auto_committed(self, partitions: Iterable[Partition]) -> bool:
        """Kafka's client adds the leader's epoch to what it commits by itself. Beam's reader adds none."""
        return any(each.leader_epoch is not None for each in self._commits(partitions))

    def commit(self, offsets: dict[Partition, int], note: str = "") -> None:
        noted = [self._kafka.TopicPartition(*partition, offset, note) for partition, offset in offsets.items()]
        with self._about_the_group():
            self._consumer.commit(offsets=noted, asynchronous=False)

    def first(self, partition: Partition, offsets: range) -> Record | None:
        return next((batch[0] for batch in self.read(partition, offsets, most=1)), None)

    def last(self, partition: Partition, offsets: range) -> Record | None:
        """Some offsets hold a transaction's marker or nothing, so it looks further and further back."""
        for count in (2, 64, 4096):
            if found := [record for batch in self.read(partition, offsets[-count:]) for record in batch]:
                return found[-1]
        return None

    def read(self, partition: Partition, offsets: range, most: int = _BATCH) -> Iterator[list[Record]]:
        if not offsets:
            return
        self._consumer.assign([self._at(partition, offsets.start)])
        waited = 0.0
        while waited < 4 * SECONDS:
            records, is_done = self._records(self._consumer.consume(most, 0.05), offsets)
            waited = 0.0 if records else waited + 0.05
            if records:
                yield records
            if is_done:
                return
        raise Unreachable(f"Kafka sent nothing of {partition} for {4 * SECONDS} s. Check its brokers.")

    def _commits(self, partitions: Iterable[Partition]) -> list[Any]:
        with self._about_the_group():
            found = self._consumer.committed([self._at(each, 0) for each in partitions], SECONDS)
            if failed := [each.error for each in found if each.error]:  # These have no offset either.
                raise self._kafka.KafkaException(failed[0])
        return [each for each in found if each.offset >= 0]

    def _records(self, messages: list[Any], offsets: range) -> tuple[list[Record], bool]:
        records: list[Record] = []
        for message in messages:
            error, codes = message.error(), self._kafka.KafkaError
            if error and error.code() == codes.GROUP_AUTHORIZATION_FAILED:  # Reading needs no group.
                continue
            if error and error.code() != codes._PARTITION_EOF:
                raise self._kafka.KafkaException(error)
            if error or message.offset() >= offsets.stop:
                return records, True
            time = message.timestamp()[1] * 1000
            records.append(Record(message.offset(), time, message.value(), message.leader_epoch()))
        return records, bool(records) and records[-1].offset == offsets[-1]

    @contextlib.contextmanager
    def _about_the_group(self) -> Iterator[None]:
        """Someone who may read a topic may still lack rights on a group, and a group in use takes no offsets."""
        try:
            yield
        except self._kafka.KafkaException as error:
            raise Unreachable(  # The client may report a refusal as a time-out.
                f"The group {self.settings.group}: {error.args[0].str()}. Check that the job has the right to read "
                "that group, or change kafka.group."
            ) from None

    def _at(self, partition: Partition, offset: int) -> Any:
        return self._kafka.TopicPartition(*partition, offset)


@contextlib.contextmanager
def topics_of(settings: KafkaInput) -> Iterator[Topics]:
    with kafka_client.connected(
        settings, "Consumer", **CONSUMER, **{"group.id": settings.group or "panpriv"}
    ) as consumer:
        yield Topics(settings, consumer)


class TopicSettings(NamedTuple):
    stamps_on_append: bool | None = None
    """Whether the timestamps are LogAppendTime; None if the topics differ."""
    compaction_lag: int | None = None
    """If a topic is compacted, for how long every record stays, in microseconds."""


def settings_of_topics(settings: KafkaInput) -> TopicSettings | None:
    """None if the brokers do not say."""
    kafka = kafka_client.library()
    with kafka_client.connected(settings, "AdminClient") as admin, contextlib.suppress(kafka.KafkaException):
        resources = [kafka.admin.ConfigResource("topic", topic) for topic in settings.topic]
        answers = admin.describe_configs(resources, request_timeout=SECONDS).values()
        configs = [{name: entry.value for name, entry in answer.result().items()} for answer in answers]
        kinds = {each.get("message.timestamp.type") for each in configs}
        compacted = (each for each in configs if "compact" in each.get("cleanup.policy", ""))
        lag = min((1000 * int(each.get("min.compaction.lag.ms", 0)) for each in compacted), default=None)
        return TopicSettings(kinds == {"LogAppendTime"} if len(kinds) == 1 else None, lag)
    return None
