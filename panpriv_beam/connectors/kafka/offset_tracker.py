"""On Beam, the evidence that a Kafka window is complete. The watermark only says when to ask for it.

The reader commits its offsets only when a checkpoint is complete, and by then every record before them is in its
window's state. So the group's offsets say what has been read. The rest is in `end_offsets.py`.
"""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator

from panpriv_beam.clock import HOST
from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.kafka import kafka_client
from panpriv_beam.connectors.kafka.end_offsets import EndOffsets, Ends, ends_now
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import STALE, Topics, topics_of
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.windowing.coverage import TRUNCATED

_PAUSE_SECONDS, _IDLE_SECONDS = 0.3, 30.0
_QUIET_SECONDS = 10
_AGAIN = "Run it again, without --savepoint_path: with state_dir it reads its open windows again."
_ENDS_WITH_A_MARKER = "it ends with a transaction's marker, and needs a message outside any transaction"


class OffsetTracker:
    """A `Tracker`."""

    def __init__(self, settings: KafkaInput, at_start: Ends) -> None:
        self._settings = settings
        self._at_start = self._last_seen = at_start
        self._holding: list[tuple[str, str]] = []
        self._run = uuid.uuid4().hex

    def check(self) -> None:
        _check_unchanged(self._settings, self._at_start, ends_now(self._settings))

    def read_until(self) -> int | None:
        """A worker may have many copies of this tracker. They share one follower."""
        with _LOCK:
            if self._run not in _FOLLOWERS:
                _FOLLOWERS[self._run] = _Follower(self._settings, self._at_start)
            return _FOLLOWERS[self._run].read_until()

    def holding(self) -> list[tuple[str, str]]:
        if time.monotonic() - self._last_seen.asked_at >= _QUIET_SECONDS:
            earlier, self._last_seen = self._last_seen, ends_now(self._settings)
            self._holding = list(_holding_partitions(self._settings, earlier, self._last_seen))
        return self._holding


class _Follower:
    """Follows one input from a worker, for as long as some window is waiting."""

    def __init__(self, settings: KafkaInput, at_start: Ends) -> None:
        self._settings = settings
        self._at_start = at_start
        self._read_until: int | None = None
        self._mistake: PanprivError | None = None
        self._last_asked = 0.0
        self._clock = CheckedClock(HOST, sees_messages=False)
        self._thread = threading.Thread()
        try:
            kafka_client.check_usable(settings)
        except Unreachable as error:
            raise PanprivError(f"The workers must ask the brokers whether a window is complete. {error}") from None

    def read_until(self) -> int | None:
        if self._mistake:
            raise self._mistake
        self._last_asked = time.monotonic()
        if not self._thread.is_alive():
            self._thread = threading.Thread(target=self._follow, daemon=True)
            self._thread.start()
        return self._read_until

    def _follow(self) -> None:
        try:
            with contextlib.closing(EndOffsets(self._settings)) as ends, topics_of(self._settings) as topics:
                while time.monotonic() - self._last_asked < _IDLE_SECONDS:
                    if ends.latest:
                        _check_unchanged(self._settings, self._at_start, ends.latest)
                    if ends.has_fallen:
                        raise PanprivError(f"The job stopped before publishing a low count: {TRUNCATED}. {_AGAIN}")
                    ends.advance(_Committed(topics, self._at_start).has_read, self._at_start.topic_ids)
                    self._clock.check()
                    if ends.passed:
                        self._read_until = self._clock.earliest_at(ends.passed.asked_at)
                    time.sleep(_PAUSE_SECONDS)
        except Unreachable:  # The window waits, and the next call starts this again.
            time.sleep(_PAUSE_SECONDS)
        except PanprivError as error:
            self._mistake = error


class _Committed:
    def __init__(self, topics: Topics, at_start: Ends) -> None:
        self._topics = topics
        self._offsets = topics.committed(at_start.offsets, unless=STALE)

    def has_read(self, partition: Partition, end: int) -> bool:
        """The reader does not commit past a transaction's marker, or past what was aborted."""
        if (offset := self._offsets.get(partition)) is None or offset >= end:
            return offset is not None or end == 0
        held = self._topics.offsets(partition)
        return held.start <= offset and held.stop >= end and not self._topics.first(partition, range(offset, end))


_FOLLOWERS: dict[str, _Follower] = {}
_LOCK = threading.Lock()


def _check_unchanged(settings: KafkaInput, before: Ends, after: Ends) -> None:
    names = ", ".join(settings.topic)
    if after.topic_ids != before.topic_ids:
        raise PanprivError(f"{names} was recreated, so the job stopped before publishing a low count. {_AGAIN}")
    if len(after.offsets) > len(before.offsets):
        raise PanprivError(
            f"Partitions were added to {names}, from {len(before.offsets)} to {len(after.offsets)}, and a running job "
            f"does not read new ones, so it stopped before publishing a low count. {_AGAIN}"
        )


def _holding_partitions(settings: KafkaInput, earlier: Ends, later: Ends) -> Iterator[tuple[str, str]]:
    """Those that have had nothing new between two answers, and that hold every window open, each with the reason."""
    with topics_of(settings) as topics:
        for partition, end in later.offsets.items():
            held = topics.offsets(partition)
            if held.stop < earlier.offsets.get(partition, 0):
                yield str(partition), "an open transaction"
            elif settings.record_time != "processing" and end == earlier.offsets.get(partition):
                last = topics.last(partition, held)
                read_to = last.offset + 1 if last else held.start
                if not last and settings.record_time == "create":
                    yield str(partition), "it is empty, and needs a message, which needs no ID"
                elif read_to < end:  # Beam takes the marker for a backlog, and so does not follow the clock.
                    yield str(partition), _ENDS_WITH_A_MARKER
