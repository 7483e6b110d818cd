"""Kafka as a stream's source: its messages, how far they are known to be complete, and what has been lost."""

import contextlib
from collections.abc import Iterator

from panpriv_beam.connections import kafka_client
from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning.windows import SECOND, now
from panpriv_beam.sources.streams.consumer import Consumer
from panpriv_beam.sources.streams.end_offsets import EndOffsets
from panpriv_beam.sources.streams.kafka_backlog import KafkaBacklog, kafka_backlog
from panpriv_beam.sources.streams.source import Messages, Partition, Positions, Recovery, StreamSource, TopicIds
from panpriv_beam.sources.values.cleaning import Cleaner

_CLEANER_DELAY = 30 * SECOND
"""A reader that is no further behind than this reads a compacted topic's open segment, which is never compacted."""


class KafkaSource(StreamSource):
    def __init__(self, cleaner: Cleaner) -> None:
        kafka_client.library()
        self._cleaner = cleaner
        self._clients = contextlib.ExitStack()
        self._behind: Partition | None = None

    @contextlib.contextmanager
    def backlog(self) -> Iterator[KafkaBacklog]:
        with kafka_backlog(self._cleaner) as self._backlog:
            yield self._backlog

    def open(self, positions: Positions, topic_ids: TopicIds, may_have_gaps: bool) -> None:
        self.close()
        self.topic_ids = topic_ids
        self._recovered_at = now()
        settings = self._backlog.settings
        self._consumer = self._clients.enter_context(contextlib.closing(Consumer(settings, positions)))
        self._consumer.has_lost_its_place = may_have_gaps
        self._ends = self._clients.enter_context(contextlib.closing(EndOffsets(settings, self._backlog.ends)))

    @property
    def positions(self) -> Positions:
        return self._consumer.positions

    def poll(self) -> list[Messages]:
        return self._consumer.poll()

    def advance(self) -> None:
        """It also takes on new partitions."""
        latest = self._ends.latest
        if latest and latest.topic_ids == self.topic_ids and (new := latest.offsets.keys() - self.positions.keys()):
            self._consumer.seek(self.positions | dict.fromkeys(new, 0))
        self._behind = self._ends.advance(lambda each, end: self.positions.get(each, 0) >= end, self.topic_ids)

    @property
    def complete_until(self) -> int | None:
        return self._ends.passed.asked_at if self._ends.passed else None

    @property
    def is_lost(self) -> bool:
        latest, lag = self._ends.latest, self._backlog.of_topics.compaction_lag
        is_recreated = latest is not None and latest.topic_ids != self.topic_ids
        behind = now() - max(self.complete_until or 0, self._recovered_at)
        is_outrun = lag is not None and behind > lag + _CLEANER_DELAY
        return self._consumer.has_lost_its_place or is_outrun or is_recreated

    def recovery(self, positions: Positions) -> Recovery | None:
        try:
            with kafka_backlog(self._cleaner) as backlog:
                return _recovery_from(backlog, self.topic_ids, positions)
        except PanprivError:
            return None

    def seek(self, positions: Positions, topic_ids: TopicIds | None = None) -> None:
        self._consumer.seek(positions)
        self._ends.take_back()
        if topic_ids:
            self.topic_ids = topic_ids
            self._recovered_at = now()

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


def _recovery_from(backlog: KafkaBacklog, topic_ids: TopicIds, positions: Positions) -> Recovery:
    recreated = backlog.recreated(topic_ids)
    positions = {each: 0 if each.topic in recreated else positions.get(each, 0) for each in backlog.held}
    within = {
        each: max(min(offset, backlog.ends.offsets.get(each, offset)), backlog.held[each].start)
        for each, offset in positions.items()
    }
    return Recovery(backlog.gaps(topic_ids, positions), within, backlog.topic_ids)
