"""Every shard of one grid, in this process's memory."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning import bundle_sums
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.kinds import kind_of, released
from panpriv_beam.partitioning.message import Message, SealedMessage, opened
from panpriv_beam.partitioning.running_totals import Earlier, carried
from panpriv_beam.partitioning.shard import Result, Saving, Shard, is_due
from panpriv_beam.partitioning.wholeness import Verdict


class Owners:
    """Sums of cells wait while they are small, so most windows are born only to be released."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._waiting_bytes, self.table_rows = grid, 0, 0
        self._waiting: dict[tuple[int, int], list[Message]] = defaultdict(list)
        self._shards: dict[tuple[int, int], Shard] = {}
        self._windows = {grid.sharing_state(window)[-1] for window in grid.listed_windows or ()}

    def add(self, sent: Message | SealedMessage) -> None:
        message = opened(self.grid, sent)
        place = message.window, message.owner
        self._windows.add(message.window)
        self.grid.check_size(len(self._windows))
        self._waiting[place].append(message)
        if self.grid.has_tables:
            self.table_rows -= self._shards[place].table_rows if place in self._shards else 0
            self._shards[place] = self._take_shard(*place)
            self.table_rows += self._shards[place].table_rows
            return
        self._waiting_bytes += sum(12 * updates.cells.size for updates in message.totals or ())
        if self._waiting_bytes > min(bundle_sums.HELD_BYTES, 4 * len(self._windows) * self.grid.bytes_a_window):
            self._shards |= {place: self._take_shard(*place) for place in list(self._waiting)}
            self._waiting_bytes = 0

    def release(self, verdict: Verdict, saving: Saving | None, counts: Counter[str]) -> Iterator[list[Result]]:
        """For each window that is due, and each group of keys."""
        grid = self.grid
        for state in sorted(self._windows):
            due = [window for window in grid.sharing_state(state) if is_due(grid, verdict, window, counts)]
            for first in range(0, len(grid.owners) if due else 0, grid.shards):
                shards = [self._take_shard(state, first + shard) for shard in range(grid.shards)]
                earlier: Earlier = {}
                for window in due:
                    yield from (carried(grid, each, earlier) for each in released(grid, window, shards, saving, counts))

    def states(self) -> Iterator[tuple[int, list[Shard]]]:
        """Each window with its shards, in place of a release."""
        for window in sorted(self._windows):
            yield window, [self._take_shard(window, owner) for owner in range(len(self.grid.owners))]

    def _take_shard(self, window: int, owner: int) -> Shard:
        """Takes it out, with its waiting messages added."""
        shard = self._shards.pop((window, owner), None) or kind_of(self.grid).newborn(self.grid, window, owner)
        for message in self._waiting.pop((window, owner), ()):
            shard.add(self.grid, message)
        return shard


def check_room(table_rows: int) -> None:
    if table_rows > limits.TABLE_ROWS:
        raise PanprivError(
            f"The tables hold more than {limits.TABLE_ROWS:,} IDs, counted for each key and window, which is the most "
            "for one process. Go further with --runner=FlinkRunner or --runner=DataflowRunner, or give expected."
        )
