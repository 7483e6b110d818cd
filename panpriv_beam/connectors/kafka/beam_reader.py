"""Beam's Kafka reader starts at its group's offsets, so they are set before a job is launched."""

from collections.abc import Callable
from typing import Any

from panpriv_beam.connectors.backlog import Positions, TopicIds
from panpriv_beam.connectors.base import Runner, Say
from panpriv_beam.connectors.kafka.backlog import KafkaBacklog
from panpriv_beam.connectors.kafka.offset_tracker import OffsetTracker
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import STALE, Topics
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.parsing.values.cleaning import Cleaner

_RENEW = (
    "To end that, stop it, remove the checkpoints from state_dir, and start it again without --savepoint_path: "
    "it then reads its open windows again."
)


class KafkaReader(KafkaBacklog):
    """A `BeamReader`."""

    def __init__(self, topics: Topics, cleaner: Cleaner, has_own_group: bool, source_with: Callable[..., Any]) -> None:
        super().__init__(topics, cleaner, has_own_group)
        self._settings = _with_its_record_time(topics.settings, self.of_topics.stamps_on_append)
        self._source_with = source_with

    def obstacle_to_resuming(self, topic_ids: TopicIds, say: Say) -> str | None:
        """A checkpoint knows only the partitions that there were. Even an empty one has a committed offset."""
        try:
            if not (committed := self.topics.committed(self.held)):
                raise Unreachable(f"The group {self._settings.group} has no offsets.")
        except Unreachable as error:  # The group's offsets may have expired, or not be ours to see.
            committed = {}
            say(
                f"Warning: {error} If partitions were added or the topic recreated since the job stopped, "
                "its counts will be low. If so, start it with no state."
            )
        if gaps := self.gaps(topic_ids, committed):
            return gaps[-1].reason
        added = [partition for partition in self.held if committed and partition not in committed]
        return f"the partition {added[0]} has been added since" if added else None

    def start_at(self, positions: Positions) -> None:
        """Reading starts one record sooner: until it has had a record, a partition holds every window open."""
        offsets = {}
        for partition, offset in positions.items():
            last = self.topics.last(partition, range(self.held[partition].start, offset))
            offsets[partition] = last.offset if last else offset
        self.topics.commit(offsets)

    def resume(self, say: Say) -> bool:
        """The group's offsets may be of a later checkpoint than the one resumed from, so they are marked as stale."""
        if self.topics.is_auto_committed(self.held):
            say(
                "Warning: The reader in this state commits offsets ahead of its checkpoints, so after a backlog a "
                f"window may close early, with a low count. {_RENEW}"
            )
        if committed := self.topics.committed(self.held):
            self.topics.commit(committed, STALE)
        else:  # A restored reader keeps its old settings, which may name no group.
            say(f"Warning: With no offsets to go by, this run closes windows by the watermark alone. {_RENEW}")
        return bool(committed)

    def tracker(self) -> OffsetTracker:
        return OffsetTracker(self._settings, self.ends)

    def source(self, runner: Runner, say: Say) -> Any:
        """With its offsets set, Flink's reader must fail, and not pass over records that the brokers have deleted."""
        empty = ", ".join(str(partition) for partition, held in self.held.items() if not held)
        if empty and self._settings.record_time == "create":
            say(
                f"Warning: No window closes until every partition has had a record, and these are empty: {empty}. "
                "Send each a message, which needs no ID, or use a topic with LogAppendTime."
            )
        return self._source_with(self._settings.model_copy(update={"offsets": "none"} if runner.is_flink else {}))


def _with_its_record_time(settings: KafkaInput, on_append: bool | None) -> KafkaInput:
    """Beam's reader fails on every record of the other kind, and Flink restarts it without end."""
    if on_append is None or settings.record_time == "processing":
        return settings
    needed = "log_append" if on_append else "create"
    if settings.record_time != needed and "record_time" in settings.model_fields_set:
        kind = "LogAppendTime" if on_append else "CreateTime"
        raise PanprivError(f"The topic's timestamps are {kind}. Set kafka.record_time: {needed}, or leave it out.")
    return settings.model_copy(update={"record_time": needed})
