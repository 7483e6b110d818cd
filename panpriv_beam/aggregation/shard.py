"""What a kind of state provides, so that any engine can run it. `cell_shard.py` and `table_shard.py` are the two.

A window's state is cut into shards. A bundle of events is gathered into one message for each. A shard is born empty,
takes its messages, and is released together with the others of its group.

Why this is private: a message can be linked to IDs, so with a secret it is sealed. Its length is the most that so many
rows could need, whichever IDs they have and however many of them match a filter. So it shows the rough volume of the
input, and neither the number of IDs nor which shard had the events.
"""

import abc
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from panpriv_beam.aggregation.message import UNCUT, Message, SealedMessage
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Result, Saving
from panpriv_beam.events.events import Events, Rows
from panpriv_beam.privacy.seal import needed

OTHER_SETTINGS = "The stored state was made with other settings. Restore them, or start with no state."
_STORED_STATE, _MESSAGE = "The stored state", "A message in the shuffle"
_LEAST_MESSAGE_BYTES, _LEAST_UNCUT_BYTES = 4096, 768

Stored = list[bytes] | bytes
"""A shard at rest: its parts, or all of them under one seal."""
Panes = list[tuple[int, Rows, range]]
"""Each pane of a batch of events, with its rows and the windows that take them."""


class ShardKey(NamedTuple):
    """Which part of a window's state a shard has. Messages name it by its position in `Sharding.shard_keys`."""

    group: int
    keys: range
    """Those of the group, whose shards are released together."""
    shard: int
    """Among the shards of the group."""


class Gatherer(Protocol):
    """Holds one bundle's events, window by window. `idle` marks the events that count for nothing."""

    nbytes: int

    def add(self, events: Events, idle: np.ndarray | None, panes: Panes) -> None: ...

    def add_uncut(self, message: Message) -> None: ...

    def messages(self, window: int) -> Iterator[Message]:
        """One for each shard, even if it has nothing to say. The window is then forgotten."""

    def uncut(self, window: int) -> Message:
        """The same as one message."""


class Shard(abc.ABC):
    step: int
    """Its window's number. In a finished shard, the step that it was finished for."""
    shard_key: int
    steps_done: int = 0
    """An event that is late for one of these counts in the next."""

    @abc.abstractmethod
    def add(self, message: Message) -> None: ...

    @abc.abstractmethod
    def stored(self) -> Stored:
        """Unless it is sealed, this is an intrusion."""

    @abc.abstractmethod
    def finished(self, step: int, saves: bool, counts: Counter[str]) -> Self:
        """As much of it as the release of this step needs. `counts` takes what the operator is told."""

    @property
    @abc.abstractmethod
    def nbytes(self) -> int:
        """In memory, roughly."""

    @property
    def table_rows(self) -> int:
        return 0


class FinishedShard(NamedTuple):
    """On its way to the others of its group. Checkpoints hold it."""

    step: int
    shard_key: int
    stored: Stored


class Sharding(abc.ABC):
    """How one plan's state is cut, gathered, stored and released. `sharding_of` in `store.py` picks the kind."""

    stores_messages: ClassVar[bool]
    """Whether sealed messages may rest in a runner's state. Not where noise is to protect it from the secret too."""

    can_keep_panes = False
    """Whether its windows slide, and can share their rows as in `panes.py`."""

    def __init__(self, plan: Plan, shards: int, keys_a_group: int) -> None:
        self.plan = plan
        self.shards = shards
        """In each group."""
        self.listed_keys = None if plan.finds_keys else pa.array(plan.keys or [], pa.string())
        every_key = range(plan.key_count)
        groups = [every_key[first : first + keys_a_group] for first in every_key[::keys_a_group]]
        self.shard_keys = [ShardKey(group, keys, shard) for group, keys in enumerate(groups) for shard in range(shards)]

    @property
    def least_bytes(self) -> int:
        """Of one window's stored state."""
        return self.plan.bytes_a_window

    @abc.abstractmethod
    def gatherer(self) -> Gatherer: ...

    @abc.abstractmethod
    def newborn(self, window: int, shard_key: int) -> Shard:
        """With no events, and with all the noise that it will have."""

    @abc.abstractmethod
    def opened(self, step: int, shard_key: int, stored: Stored) -> Shard:
        """A job that resumes may have been edited since, so it checks the settings."""

    @abc.abstractmethod
    def released(self, shards: Sequence[Any], saving: Saving | None) -> list[Result]:
        """Takes the finished shards of one step and group. Each call draws new noise, and is one release."""

    @abc.abstractmethod
    def _packed(self, message: Message) -> bytes:
        """Padded to the most that its number of rows could need."""

    @abc.abstractmethod
    def _unpacked(self, window: int, shard_key: int, data: bytes) -> Message: ...

    def for_shuffle(self, message: Message) -> Message | SealedMessage:
        if self.plan.seal is None:
            return message
        data, least = self._packed(message), _LEAST_MESSAGE_BYTES
        if message.shard_key == UNCUT:
            data, least = message.rows.to_bytes(8) + data, _LEAST_UNCUT_BYTES
        unit = max(least, 1 << len(data).bit_length() >> 3)  # Four lengths in each doubling.
        padded = data.ljust(-(-len(data) // unit) * unit, b"\0")
        return SealedMessage(*message[:2], self.plan.seal.close(padded, self._context_of(message)), message.is_pane)

    def received(self, message: Message | SealedMessage) -> Message:
        if isinstance(message, Message):
            return message
        data = needed(self.plan.seal, _MESSAGE).open(message.data, self._context_of(message), _MESSAGE)
        rows, packed = (int.from_bytes(data[:8]), data[8:]) if message.shard_key == UNCUT else (0, data)
        return self._unpacked(*message[:2], packed)._replace(rows=rows, is_pane=message.is_pane)

    def windows_of(self, message: Message | SealedMessage) -> range:
        """Those that its events count in."""
        windows = self.plan.timeline.windows
        return (
            windows.covering(message.window)
            if windows and message.is_pane
            else range(message.window, message.window + 1)
        )

    def sealed(self, step: int, shard_key: int, parts: list[bytes]) -> Stored:
        seal = self.plan.seal
        return seal.close(b"".join(parts), self._context("state", step, shard_key)) if seal else parts

    def unsealed(self, step: int, shard_key: int, stored: Stored) -> list[bytes]:
        """State with no seal is taken even if the job has a secret, so that one can be added."""
        if isinstance(stored, list):
            return stored
        seal = needed(self.plan.seal, _STORED_STATE)
        return [seal.open(stored, self._context("state", step, shard_key), _STORED_STATE)]

    def _context_of(self, message: Message | SealedMessage) -> bytes:
        return self._context("pane" if message.is_pane else "message", message.window, message.shard_key)

    def _context(self, kind: str, step: int, shard_key: int) -> bytes:
        """What sealed bytes are bound to."""
        return json.dumps([kind, step, shard_key, *self.plan.given]).encode()
