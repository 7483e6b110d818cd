"""Which windows of one query of a local stream are open, where in the input each began, and which have a state.

An open window is in one of three places:

    stored     It has its state, with all its noise, and a checkpoint holds that. Few are, as the budget assumes.
    waiting    Its sums are gathered in memory, as a batch job's are, until there is room or it is released.
    deferred   Nothing of it is kept. It is made again by reading from where its first row came.

Sliding windows of tables share their rows. Those are in the store's panes for as long as a window that is stored or
waiting needs them.

So a backlog takes bounded memory, and a job with no secret stores no state at all.
"""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from panpriv_beam.aggregation.bundle_sums import HELD_EVENTS, cut_together
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.release import Earlier, release
from panpriv_beam.aggregation.result import Result, Saving
from panpriv_beam.aggregation.store import WindowStore, sharding_of
from panpriv_beam.connectors.backlog import Positions
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.parsing.values.marks import RowMarks
from panpriv_beam.running.local.arrivals import Arrivals
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap
from panpriv_beam.windowing.windows import DAY, EARLIEST, latest

_STORED_WITHOUT_NOISE_BYTES = 2**27


class OpenWindows:
    def __init__(self, query: Query, most_bytes: int, can_read_again: bool) -> None:
        assert query.plan.timeline.windows and query.plan.timeline.whole_windows
        self.plan = query.plan
        self.coverage = query.coverage
        self.store = WindowStore(sharding_of(query.plan))
        self.arrivals = Arrivals(query.plan.timeline)
        self.opened_at: dict[int, list[Positions]] = {}
        self.closed: int | None = None
        """This step and all before it take no more events."""
        self.recorded: set[int] = set()
        """The steps that have been published, in this run or before."""
        self.named_late: set[int] = set()
        """The starts of the windows that events have come too late for, as the operator was told."""
        self._late: set[int] = set()
        self.lost_until: int | None = None
        """The end of the latest gap that reading has met."""
        self.wanted_from = EARLIEST
        """Windows that begin before this are read past, and are not named as withheld."""
        self._timeline = query.plan.timeline
        self._windows = query.plan.timeline.windows
        self._whole = query.plan.timeline.whole_windows
        self._can_read_again = can_read_again
        self._most_bytes = most_bytes
        self._most_stored = self._timeline.open_in_a_stream
        if not can_read_again and not any(each.pan_private for each in query.plan.guarantees.values()):
            with_room = _STORED_WITHOUT_NOISE_BYTES // self.store.sharding.least_bytes
            in_a_year = 366 * DAY // self._whole.shortest_period
            self._most_stored = max(self._most_stored, min(with_room, in_a_year))
        self._sums = self.store.sharding.gatherer()
        self._waiting: dict[int, int] = {}
        """How many events each has."""
        self._spoilt: set[int] = set()
        """Windows of which a step had too many skipped messages. Their later steps would build on it."""
        self._settled: int | None = None
        """The last step that this process has published or withheld."""
        self._earlier: Earlier = {}

    # Reading.

    def note(self, marks: RowMarks, sent: np.ndarray, positions: list[Positions], is_first_reading: bool) -> None:
        """Takes what is known of each message of a batch."""
        for pane, last_sent in self.arrivals.add(marks, sent, positions):
            for step in self._windows.holding(pane) if is_first_reading else ():
                if self._is_closed(step) and (step in self.recorded or not self.coverage.why_incomplete(step)):
                    self._late.add(self._windows.bounds(step)[0])
            for step in self.recorded.intersection(self._windows.covering(pane)):
                if not self._is_closed(step) and last_sent > self._timeline.deadline(step):  # It closed before a crash.
                    self._late.add(self._windows.bounds(step)[0])

    def newly_late(self) -> list[int]:
        starts, self._late = sorted(self._late - self.named_late), set()
        self.named_late.update(starts)
        return starts

    def add(self, message: Message, positions: list[Positions], counts: Counter[str]) -> None:
        """Takes a bundle's one message for a window, or for a pane."""
        sharding = self.store.sharding
        takers = [window for window in sharding.windows_of(message) if self._admit(window, message, positions, counts)]
        if takers and message.is_pane:
            for of_shard in cut_together(sharding, [message]):
                self.store.panes.add(of_shard, takers)
        elif takers:
            self._sums.add_uncut(message)
            if message.window in self.store.windows:
                self._into_the_store(message.window)

    def make_room(self, now: int) -> None:
        """Gives waiting windows their state while few have one, and defers the latest if memory is short."""
        while self._waiting and len(self.store.windows) < self._most_stored:
            window = min(self._waiting)
            if self._can_read_again and self._windows.bounds(window)[0] > now:
                break  # A fast producer's window must not take the place of the present one.
            self._into_the_store(window)
        while self._can_read_again and len(self._waiting) > self._timeline.windows_per_event:
            waiting_bytes = self._sums.nbytes + self.store.panes.nbytes_after(self.store.windows)
            if waiting_bytes <= self._most_bytes and max(self._waiting.values()) <= HELD_EVENTS:
                break
            self._drop(max(self._waiting))

    def horizon(self, complete_until: int) -> int:
        """Events before this time lie in windows that a checkpoint may hold together."""
        moment = complete_until - self._timeline.lateness
        return self._whole.bounds(self._whole.between(moment, moment + 1).start + self._most_stored)[0]

    # What is complete.

    def add_gaps(self, gaps: list[Gap]) -> None:
        self.coverage = self.coverage.with_gaps(gaps)
        self.lost_until = latest([self.lost_until, *(gap.end for gap in gaps)])

    def begin_at(self, moment: int) -> None:
        """Withholds the windows that began before this time."""
        self.coverage = dataclasses.replace(self.coverage, complete_from=latest([self.coverage.complete_from, moment]))

    def withheld_until(self) -> int | None:
        """`Coverage.complete_from`, while some window before it is still to close, and so to be named."""
        is_to_come = self.closed is None or self.coverage.began_too_early(self.closed + 1)
        return self.coverage.complete_from if is_to_come else None

    def undo_the_future(self, now: int) -> bool:
        """Takes back what a clock that was ahead has decided. The events that it cost were all sent by now."""
        present = self._windows.pane_at(now)
        has_closed_early = self.closed is not None and self.closed > present
        if not has_closed_early and (latest([self.coverage.complete_from, self.lost_until]) or 0) <= now:
            return False
        self.coverage = dataclasses.replace(self.coverage, complete_from=now, gaps=())
        self.wanted_from, self.lost_until = min(self.wanted_from, now), None
        if has_closed_early:
            self.closed = self._settled = self.last_over(now)
        return True

    def is_due(self, complete_until: int) -> bool:
        return not self._is_closed(self.last_over(complete_until))

    def due(self, complete_until: int) -> list[int]:
        """The steps that are over once every message sent by this time has been read, whether complete or not."""
        last = self.last_over(complete_until)
        steps = {step for window in self.opened_at for step in self._unsettled(window)}
        with_skips = (step for step in self.arrivals.steps_with_skips() if step <= last and not self._is_closed(step))
        steps.update(filter(self.arrivals.has_too_many_skipped, with_skips))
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

    def must_be_read_again(self, step: int) -> bool:
        return self._can_read_again and self._is_deferred(step) and not self.coverage.why_incomplete(step)

    def why_incomplete(self, step: int) -> str | None:
        window = self._timeline.window_of(step)
        if reason := self.coverage.why_incomplete(step):
            return reason
        if self._is_deferred(step):
            return coverage.ACKNOWLEDGED
        if window in self._spoilt or self.arrivals.has_too_many_skipped(step):
            self._spoilt.add(window)
            return coverage.SKIPPED
        return None

    # Closing.

    def release(
        self, step: int, saving: Saving | None, positions: list[Positions], counts: Counter[str]
    ) -> Iterator[list[Result]]:
        """For each group of keys. A window that has had no row opens now, at `positions`."""
        window = self._timeline.window_of(step)
        self.opened_at.setdefault(window, positions)
        if window in self._waiting:
            self._into_the_store(window)
        self.recorded.add(step)
        if step == window:
            self.arrivals.note_published(window)
        return release(self.store.sharding, self.store.finish(step, saving is not None, counts), saving, self._earlier)

    def settle(self, step: int) -> None:
        if step not in self.recorded:
            self.arrivals.note_withheld(step)
        self._settled, self.closed = step, latest([self.closed, step])
        if self.opened_at.pop(step, None) is not None:
            self._drop(step)

    def close_up_to(self, step: int) -> None:
        self.closed = latest([self.closed, step])
        for window in [window for window in self.opened_at if window <= step]:
            del self.opened_at[window]
            self._drop(window)
        self._spoilt = {window for window in self._spoilt if window > step}
        self.arrivals.close_up_to(step)
        self.store.panes.thin_out(step + 1)

    # Checkpoints.

    def stored_windows(self) -> list[int]:
        return sorted(self.store.windows)[: self._most_stored]

    @property
    def is_all_stored(self) -> bool:
        """Whether a checkpoint would hold every event that is still to be counted."""
        return not self._waiting and len(self.store.windows) <= self._most_stored

    def needed_positions(self) -> Iterator[list[Positions]]:
        yield from (positions for window, positions in self.opened_at.items() if not self._is_given_up(window))
        yield from self.arrivals.needed_positions()

    def forget(self) -> None:
        """For a reader that goes back to the needed positions."""
        self.store = WindowStore(self.store.sharding)
        self._sums, self._waiting = self.store.sharding.gatherer(), {}
        self.opened_at = {window: start for window, start in self.opened_at.items() if self._is_given_up(window)}
        self.arrivals.forget()

    def _admit(self, window: int, message: Message, positions: list[Positions], counts: Counter[str]) -> bool:
        """Opens the window if it is new, and says whether it takes the message."""
        dropped = message.events if self.coverage.counts_late_events else 0
        if self._is_closed(window):
            counts["late_events"] += dropped
            return False
        is_deferred = self._is_deferred(window)
        self.opened_at.setdefault(window, positions)
        if self._is_given_up(window):
            counts["events_of_partly_read_windows"] += dropped
            return False
        if not is_deferred and window not in self.store.windows:
            self._waiting[window] = self._waiting.get(window, 0) + message.events
        return not is_deferred

    def _into_the_store(self, window: int) -> None:
        self._waiting.pop(window, None)
        self.store.windows.add(window)
        for message in () if window in self.store.panes.windows else self._sums.messages(window):
            self.store.add(message)

    def _drop(self, window: int) -> None:
        if self._waiting.pop(window, None) is not None:
            self._sums.uncut(window)
        self.store.drop(window)

    def _unsettled(self, window: int) -> range:
        """Its steps that are still to come."""
        steps = self._timeline.steps_of(window)
        return steps if self._settled is None else range(max(steps.start, self._settled + 1), steps.stop)

    def _is_closed(self, step: int) -> bool:
        return self.closed is not None and step <= self.closed

    def _is_deferred(self, step: int) -> bool:
        window = self._timeline.window_of(step)
        return window in self.opened_at and window not in self.store.windows and window not in self._waiting

    def _is_given_up(self, window: int) -> bool:
        return self.coverage.why_incomplete(next(iter(self._unsettled(window)), window)) is not None
