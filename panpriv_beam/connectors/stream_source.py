"""What a local stream needs of its input. `kafka/source.py` is the one that ships.

The stream keeps positions in its checkpoint, and goes back to them after a crash. Privacy and accuracy rest on two
promises of a source: between one `seek` and the next it gives each message once, and `complete_until` moves on only
with positive evidence.
"""

import abc
import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.connectors.backlog import Backlog, Positions, TopicIds
from panpriv_beam.connectors.source import Source
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.windowing.coverage import Gap


class Messages(NamedTuple):
    values: list[bytes | None]
    times: np.ndarray
    """Their own, in microseconds."""
    is_first_reading: bool
    """False for those that come again after a `seek`. The operator's counts and dead letters leave them out."""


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
    topics: Sequence[str]
    """Their names, as the job gives them. A checkpoint of other topics is not resumed."""
    topic_ids: TopicIds
    """Those that the positions belong to."""

    @abc.abstractmethod
    def backlog(self, cleaner: Cleaner) -> contextlib.AbstractContextManager[Backlog]:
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

    def commit(self) -> None:
        """Tells the service of `positions`, after each checkpoint. It may fail in silence."""

    def unread(self) -> dict[str, int]:
        """For the operator: how many offsets each partition has left."""
        return {}

    def holding(self) -> tuple[str, str] | None:
        """For the operator: the partition that holds windows open, and why."""
        return None
