"""Which windows of one query of a local stream are open, and where in the input each began.

Each window remembers where reading stood when its first row came. So its state can be dropped at any time, and made
again by reading from there. That bounds the memory of a backlog, and lets a job with no secret store no state at all.
"""

import itertools
from collections import Counter
from collections.abc import Iterator

from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.release import Earlier, release
from panpriv_beam.aggregation.result import Result, Saving
from panpriv_beam.aggregation.store import WindowStore, sharding_of
from panpriv_beam.connectors.backlog import Positions
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.windowing.coverage import Gap
from panpriv_beam.windowing.windows import EARLIEST, latest


class OpenWindows:
    def __init__(self, query: Query, most_bytes: int) -> None:
        assert query.plan.timeline.windows
        self.plan = query.plan
        self.coverage = query.coverage
        self.store = WindowStore(sharding_of(query.plan))
        """A window that is open and is not here has been deferred, or is withheld."""
        self.opened_at: dict[int, list[Positions]] = {}
        self.closed: int | None = None
        """This step and all before it take no more events."""
        self.lost_until: int | None = None
        """The end of the latest gap that reading has met."""
        self.wanted_from = EARLIEST
        """Windows that begin before this are read past, and are not named as withheld."""
        self._timeline = query.plan.timeline
        self._windows = query.plan.timeline.windows
        self._most_bytes = most_bytes
        self._settled: int | None = None
        """The last step that this process has published or withheld."""
        self._earlier: Earlier = {}

    def add(self, message: Message, positions: list[Positions], counts: Counter[str]) -> None:
        window, dropped = message.window, message.events if self.coverage.counts_late_events else 0
        if self.closed is not None and window <= self.closed:
            counts["late_events"] += dropped
        elif self._is_given_up(window):
            counts["events_of_partly_read_windows"] += dropped
            self.opened_at.setdefault(window, positions)
        else:
            if window not in self.opened_at:
                self.opened_at[window] = positions
                self.store.shards(window)
                self._defer_the_latest()
            if window in self.store.windows:
                self.store.add(message)

    def add_gaps(self, gaps: list[Gap]) -> None:
        self.coverage = self.coverage.with_gaps(gaps)
        self.lost_until = latest([self.lost_until, *(gap.end for gap in gaps)])

    def due(self, complete_until: int) -> list[int]:
        """The steps that are over once every message sent by this time has been read, whether complete or not."""
        last = self.last_over(complete_until)
        steps = {step for window in self.opened_at for step in self._unsettled(window)}
        if (listed := self._timeline.listed_steps) is not None:
            first = listed.start if self.closed is None else max(listed.start, self.closed + 1)
            steps.update(itertools.filterfalse(self.coverage.began_too_early, range(first, min(listed.stop, last + 1))))
        elif self.closed is not None and self.lost_until is not None:  # Lost windows are named, though none opened.
            after_the_lost = self._windows.between(self.lost_until - 1, self.lost_until).stop
            steps.update(range(self.closed + 1, min(after_the_lost, last + 1)))
        return sorted(step for step in steps if step <= last)

    def last_over(self, complete_until: int) -> int:
        moment = complete_until - self._timeline.lateness
        return self._windows.between(moment, moment + 1).start - 1

    def is_deferred(self, step: int) -> bool:
        window = self._timeline.window_of(step)
        return window in self.opened_at and window not in self.store.windows and not self.coverage.why_incomplete(step)

    def release(
        self, step: int, saving: Saving | None, positions: list[Positions], counts: Counter[str]
    ) -> Iterator[list[Result]]:
        """For each group of keys. A window that has had no row opens now, at `positions`."""
        self.opened_at.setdefault(self._timeline.window_of(step), positions)
        return release(self.store.sharding, self.store.finish(step, saving is not None, counts), saving, self._earlier)

    def settle(self, step: int) -> None:
        self._settled = step
        self.close_up_to(step)

    def close_up_to(self, step: int) -> None:
        self.closed = latest([self.closed, step])
        for window in [window for window in self.opened_at if window <= step]:
            del self.opened_at[window]
            self.store.drop(window)

    def needed_positions(self) -> Iterator[list[Positions]]:
        return (positions for window, positions in self.opened_at.items() if not self._is_given_up(window))

    def forget(self) -> None:
        """For a reader that goes back to the needed positions."""
        self.store = WindowStore(self.store.sharding)
        self.opened_at = {window: start for window, start in self.opened_at.items() if self._is_given_up(window)}

    def _unsettled(self, window: int) -> range:
        """Its steps that are still to come."""
        steps = self._timeline.steps_of(window)
        return steps if self._settled is None else range(max(steps.start, self._settled + 1), steps.stop)

    def _is_given_up(self, window: int) -> bool:
        return self.coverage.why_incomplete(next(iter(self._unsettled(window)), window)) is not None

    def _defer_the_latest(self) -> None:
        sizes = {
            window: sum(shard.nbytes for shard in self.store.shards(window)) for window in sorted(self.store.windows)
        }
        held = sum(sizes.values())
        while held > self._most_bytes and len(sizes) > 2 * self._timeline.windows_per_event:
            window, size = sizes.popitem()
            self.store.drop(window)
            held -= size
