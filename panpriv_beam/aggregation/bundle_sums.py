"""Places a bundle's events in windows, and gathers them into one message for each shard.

What it holds is raw data of the bundle being processed. When it has seen a window, it writes to *every* shard of that
window, even with nothing to say. A row opens its window whether it is counted or not. So which states exist never
depends on the IDs.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from panpriv_beam.aggregation.fields import Reader
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.shard import Panes, Sharding
from panpriv_beam.events.events import Events, Rows, groups
from panpriv_beam.sketches.base_state import check_fit

HELD_BYTES = 2**28
HELD_EVENTS = 2**28  # Each adds less than 2^33 to a sum, so none overflows.


class BundleSums:
    def __init__(
        self, sharding: Sharding, reader: Reader, side: int, is_cut: bool = True, by_pane: bool = False
    ) -> None:
        """`side` is the input's number. Unless `is_cut`, it gives one message for all the shards of a window.

        With `by_pane`, rows that sliding windows can share go once, for their pane. Their own times must place them.
        """
        self.counts: Counter[str] = Counter()
        self.first_steps: dict[int, int] = {}
        """Of each window that it has seen: the first that has a row."""
        self._plan = plan = sharding.plan
        self._timeline = plan.timeline
        self._reader = reader
        self._side = side
        self._is_cut = is_cut
        self._by_pane = by_pane and sharding.can_keep_panes
        self._held = sharding.gatherer()
        self._keys = sharding.listed_keys
        self._events: Counter[int] = Counter()
        self._rows: Counter[int] = Counter()
        self._held_events = 0

    def add(self, source: Any, times: np.ndarray | None, windows: np.ndarray | int | None) -> Iterator[Message]:
        """Takes what its reader reads. `times` and `windows` are Beam's, for when no field gives the time."""
        columns = self._reader.read(source, self._keys, self._plan.amounts)
        self.counts["events"] += len(columns.ids)
        if columns.kept is not None:
            self.counts["events"] += columns.kept.size - len(columns.ids)
            self.counts["events_without_id"] += columns.kept.size - len(columns.ids)
            if not self._reader.has_time:
                self._open(_rows(times, ~columns.kept), _rows(windows, ~columns.kept), int((~columns.kept).sum()))
            times, windows = _rows(times, columns.kept), _rows(windows, columns.kept)
        if columns.uncounted is not None:
            self._open(columns.uncounted, None, columns.uncounted.size)
        if columns.times is not None:
            times, windows = columns.times, None
        for rows, events in Events(columns.ids, columns.amounts, columns.keys, self._side, columns.labels).chunks():
            self._add_chunk(events, _rows(times, rows), _rows(windows, rows))
            if self._held.nbytes > HELD_BYTES or self._held_events > HELD_EVENTS:
                yield from self.flush()

    def flush(self) -> Iterator[Message]:
        self._held_events = 0
        while self._rows:
            window, rows = self._rows.popitem()
            events = self._events.pop(window, 0)
            for message in self._held.messages(window) if self._is_cut else [self._held.uncut(window)]:
                yield message._replace(events=events if message.shard_key <= 0 else 0, rows=rows, is_pane=self._by_pane)

    def _add_chunk(self, events: Events, times: Any, windows: Any) -> None:
        if (inside := self._inside(times)) is not None:
            self.counts["events_outside_start_and_end"] += int((~inside).sum())
            events, times, windows = events.where(inside), times[inside], _rows(windows, inside)
        if not len(events):
            return
        idle = self._idle(events)
        if not self._reader.is_checked:
            for statistic in self._plan.statistics.values():
                check_fit(statistic.counting, events, ignoring=idle)
        panes = self._panes(times, windows, len(events))
        for pane, rows, of_pane in panes:
            for window in of_pane:
                self._events[window] += self._hear_of(window, pane, rows)
        self._held_events += len(events) * (1 if self._by_pane else self._timeline.windows_per_event)
        self._held.add(events, idle, panes)

    def _open(self, times: Any, windows: Any, count: int) -> None:
        """The windows of rows that are not counted."""
        if count and (inside := self._inside(times)) is not None:
            times, windows, count = times[inside], _rows(windows, inside), int(inside.sum())
        for pane, rows, of_pane in self._panes(times, windows, count) if count else ():
            for window in of_pane:
                self._hear_of(window, pane, rows)

    def _panes(self, times: Any, windows: Any, count: int) -> Panes:
        """Where Beam has given each row its window, that serves as its pane."""
        own = self._timeline.windows
        if own and self._by_pane:
            alike = ((own.first_alike(pane), rows) for pane, rows in groups(own.panes(times), count))
            return [(pane, rows, range(pane, pane + 1)) for pane, rows in alike]
        if own is None or windows is not None:
            return [(window, rows, range(window, window + 1)) for window, rows in groups(windows if own else 0, count)]
        return [(pane, rows, own.holding(pane)) for pane, rows in groups(own.panes(times), count)]

    def _inside(self, times: Any) -> np.ndarray | None:
        """The rows between start and end; None if that is all of them."""
        start, end = self._timeline.start, self._timeline.end
        if start is None and end is None:
            return None
        inside = np.asarray((start is None or times >= start) & (end is None or times < end))
        return None if inside.all() else inside

    def _idle(self, events: Events) -> np.ndarray | None:
        """The events that count for nothing. They still open their window."""
        idle = None if events.amounts is None else events.amounts == 0
        if isinstance(events.keys, int):
            return idle
        unlisted = events.keys < 0
        self.counts["events_with_unlisted_key"] += int(unlisted.sum())
        return unlisted if idle is None else idle | unlisted

    def _hear_of(self, window: int, pane: int, rows: Rows) -> int:
        step = pane if self._timeline.has_running_totals else window
        self.first_steps[window] = min(step, self.first_steps.get(window, step))
        count = int(rows.stop if isinstance(rows, slice) else rows.size)
        self._rows[window] += count
        self._plan.check_size(len(self.first_steps))
        return count


def cut_together(sharding: Sharding, uncut: Sequence[Message]) -> Iterator[Message]:
    """From several bundles' messages for one window to one for each shard."""
    held = sharding.gatherer()
    for message in uncut:
        held.add_uncut(message)
    events, rows = sum(message.events for message in uncut), sum(message.rows for message in uncut)
    for message in held.messages(uncut[0].window):
        yield message._replace(events=0 if message.shard_key else events, rows=rows, is_pane=uncut[0].is_pane)


def _rows(values: Any, rows: slice | np.ndarray) -> Any:
    return values[rows] if isinstance(values, np.ndarray) else values
