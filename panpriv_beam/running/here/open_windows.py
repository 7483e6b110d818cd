"""The open windows of one question of a stream in this process.

Each window remembers where reading stood when its first row came. So its state can be dropped at any time, and made
again by reading from there. That bounds the memory of a backlog, and lets a job with no secret store no state at all.
"""

from collections import Counter
from collections.abc import Iterator

from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.kinds import kind_of, released
from panpriv_beam.partitioning.message import Message
from panpriv_beam.partitioning.running_totals import Earlier, carried
from panpriv_beam.partitioning.shard import Result, Saving, Shard
from panpriv_beam.partitioning.wholeness import Doubt
from panpriv_beam.partitioning.windows import EARLIEST
from panpriv_beam.sources.streams.source import Positions


class OpenWindows:
    def __init__(self, grid: Grid, most_bytes: int) -> None:
        assert grid.windows
        self.grid, self._windows, self._most_bytes = grid, grid.windows, most_bytes
        self.closed: int | None = None
        """This window and all before it take no more events."""
        self.opened_at: dict[int, list[Positions]] = {}
        self.shards: dict[int, list[Shard]] = {}
        """A window that is open and is not here has been put off, or is withheld."""
        self.doubts: list[Doubt] = []
        self.wanted_from = EARLIEST
        """Windows that begin before this are read past, and are not named as withheld."""
        self._settled: int | None = None
        """The last window that this process has published or withheld."""
        self._earlier: Earlier = {}

    def add(self, message: Message, positions: list[Positions], counts: Counter[str]) -> None:
        window, grid = message.window, self.grid
        if self.closed is not None and window <= self.closed:
            counts["late_events"] += message.events * grid.counts_late_events
        elif self._is_given_up(window):
            counts["events_of_partly_read_windows"] += message.events * grid.counts_late_events
            self.opened_at.setdefault(window, positions)
        else:
            if window not in self.opened_at:
                self.opened_at[window], self.shards[window] = positions, self._newborn(window)
                self._put_off_the_latest()
            if window in self.shards:
                self.shards[window][message.owner].add(grid, message)

    def why_not_whole(self, window: int) -> str | None:
        return self.grid.why_not_whole(window, self.doubts)

    def due(self, read_until: int) -> list[int]:
        """The windows that are over once every record sent by this time has been read, whether whole or not."""
        windows, last = (
            {each for state in self.opened_at for each in self._unsettled(state)},
            self.last_over(read_until),
        )
        if (listed := self.grid.listed_windows) is not None:
            first = listed.start if self.closed is None else max(listed.start, self.closed + 1)
            wanted = range(first, min(listed.stop, last + 1))
            windows.update(window for window in wanted if not self.grid.began_too_early(window))
        if self.closed is not None and (lost := [doubt.end for doubt in self.doubts if doubt.end is not None]):
            begun = self._windows.between(max(lost) - 1, max(lost)).stop
            windows.update(range(self.closed + 1, min(begun, last + 1)) if listed is None else ())
        return sorted(window for window in windows if window <= last)

    def last_over(self, read_until: int) -> int:
        moment = read_until - self.grid.lateness
        return self._windows.between(moment, moment + 1).start - 1

    def is_put_off(self, window: int) -> bool:
        state = self.grid.sharing_state(window)[-1]
        return state in self.opened_at and state not in self.shards and not self.why_not_whole(window)

    def release(
        self, window: int, saving: Saving | None, positions: list[Positions], counts: Counter[str]
    ) -> Iterator[list[Result]]:
        """For each group of keys."""
        steps = self.grid.sharing_state(window)
        if steps[-1] not in self.shards:
            self.opened_at[steps[-1]], self.shards[steps[-1]] = positions, self._newborn(steps[-1])
        for results in released(self.grid, window, self.shards[steps[-1]], saving, counts):
            yield carried(self.grid, results, self._earlier)
        for shard in self.shards[steps[-1]]:
            shard.pass_step(window - steps.start)

    def settle(self, window: int) -> None:
        self._settled = window
        self.close_up_to(window)

    def close_up_to(self, window: int) -> None:
        self.closed = window if self.closed is None else max(window, self.closed)
        for each in [each for each in self.opened_at if each <= window]:
            del self.opened_at[each]
            self.shards.pop(each, None)

    def needed_positions(self) -> Iterator[list[Positions]]:
        return (positions for window, positions in self.opened_at.items() if not self._is_given_up(window))

    def forget(self) -> None:
        """For a reader that goes back to the needed positions."""
        self.shards.clear()
        self.opened_at = {window: each for window, each in self.opened_at.items() if self._is_given_up(window)}

    def _unsettled(self, state: int) -> range:
        """The windows that are still to come from a state: itself, or the steps of its running total."""
        windows = self.grid.sharing_state(state)
        return (
            windows
            if self._settled is None or not self.grid.steps
            else windows[max(self._settled + 1 - windows.start, 0) :]
        )

    def _is_given_up(self, state: int) -> bool:
        return self.why_not_whole(next(iter(self._unsettled(state)), state)) is not None

    def _newborn(self, window: int) -> list[Shard]:
        return [kind_of(self.grid).newborn(self.grid, window, owner) for owner in range(len(self.grid.owners))]

    def _put_off_the_latest(self) -> None:
        held = sum(shard.nbytes for shards in self.shards.values() for shard in shards)
        while held > self._most_bytes and len(self.shards) > 2 * self.grid.windows_per_event:
            held -= sum(shard.nbytes for shard in self.shards.pop(max(self.shards)))
