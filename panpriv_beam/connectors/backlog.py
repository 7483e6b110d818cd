"""What a stream's input holds when a job starts. Every engine plans its start from this.

An input is a set of partitions, each a log of messages with rising offsets. Times are in microseconds.
"""

import enum
from typing import Any, NamedTuple, Protocol

from panpriv_beam.connectors.base import Runner, Say
from panpriv_beam.windowing.coverage import Gap


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


Positions = dict[Partition, int]
"""The next offset to read in each partition."""

TopicIds = dict[str, str]
"""By name. A topic that was deleted and made again has another, so old positions mean nothing in it."""


class Backlog(Protocol):
    @property
    def topic_ids(self) -> TopicIds: ...

    @property
    def end_positions(self) -> Positions: ...

    def check(self, say: Say) -> None:
        """Warns of what would make the counts wrong, such as a field that no message has."""

    def usual_offsets(self) -> Positions:
        """Where a reader would start if left alone."""

    def offsets_at(self, moment: int) -> Positions:
        """Of the first messages that were sent at or after this time."""

    def unread_until(self, offsets: Positions) -> int | None:
        """The time just past the messages that lie before these offsets, or once did; None if there are none."""

    def gaps(self, topic_ids: TopicIds, positions: Positions) -> list[Gap]:
        """What a reader of these topics, at these positions, can no longer read."""


class Tracker(Protocol):
    """On Beam, the evidence that a window is complete. It is pickled for the workers."""

    def check(self) -> None:
        """Raises if the input is no longer the one that the job began to read, or the service does not say."""

    def read_until(self) -> int | None:
        """Every message that was sent before this time is in a checkpoint's state. It answers at once."""

    def holding(self) -> list[tuple[str, str]]:
        """For the operator: the partitions that hold every window open, each with the reason."""


class BeamReader(Backlog, Protocol):
    """What this process can see and set of a runner's own reader. A method may raise `Unreachable`."""

    def obstacle_to_resuming(self, topic_ids: TopicIds, say: Say) -> str | None:
        """Why a checkpoint of these topics would now miss events, if it would."""

    def start_at(self, positions: Positions) -> None: ...

    def resume(self, say: Say) -> bool:
        """For a job that starts from a checkpoint. Says whether its tracker will be told how far it has read."""

    def tracker(self) -> Tracker: ...

    def source(self, runner: Runner, say: Say) -> Any:
        """The `Source` to launch, once its start has been set."""


class Starts(enum.Enum):
    """Where Beam's reader starts if nothing is set."""

    AT_THE_BEGINNING = enum.auto()
    AT_THE_END = enum.auto()
    AFTER_COMMITTED = enum.auto()
    """Where an earlier run stopped. What that one read is still there."""
    AFTER_ACKNOWLEDGED = enum.auto()
    """Likewise, but what it read is gone."""
