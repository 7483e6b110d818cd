"""What a stream's Kafka topics hold now, and what they have lost."""

import functools

from panpriv_beam.clock import HOST, Clock
from panpriv_beam.connectors.backlog import Partition, Positions, TopicIds
from panpriv_beam.connectors.base import Say
from panpriv_beam.connectors.kafka.bounded import absent_columns, deleted_until
from panpriv_beam.connectors.kafka.end_offsets import ends_now
from panpriv_beam.connectors.kafka.topics import Topics, TopicSettings, settings_of_topics
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap

_LOOKED_AT = 3


class KafkaBacklog:
    """A `Backlog`."""

    def __init__(self, topics: Topics, cleaner: Cleaner, has_own_group: bool = False, clock: Clock = HOST) -> None:
        self._clock = clock
        self.topics = topics
        self.held = {partition: topics.offsets(partition) for partition in topics.partitions()}
        self.ends = ends_now(topics.settings)
        self._decoder = MessageDecoder(cleaner)
        self._has_own_group = has_own_group
        self._found = settings_of_topics(topics.settings)
        self.of_topics = self._found or TopicSettings()
        self.topic_ids = self.ends.topic_ids
        self.end_positions = {partition: held.stop for partition, held in self.held.items()}

    @functools.cached_property
    def present(self) -> int:
        """The time now. The host's clock may be behind, so it is no earlier than a partition's last few records."""
        times = [self._clock.now()]
        for partition, held in self.held.items():
            last = [record.time for batch in self.topics.read(partition, held[-_LOOKED_AT:]) for record in batch]
            times += [min(last) + 1000] if len(last) > 1 else []
        return max(times)

    def check(self, say: Say) -> None:
        for column in absent_columns(self.topics, self.held, self._decoder):
            say(f"Warning: None of the topic's first or last messages has the field {column}. Is it misspelt?")
        if self._found is None:
            say("Warning: The topic's settings cannot be read. If it is compacted, the counts of a backlog are low.")
        elif self.of_topics.compaction_lag is not None:
            say("Warning: The topic is compacted. Windows older than its min.compaction.lag.ms are withheld.")

    def usual_offsets(self) -> Positions:
        offsets, committed = {}, self.topics.committed(self.held) if self._has_own_group else {}
        for partition, held in self.held.items():
            otherwise = held.start if self.topics.settings.offsets == "earliest" else held.stop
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
                times.append(min(last.time + 1000, self.present) if is_the_latest else self.present)
            elif held.start > 0:
                times.append(deleted_until(self.topics, partition, held, self._decoder, self.present))
        return max(times, default=None)

    def gaps(self, topic_ids: TopicIds, positions: Positions) -> list[Gap]:
        gaps, recreated = [], self.recreated(topic_ids)
        for partition, held in self.held.items():
            position = 0 if partition.topic in recreated else positions.get(partition)
            if position is None:
                continue
            if position < held.start:
                gaps.append(
                    Gap(
                        None, deleted_until(self.topics, partition, held, self._decoder, self.present), coverage.DELETED
                    )
                )
            elif position > self.ends.offsets.get(partition, position):
                gaps.append(Gap(None, self.present, coverage.TRUNCATED))
        if recreated:
            gaps.append(Gap(None, self.present, coverage.RECREATED))
        if self.of_topics.compaction_lag is not None:
            gaps.append(Gap(None, self.present - self.of_topics.compaction_lag, coverage.COMPACTED))
        return gaps

    def truncated(self, read: Positions, epochs: dict[Partition, int]) -> set[Partition]:
        """Those that have lost records that were read. One that has grown again has a later leader's records there."""
        found = set()
        for partition in read.keys() & self.held.keys():
            if read[partition] > self.ends.offsets.get(partition, read[partition]):
                found.add(partition)
            elif partition in epochs:
                held = self.held[partition]
                last = self.topics.last(partition, range(held.start, min(read[partition], held.stop)))
                if last and last.epoch is not None and last.epoch > epochs[partition]:
                    found.add(partition)
        return found

    def recreated(self, topic_ids: TopicIds) -> set[str]:
        return {topic for topic, identifier in self.topic_ids.items() if topic_ids.get(topic, identifier) != identifier}
