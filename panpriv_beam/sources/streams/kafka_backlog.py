"""What a stream's Kafka topics hold now, and what they have lost."""

import contextlib
from collections.abc import Callable, Iterator

from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning import wholeness
from panpriv_beam.partitioning.wholeness import Doubt
from panpriv_beam.partitioning.windows import now
from panpriv_beam.sources.settings import KafkaInput
from panpriv_beam.sources.streams.bounded_kafka import absent_columns, deleted_until
from panpriv_beam.sources.streams.end_offsets import ends_now
from panpriv_beam.sources.streams.messages import MessageDecoder
from panpriv_beam.sources.streams.source import Positions, TopicIds
from panpriv_beam.sources.streams.topics import Topics, TopicSettings, settings_of_topics, topics_of
from panpriv_beam.sources.values.cleaning import Cleaner


class KafkaBacklog:
    """A `Backlog`."""

    def __init__(self, settings: KafkaInput, cleaner: Cleaner, topics: Topics) -> None:
        self.settings, self.topics, self._decoder = settings, topics, MessageDecoder(cleaner)
        self._has_own_group = bool(cleaner.source.kafka and cleaner.source.kafka.group)
        self.held = {partition: topics.offsets(partition) for partition in topics.partitions()}
        self.ends, self._found = ends_now(settings), settings_of_topics(settings)
        self.of_topics = self._found or TopicSettings()
        self.topic_ids = self.ends.topic_ids
        self.end_positions = {partition: held.stop for partition, held in self.held.items()}

    def check(self, say: Callable[[str], None]) -> None:
        for column in absent_columns(self.topics, self.held, self._decoder):
            say(f"Warning: None of the topic's first or last messages has the field {column}. Is it misspelt?")
        if self._found is None:
            say("Warning: The topic's settings cannot be read. If it is compacted, the counts of a backlog are low.")
        elif self.of_topics.compaction_lag is not None:
            say("Warning: The topic is compacted. Windows older than its min.compaction.lag.ms are withheld.")

    def usual_offsets(self) -> Positions:
        offsets, committed = {}, self.topics.committed(self.held) if self._has_own_group else {}
        for partition, held in self.held.items():
            otherwise = held.start if self.settings.offsets == "earliest" else held.stop
            is_usable = committed.get(partition, -1) >= held.start
            offsets[partition] = min(committed[partition], held.stop) if is_usable else otherwise
        return offsets

    def offsets_at(self, moment: int) -> Positions:
        return {partition: self.topics.offset_at(partition, moment) for partition in self.held}

    def unread_until(self, offsets: Positions) -> int | None:
        times = []
        for partition, offset in offsets.items():
            held = self.held[partition]
            if last := self.topics.last(partition, range(held.start, offset)):
                is_the_latest = self.topics.offset_at(partition, last.time + 1000) >= offset
                times.append(min(last.time + 1000, now()) if is_the_latest else now())
            elif held.start > 0:
                times.append(deleted_until(self.topics, partition, held, self._decoder))
        return max(times, default=None)

    def gaps(self, topic_ids: TopicIds, positions: Positions) -> list[Doubt]:
        doubts, recreated = [], self.recreated(topic_ids)
        for partition, held in self.held.items():
            position = 0 if partition.topic in recreated else positions.get(partition)
            if position is not None and position < held.start:
                doubts.append(
                    Doubt(None, deleted_until(self.topics, partition, held, self._decoder), wholeness.DELETED)
                )
            elif position is not None and position > self.ends.offsets.get(
                partition, position
            ):  # The log was cut back.
                doubts.append(Doubt(None, now(), wholeness.DELETED))
        if recreated:
            doubts.append(Doubt(None, now(), wholeness.RECREATED))
        if self.of_topics.compaction_lag is not None:
            doubts.append(Doubt(None, now() - self.of_topics.compaction_lag, wholeness.COMPACTED))
        return doubts

    def recreated(self, topic_ids: TopicIds) -> set[str]:
        return {topic for topic, identifier in self.topic_ids.items() if topic_ids.get(topic, identifier) != identifier}


@contextlib.contextmanager
def kafka_backlog(cleaner: Cleaner, group: str | None = None) -> Iterator[KafkaBacklog]:
    """Of the cleaner's input. `group` is for one that has none of its own."""
    if (given := cleaner.source.kafka) is None:
        raise PanprivError("Kafka cannot be paired with another kind of input here.")
    settings = given.model_copy(update={"group": given.group or group})
    with topics_of(settings) as topics:
        yield KafkaBacklog(settings, cleaner, topics)
