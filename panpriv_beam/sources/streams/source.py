"""What a stream in this process needs of its input. `kafka_source.py` is the one that ships.

An input is a set of partitions, each a log of messages with rising offsets. The stream keeps positions in its
checkpoint, and goes back to them after a crash. Privacy and accuracy rest on two promises of a source: between one
`seek` and the next it gives each message once, and `complete_until` moves on only with positive evidence.
"""

import abc
import contextlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from panpriv_beam.partitioning.wholeness import Doubt


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


Positions = dict[Partition, int]
"""The next offset to read in each partition."""

TopicIds = dict[str, str]
"""By name. A topic that was deleted and made again has another, so old positions mean nothing in it."""


class Messages(NamedTuple):
    values: list[bytes | None]
    times: np.ndarray
    """Their own, in microseconds."""
    is_first_reading: bool
    """False for those that come again after a `seek`. The operator's counts and dead letters leave them out."""


class Recovery(NamedTuple):
    gaps: list[Doubt]
    """The stretches of time whose messages may be lost."""
    positions: Positions
    """Where to read instead."""
    topic_ids: TopicIds


class Backlog(Protocol):
    """What an input holds at one moment. Every engine plans its start from this. Times are in microseconds."""

    @property
    def topic_ids(self) -> TopicIds: ...

    @property
    def end_positions(self) -> Positions: ...

    def check(self, say: Callable[[str], None]) -> None:
        """Warns of what would make the counts wrong, such as a field that no message has."""

    def usual_offsets(self) -> Positions:
        """Where a reader would start if left alone."""

    def offsets_at(self, moment: int) -> Positions:
        """Of the first messages that were sent at or after this time."""

    def unread_until(self, offsets: Positions) -> int | None:
        """The time just past the messages that lie before these offsets, or once did; None if there are none."""

    def gaps(self, topic_ids: TopicIds, positions: Positions) -> list[Doubt]:
        """What a reader of these topics, at these positions, can no longer read."""


class StreamSource(abc.ABC):
    """A stream calls `backlog`, then `open`, then `poll` and `advance` by turns, and at last `close`."""

    topic_ids: TopicIds
    """Those that the positions belong to."""

    @abc.abstractmethod
    def backlog(self) -> contextlib.AbstractContextManager[Backlog]:
        """It, and the backlog's methods, raise `Unreachable` if the service does not answer."""

    @abc.abstractmethod
    def open(self, positions: Positions, topic_ids: TopicIds, may_have_gaps: bool) -> None:
        """Starts to read, inside `backlog`. With `may_have_gaps`, it is to be `is_lost` until the next `seek`."""

    @abc.abstractmethod
    def poll(self) -> list[Messages]:
        """What has come. It waits a moment if nothing has, and gives nothing while the service is away."""

    @property
    @abc.abstractmethod
    def positions(self) -> Positions:
        """Just past what `poll` has given."""

    @abc.abstractmethod
    def advance(self) -> None:
        """Moves `complete_until` on. The stream calls it once it has taken in all that `poll` gave."""

    @property
    @abc.abstractmethod
    def complete_until(self) -> int | None:
        """Every message that was sent before this time lies before `positions`. None if that is not known of any."""

    @property
    @abc.abstractmethod
    def is_lost(self) -> bool:
        """Whether messages that it has not given may be gone. The stream then closes nothing, and asks `recovery`."""

    @abc.abstractmethod
    def recovery(self, positions: Positions) -> Recovery | None:
        """For a reader that needs everything from these positions on. None if the service does not answer."""

    @abc.abstractmethod
    def seek(self, positions: Positions, topic_ids: TopicIds | None = None) -> None:
        """Reads on from there, and takes back `complete_until`. `topic_ids` come with a recovery."""

    def commit(self) -> None:  # noqa: B027
        """Tells the service of `positions`, after each checkpoint. It may fail in silence."""

    def unread(self) -> dict[str, int]:
        """For the operator: how many offsets each partition has left."""
        return {}

    def holding(self) -> tuple[str, str] | None:
        """For the operator: the partition that holds windows open, and why."""
        return None

    def close(self) -> None:  # noqa: B027
        """It is called even if `open` was not."""
