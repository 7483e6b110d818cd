"""Kafka as a job's input: its messages, how far they are known to be complete, and what has been lost."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from typing import Any

from panpriv_beam.connectors.backlog import Partition, Positions, Starts, TopicIds
from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.kafka import kafka_client
from panpriv_beam.connectors.kafka.backlog import KafkaBacklog
from panpriv_beam.connectors.kafka.beam_reader import KafkaReader
from panpriv_beam.connectors.kafka.bounded import kafka_splits
from panpriv_beam.connectors.kafka.consumer import Consumer
from panpriv_beam.connectors.kafka.end_offsets import EndOffsets
from panpriv_beam.connectors.kafka.kafka_client import KafkaConnector
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import topics_of
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.source import BatchRead
from panpriv_beam.connectors.stream_source import Messages, Opening, Recovery, StreamSource
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.parsing.rows import Split
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.windowing.coverage import TRUNCATED, Gap
from panpriv_beam.windowing.windows import SECOND

_CLEANER_DELAY = 30 * SECOND
"""A reader that is no further behind than this reads a compacted topic's open segment, which is never compacted."""


class KafkaSource(KafkaConnector, StreamSource):
    def __init__(self, parsing: Parsing, settings: KafkaInput, dead_letters: Sink | None) -> None:
        super().__init__(parsing, f"kafka://{','.join(settings.bootstrap_servers)}/{','.join(settings.topic)}")
        self.until = settings.until
        self.is_stream = not settings.until
        self.topics = settings.topic
        self.dead_letters = dead_letters
        self.secret_settings = list(settings.config.values())
        if settings.offsets == "latest":
            self.beam_starts = Starts.AT_THE_END
        elif settings.group:
            self.beam_starts = Starts.AFTER_COMMITTED
        self._settings = settings
        self._clients = contextlib.ExitStack()
        self._behind: Partition | None = None

    def splits(self, read: BatchRead) -> tuple[Sequence[Split], Sequence[Gap]]:
        return kafka_splits(self._settings, read.cleaner, read.is_vouched_for)

    def read_on_beam(self, runner: Runner) -> Any:
        from panpriv_beam.connectors.kafka import on_beam

        return on_beam.read(self._settings, runner.is_flink)

    @contextlib.contextmanager
    def beam_reader(self, cleaner: Cleaner, name: str) -> Iterator[KafkaReader]:
        """A job with no group of its own gets one of that name."""
        with topics_of(self._settings.model_copy(update={"group": self._settings.group or name})) as topics:
            with_settings = functools.partial(KafkaSource, self.parsing, dead_letters=self.dead_letters)
            yield KafkaReader(topics, cleaner, bool(self._settings.group), with_settings)

    @contextlib.contextmanager
    def backlog(self, cleaner: Cleaner, clock: CheckedClock, name: str) -> Iterator[KafkaBacklog]:
        try:
            kafka_client.check_usable(self._settings)
        except Unreachable as error:  # A stream waits for its brokers, but no wait brings a client or a setting.
            raise PanprivError(str(error)) from None
        with topics_of(self._settings) as topics:
            self._cleaner = cleaner
            self._clock = clock
            self._backlog = KafkaBacklog(topics, cleaner, bool(self._settings.group), clock)
            yield self._backlog

    def open(self, opening: Opening) -> None:
        self.close()
        self.topic_ids = opening.topic_ids
        self._consumer = consumer = Consumer(self._settings, self._clock)
        self._clients.callback(consumer.close)
        for topic, number, offset, epoch in json.loads(opening.notes or "[]"):
            consumer.furthest[Partition(topic, number)] = offset
            consumer.epochs |= {} if epoch is None else {Partition(topic, number): epoch}
        is_truncated = bool(self._backlog.truncated(consumer.furthest, consumer.epochs))
        consumer.seek(opening.positions)
        consumer.has_lost_its_place = opening.may_have_gaps or is_truncated
        self._follow_the_ends()
        self._clients.callback(lambda: self._ends.close())

    @property
    def positions(self) -> Positions:
        return self._consumer.positions

    def poll(self) -> list[Messages]:
        batches = self._consumer.poll()
        for messages in batches:
            self._clock.witness(messages.times)
        return batches

    def advance(self) -> None:
        """It also takes on new partitions."""
        latest = self._ends.latest
        if latest and latest.topic_ids == self.topic_ids and (new := latest.offsets.keys() - self.positions.keys()):
            self._consumer.seek(self.positions | dict.fromkeys(new, 0))
        self._behind = self._ends.advance(lambda each, end: self.positions.get(each, 0) >= end, self.topic_ids)

    @property
    def complete_until(self) -> int | None:
        return self._clock.earliest_at(self._ends.passed.asked_at) or None if self._ends.passed else None

    @property
    def is_lost(self) -> bool:
        latest, passed, lag = self._ends.latest, self._ends.passed, self._backlog.of_topics.compaction_lag
        is_recreated = latest is not None and latest.topic_ids != self.topic_ids
        behind = self._clock.monotonic() - (passed or self._backlog.ends).asked_at
        is_outrun = lag is not None and behind * SECOND > lag + _CLEANER_DELAY
        return self._consumer.has_lost_its_place or self._ends.has_fallen or is_outrun or is_recreated

    def recovery(self, positions: Positions) -> Recovery | None:
        try:
            with topics_of(self._settings) as topics:
                backlog = KafkaBacklog(topics, self._cleaner, clock=self._clock)
                recovery = _recovery_from(backlog, self.topic_ids, positions)
                recreated = backlog.recreated(self.topic_ids)
                read = {each: at for each, at in self._consumer.furthest.items() if each.topic not in recreated}
                truncated = backlog.truncated(read, self._consumer.epochs)
                if truncated or self._ends.has_fallen:
                    recovery.gaps.append(Gap(None, backlog.present, TRUNCATED))
        except PanprivError:
            return None
        self._recovered = backlog, read.keys() - truncated
        return recovery

    def seek(self, positions: Positions, topic_ids: TopicIds | None = None) -> None:
        consumer = self._consumer
        if topic_ids:
            self.topic_ids = topic_ids
            self._backlog, intact = self._recovered
            consumer.furthest = {each: at for each, at in consumer.furthest.items() if each in intact}
            consumer.epochs = {each: epoch for each, epoch in consumer.epochs.items() if each in intact}
            self._ends.close()
            self._follow_the_ends()
        consumer.seek(positions)
        self._ends.take_back()

    def notes(self) -> bytes:
        """How far it has ever read, and in which leader's epoch."""
        consumer = self._consumer
        return json.dumps([[*each, at, consumer.epochs.get(each)] for each, at in consumer.furthest.items()]).encode()

    def commit(self) -> None:
        self._consumer.commit()

    def unread(self) -> dict[str, int]:
        ends = self._ends.latest.offsets if self._ends.latest else {}
        return {str(each): max(end - self.positions.get(each, 0), 0) for each, end in ends.items()}

    def holding(self) -> tuple[str, str] | None:
        if self._ends.trouble:
            return "all", "the brokers do not answer"
        if self._behind is None:
            return None
        is_at_its_end = self._consumer.ended_at.get(self._behind) == self.positions.get(self._behind)
        return str(self._behind), "an open transaction" if is_at_its_end else "a backlog"

    def close(self) -> None:
        self._clients.close()

    def _follow_the_ends(self) -> None:
        self._ends = EndOffsets(self._settings, self._backlog.ends)


def _recovery_from(backlog: KafkaBacklog, topic_ids: TopicIds, positions: Positions) -> Recovery:
    recreated = backlog.recreated(topic_ids)
    positions = {each: 0 if each.topic in recreated else positions.get(each, 0) for each in backlog.held}
    within = {
        each: max(min(offset, backlog.ends.offsets.get(each, offset)), backlog.held[each].start)
        for each, offset in positions.items()
    }
    return Recovery(backlog.gaps(topic_ids, positions), within, backlog.topic_ids)
