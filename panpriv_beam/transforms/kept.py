"""A slot's open windows in a runner's state.

Cells are small, and are rewritten at each message. A table may be large, so sealed messages are appended beside it,
and are folded in once they outweigh it. When that happens depends on padded lengths alone.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from panpriv_beam.partitioning.cell_shard import add_to_stored
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.message import Message, SealedMessage, opened
from panpriv_beam.partitioning.shard import FinishedShard, Stored
from panpriv_beam.partitioning.table_shard import TableShard

_LEAST_APPENDED_BYTES = 2**20


class States(NamedTuple):
    windows: Any
    appended: Any
    room: Any
    """How many more bytes may be appended."""


class Kept(ABC):
    def __init__(self, grid: Grid, owner: int, states: States) -> None:
        self._grid, self._owner, self._states = grid, owner, states

    @abstractmethod
    def add(self, message: Message | SealedMessage) -> None: ...

    @abstractmethod
    def finished(self, last: int, saves: bool, counts: Counter[str]) -> Iterator[FinishedShard]:
        """Takes out what is due once the windows up to this one are closed."""

    def read(self) -> dict[int, Stored]:
        return dict(self._states.windows.read() or {})

    def write(self, windows: dict[int, Stored]) -> None:
        if windows:
            self._states.windows.write(windows)
        else:
            self._states.windows.clear()


class KeptCells(Kept):
    def add(self, message: Message | SealedMessage) -> None:
        windows = self.read()
        windows[message.window] = add_to_stored(self._grid, windows.get(message.window), opened(self._grid, message))
        self.write(windows)

    def finished(self, last: int, saves: bool, counts: Counter[str]) -> Iterator[FinishedShard]:
        windows = self.read()
        if closed := sorted(window for window in windows if window <= last):
            yield from (FinishedShard(window, self._owner, windows.pop(window)) for window in closed)
            self.write(windows)


class KeptTables(Kept):
    def add(self, message: Message | SealedMessage) -> None:
        self._states.appended.add(message)
        room = self._states.room.read() or _LEAST_APPENDED_BYTES
        room -= len(message.data) if isinstance(message, SealedMessage) else 0
        if room > 0:
            self._states.room.write(room)
        else:
            self.read()

    def read(self) -> dict[int, Stored]:
        windows, shards = self._opened()
        if shards:
            self.write(windows := windows | {window: shard.stored(self._grid) for window, shard in shards.items()})
        return windows

    def write(self, windows: dict[int, Stored]) -> None:
        super().write(windows)
        self._states.appended.clear()
        if windows:
            self._states.room.write(max(sum(map(len, windows.values())), _LEAST_APPENDED_BYTES))
        else:
            self._states.room.clear()

    def finished(self, last: int, saves: bool, counts: Counter[str]) -> Iterator[FinishedShard]:
        grid, (windows, shards) = self._grid, self._opened()
        for state in sorted({*windows, *shards}):
            steps: Sequence[int] = grid.sharing_state(state)
            if steps[0] > last:
                break
            shard = shards[state] = shards.get(state) or TableShard.opened(grid, state, self._owner, windows[state])
            for window in range(steps[0] + shard.next_step, min(state, last) + 1):
                yield FinishedShard(window, self._owner, shard.finished(grid, window, saves, counts).stored(grid))
                shard.pass_step(window - steps[0])
        if shards:
            changed = {state: shard.stored(grid) for state, shard in shards.items() if state > last}
            self.write({state: stored for state, stored in windows.items() if state > last} | changed)

    def _opened(self) -> tuple[dict[int, Stored], dict[int, TableShard]]:
        """What is stored, and the shards that have taken the appended messages."""
        grid, windows, shards = self._grid, super().read(), dict[int, TableShard]()
        for message in self._states.appended.read():
            place = grid, message.window, self._owner
            if message.window not in shards:
                stored = windows.get(message.window)
                shards[message.window] = TableShard.opened(*place, stored) if stored else TableShard.newborn(*place)
            shards[message.window].add(grid, opened(grid, message))
        return windows, shards
