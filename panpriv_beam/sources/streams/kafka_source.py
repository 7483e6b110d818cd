"""One Kafka input of a stream in this process: its messages, how far it is known to be whole, and what it has lost."""

import contextlib
from typing import NamedTuple

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.wholeness import Doubt
from panpriv_beam.partitioning.windows import SECOND, now
from panpriv_beam.running.kafka_start import KafkaStart, looked_at
from panpriv_beam.sources.streams.consumer import Consumer, Positions
from panpriv_beam.sources.streams.end_offsets import EndOffsets
from panpriv_beam.sources.streams.topics import Partition

_CLEANER_DELAY = 30 * SECOND
"""A reader that is no further behind than this reads a compacted topic's open segment, which is never compacted."""


class Losses(NamedTuple):
    doubts: list[Doubt]
    positions: Positions
    """Where to read instead."""
    topic_ids: dict[str, str]


class LiveInput:
    def __init__(self, job: Job, side: int, kafka: KafkaStart, positions: Positions, topic_ids: dict[str, str]) -> None:
        """`topic_ids` are those that the positions belong to."""
        self._job, self._side, self._lag = job, side, kafka.of_topics.compaction_lag
        self.topic_ids = topic_ids
        self.consumer, self._ends = Consumer(kafka.settings, positions), EndOffsets(kafka.settings, kafka.ends)
        self._behind: Partition | None = None
        self._mended_at = now()

    @property
    def read_until(self) -> int | None:
        """Every record that was sent before this time has been read."""
        return self._ends.passed.asked_at if self._ends.passed else None

    def advance(self) -> None:
        """Takes on new partitions, and moves `read_until` on."""
        latest, positions = self._ends.latest, self.consumer.positions
        if latest and latest.topic_ids == self.topic_ids and (new := latest.offsets.keys() - positions.keys()):
            self.consumer.seek(positions | dict.fromkeys(new, 0))
        self._behind = self._ends.advance(lambda each, end: self.consumer.positions.get(each, 0) >= end, self.topic_ids)

    @property
    def needs_mending(self) -> bool:
        latest, read_until = self._ends.latest, max(self.read_until or 0, self._mended_at)
        is_outrun = self._lag is not None and now() - read_until > self._lag + _CLEANER_DELAY
        return self.consumer.has_lost_its_place or is_outrun or bool(latest and latest.topic_ids != self.topic_ids)

    def losses(self, positions: Positions) -> Losses | None:
        """From these positions on. None if the brokers do not answer."""
        try:
            with contextlib.ExitStack() as stack:
                return _losses_in(looked_at(self._job, self._side, stack), self.topic_ids, positions)
        except PanprivError:
            return None

    def seek(self, positions: Positions, topic_ids: dict[str, str] | None = None) -> None:
        self.consumer.seek(positions)
        self._ends.take_back()
        if topic_ids:
            self.topic_ids, self._mended_at = topic_ids, now()

    def unread(self) -> dict[str, int]:
        ends = self._ends.latest.offsets if self._ends.latest else {}
        return {str(each): max(end - self.consumer.positions.get(each, 0), 0) for each, end in ends.items()}

    def holding(self) -> tuple[str, str] | None:
        if self._ends.trouble:
            return "all", "the brokers do not answer"
        if self._behind is None:
            return None
        is_at_its_end = self.consumer.ended_at.get(self._behind) == self.consumer.positions.get(self._behind)
        return str(self._behind), "an open transaction" if is_at_its_end else "a backlog"

    def close(self) -> None:
        self._ends.close()
        self.consumer.close()


def _losses_in(kafka: KafkaStart, topic_ids: dict[str, str], positions: Positions) -> Losses:
    recreated = kafka.recreated(topic_ids)
    positions = {each: 0 if each.topic in recreated else positions.get(each, 0) for each in kafka.held}
    within = {
        each: max(min(offset, kafka.ends.offsets.get(each, offset)), kafka.held[each].start)
        for each, offset in positions.items()
    }
    return Losses(kafka.losses(topic_ids, positions), within, kafka.ends.topic_ids)
