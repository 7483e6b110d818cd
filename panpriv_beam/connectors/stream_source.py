"""What a local stream needs of its input. `kafka/source.py` and `pubsub/source.py` are the two that ship.

Privacy and accuracy rest on two promises of a source: it gives each message once, counted from the stream's last
checkpoint or `seek`, and `complete_until` moves on only with positive evidence.
"""

import abc
import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.connectors.backlog import Backlog, Positions, TopicIds
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.source import Source
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.windowing.coverage import Gap


class Messages(NamedTuple):
    values: list[bytes | None]
    times: np.ndarray
    """Their own, in microseconds."""
    is_first_reading: bool = True
    """False for those that come again after a `seek`. The operator's counts and dead letters leave them out."""
    attributes: Sequence[str | None] = ()
    """The values of `Source.time_attribute`, if it is set."""


class Admission(NamedTuple):
    """Keeps a source that cannot be read again from opening more windows than a checkpoint may hold."""

    times_of: Callable[[Messages], np.ndarray]
    """Of their events."""
    horizon: Callable[[int | None], int]
    """From `complete_until` to the time from which on events are to be held back. It is always the later."""


class Opening(NamedTuple):
    positions: Positions
    topic_ids: TopicIds
    may_have_gaps: bool = False
    """If so, the source is to be `is_lost` until the next `seek`."""
    notes: bytes | None = None
    """Its own `notes`, from the checkpoint that the stream resumes."""
    earlier_lease: int | None = None
    """Its `lease` in the last run. None if the job has not run before, or has no state_dir."""
    has_state_dir: bool = False
    admission: Admission | None = None


class Recovery(NamedTuple):
    gaps: list[Gap]
    """The stretches of time whose messages may be lost."""
    positions: Positions
    """Where to read instead."""
    topic_ids: TopicIds


class StreamSource(Source, abc.ABC):
    """A stream calls `backlog`, then `open`, then `poll` and `advance` by turns, and at last `close`."""

    is_stream = True
    has_messages = True
    can_read_again = True
    """If not, a message is gone once it is committed, and the checkpoint is the only copy of its events."""
    topics: Sequence[str]
    """Their names, as the job gives them. A checkpoint of other topics is not resumed."""
    topic_ids: TopicIds
    """Those that the positions belong to."""

    @abc.abstractmethod
    def backlog(self, cleaner: Cleaner, clock: CheckedClock, name: str) -> contextlib.AbstractContextManager[Backlog]:
        """It, and the backlog's methods, raise `Unreachable` if the service does not answer.

        Args:
            clock: The source takes every time from this, and shows it the times of the messages that it reads.
            name: It is unique to job and input, for whatever the source must create.
        """

    @abc.abstractmethod
    def open(self, opening: Opening) -> None:
        """Gets ready to read, inside `backlog`."""

    @abc.abstractmethod
    def poll(self) -> list[Messages]:
        """What has come. It waits a moment if nothing has, and gives nothing while the service is away."""

    @property
    @abc.abstractmethod
    def positions(self) -> Positions:
        """Just past what `poll` has given."""

    def advance(self) -> None:
        """Moves `complete_until` on. The stream calls it once it has taken in all that `poll` gave."""

    @property
    @abc.abstractmethod
    def complete_until(self) -> int | None:
        """`poll` has given every message that was sent before this time. None if that is not known of any."""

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

    def notes(self) -> bytes:
        """What the checkpoint is to keep for it, beside positions. They are sealed if the job has a secret."""
        return b""

    def commit(self) -> None:
        """Tells the service that all that `poll` has given is in a checkpoint. It may fail in silence."""

    # For a source that cannot be read again.

    @property
    def began(self) -> int | None:
        """The time before which messages may never have reached it. It is asked once `complete_until` is known."""
        return None

    @property
    def lease(self) -> int:
        """For how many seconds after a crash the service may hide messages. It is 0 if it hides none."""
        return 0

    def lease_is_stored(self) -> None:
        """Only from now on may the source make use of `lease`, if that has grown."""

    # For the operator.

    def unread(self) -> dict[str, int]:
        """How many offsets each partition has left."""
        return {}

    def holding(self) -> tuple[str, str] | None:
        """The partition that holds windows open, and why."""
        return None
