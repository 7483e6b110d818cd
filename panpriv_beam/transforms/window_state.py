"""One timer bucket's `WindowStore`, as it rests in a runner's state.

Cells are small, and are rewritten at each message. A table may be large, so sealed messages are appended beside it,
and are folded in once they outweigh it. When that happens depends on padded lengths alone.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from panpriv_beam.aggregation.message import Message, SealedMessage
from panpriv_beam.aggregation.shard import Shard, Sharding
from panpriv_beam.aggregation.store import WindowStore

_LEAST_APPENDED_BYTES = 2**20


@dataclass(frozen=True)
class WindowState:
    sharding: Sharding
    shard_key: int
    # Beam's handles of the state.
    stored: Any
    appended: Any
    room: Any
    """How many more bytes may be appended."""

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
        for window, stored in (self.stored.read() or {}).items():
            store.restore(window, self.shard_key, stored)
        for message in self._appended():
            store.add(self.sharding.received(message))
        return store

    def write(self, store: WindowStore) -> None:
        stored = {window: store.stored(window)[0] for window in sorted(store.windows)}
        if self.sharding.stores_messages:
            self.appended.clear()
            _put(self.room, stored and max(sum(map(len, stored.values())), _LEAST_APPENDED_BYTES))
        _put(self.stored, stored)

    def _appended(self) -> Iterable[SealedMessage]:
        return self.appended.read() if self.sharding.stores_messages else ()


def _put(state: Any, value: Any) -> None:
    if value:
        state.write(value)
    else:
        state.clear()
