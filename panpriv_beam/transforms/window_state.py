"""One timer bucket's `WindowStore`, as it rests in a runner's state.

Cells are small, and are rewritten at each message. A table may be large, so sealed messages are appended beside it,
and are folded in once they outweigh it. When that happens depends on padded lengths alone.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from panpriv_beam.aggregation.message import Message, SealedMessage
from panpriv_beam.aggregation.shard import Shard, Sharding, Stored
from panpriv_beam.aggregation.store import WindowStore
from panpriv_beam.transforms.plain_coder import PlainCoder

_LEAST_APPENDED_BYTES = 2**20
_MOST_VALUE_BYTES = 2**24
"""Dataflow takes a value of 80 MB at most, and a job with a larger one sticks."""


@dataclass(frozen=True)
class WindowState:
    sharding: Sharding
    shard_key: int
    # Beam's handles of the state.
    stored: Any
    appended: Any
    room: Any
    """How many more bytes may be appended."""
    overflow: Any
    """What is too large for `stored`, in parts. That then only names the windows."""

    def add(self, message: Message | SealedMessage) -> None:
        if self.sharding.stores_messages and isinstance(message, SealedMessage):
            room = (self.room.read() or _LEAST_APPENDED_BYTES) - len(message.data)
            if room > 0:
                self.appended.add(message)
                self.room.write(room)
                return
        store = self.read()
        store.add(self.sharding.received(message))
        self.write(store)

    def windows(self) -> set[int]:
        return {*(self.stored.read() or ()), *(message.window for message in self._appended())}

    def finish(self, last_step: int, saves: bool, counts: Counter[str]) -> Iterator[Shard]:
        """Takes out what is due once the steps up to this one are closed."""
        steps_of = self.sharding.plan.timeline.steps_of
        if due := [window for window in sorted(self.windows()) if steps_of(window).start <= last_step]:
            store = self.read()
            for window in due:
                first = steps_of(window).start + store.shard(window, self.shard_key).steps_done
                for step in range(first, min(window, last_step) + 1):
                    yield from store.finish(step, saves, counts)
            self.write(store)

    def read(self) -> WindowStore:
        store = WindowStore(self.sharding, self.shard_key)
        for window, stored in self._read_stored().items():
            store.restore(window, self.shard_key, stored)
        for message in self._appended():
            store.add(self.sharding.received(message))
        return store

    def write(self, store: WindowStore) -> None:
        stored = {window: store.stored(window)[0] for window in sorted(store.windows)}
        if self.sharding.stores_messages:
            self.appended.clear()
            _put(self.room, stored and max(sum(map(len, stored.values())), _LEAST_APPENDED_BYTES))
        self._write_stored(stored)

    def _read_stored(self) -> dict[int, Stored]:
        value = self.stored.read() or {}
        return dict(PlainCoder().decode(b"".join(self.overflow.read())) if isinstance(value, list) else value)

    def _write_stored(self, stored: dict[int, Stored]) -> None:
        if isinstance(self.stored.read(), list):
            self.overflow.clear()
        if sum(map(_length, stored.values())) <= _MOST_VALUE_BYTES:
            _put(self.stored, stored)
            return
        data = PlainCoder().encode(stored)
        for start in range(0, len(data), _MOST_VALUE_BYTES):
            self.overflow.add(data[start : start + _MOST_VALUE_BYTES])
        self.stored.write(list(stored))

    def _appended(self) -> Iterable[SealedMessage]:
        return self.appended.read() if self.sharding.stores_messages else ()


def _length(stored: Stored) -> int:
    return len(stored) if isinstance(stored, bytes) else sum(map(len, stored))


def _put(state: Any, value: Any) -> None:
    if value:
        state.write(value)
    else:
        state.clear()
