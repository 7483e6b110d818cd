"""What a stream's messages show of one query's windows, apart from their events: that many were skipped, or came late.

Some producers always send junk, or events with no ID, so a window is held against the share that is usually usable.
That is taken from the windows before it, or from its own best eighth. The counts are exact, and are stored only sealed.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from panpriv_beam.connectors.backlog import Positions
from panpriv_beam.parsing.values.marks import RowMarks
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import EARLIEST

_SLICES = 8
_LEAST_MISSING, _LEAST_RUN = 5, 10
"""So many messages must be missing to matter, and so many that none is usable."""
_KEPT_SHARE, _MEMORY = 0.9, 0.8
_MESSAGES, _SUSPECT, _BAD, _FILTERED, _TARDY = _COLUMNS = range(5)
"""Of a tally, as in `RowMarks`. The first leaves out the filtered. Tardy messages were sent after their deadline."""


class Arrivals:
    def __init__(self, timeline: Timeline) -> None:
        assert timeline.windows and timeline.whole_windows
        self._timeline = timeline
        self._windows = timeline.windows
        self._slice = max(timeline.whole_windows.shortest_period // _SLICES, 1)
        self._tallies: dict[int, dict[int, list[int]]] = defaultdict(dict)
        """By pane, and by slice of time."""
        self._first_read_at: dict[int, list[Positions]] = {}
        self._with_skips: set[int] = set()
        self._usual = [0.0, 0.0]
        """The usable messages of the windows that were published, and all of them. Older ones weigh less."""

    def add(self, marks: RowMarks, sent: np.ndarray, positions: list[Positions]) -> Iterator[tuple[int, int]]:
        """Gives each pane that has a usable message, and when its last message was sent."""
        if not sent.size:
            return
        panes, in_pane = np.unique(self._windows.panes(marks.times), return_inverse=True)
        deadlines = np.array([self._timeline.deadline(self._windows.covering(pane)[0]) for pane in panes.tolist()])
        slices = marks.times // self._slice
        cells, first, in_cell = np.unique(slices + in_pane, return_index=True, return_inverse=True)
        columns = (~marks.is_filtered, marks.is_suspect, marks.is_bad, marks.is_filtered, sent > deadlines[in_pane])
        counts = np.stack([np.bincount(in_cell, each, cells.size) for each in columns], axis=1).astype(np.int64)
        last_sent = np.full(cells.size, EARLIEST)
        np.maximum.at(last_sent, in_cell, sent)
        for pane, at, tally, sent_at in zip(
            panes[in_pane[first]].tolist(), slices[first].tolist(), counts.tolist(), last_sent.tolist(), strict=True
        ):
            self._first_read_at.setdefault(pane, positions)
            self._tallies[pane][at] = _sum([tally, self._tallies[pane].get(at, [0] * len(_COLUMNS))])
            if tally[_SUSPECT] or tally[_BAD]:
                self._with_skips.add(pane)
            if tally[_MESSAGES] > max(tally[_SUSPECT], tally[_BAD]):
                yield pane, sent_at

    def has_too_many_skipped(self, step: int) -> bool:
        panes = self._panes_of(step)
        if not any(pane in panes for pane in self._with_skips):
            return False
        slices = self._slices_of(panes)
        messages, suspect, bad, filtered, _ = _sum(slices)
        usable = messages - suspect
        if 2 * bad >= messages + filtered + _LEAST_RUN:
            return True
        usual = max(_cautious_share(*self._usual), _cautious_share(*_best_of(slices)))
        if not usable:
            return (usual if self._usual[0] else 1) * messages >= _LEAST_RUN
        # Where many messages have no ID, their share swings more from hour to hour. The square allows for that.
        return _KEPT_SHARE * usual**2 * messages - usable >= _LEAST_MISSING

    def note_published(self, window: int) -> None:
        messages, suspect, *_ = _sum(self._slices_of(self._panes_of(window)))
        if messages:
            self._usual = [_MEMORY * self._usual[0] + messages - suspect, _MEMORY * self._usual[1] + messages]

    def note_withheld(self, step: int) -> None:
        """Until a window has been published, the best slice of any other stands for what is usual."""
        if not self._usual[0]:
            self._usual = list(_best_of(self._slices_of(self._panes_of(step))))

    def steps_with_skips(self) -> set[int]:
        """They may have had no event at all, and are still to be named."""
        return {step for pane in self._with_skips for step in self._windows.covering(pane)}

    def is_history(self) -> bool:
        """Whether most messages were sent after their windows' deadlines, as when old events are loaded."""
        messages, _, _, filtered, tardy = _sum(self._slices_of(list(self._tallies)))
        return 2 * tardy > messages + filtered

    def needed_positions(self) -> Iterator[list[Positions]]:
        """Skipped messages must be read again with the rest, to be counted again."""
        for pane in self._with_skips:
            _, suspect, bad, *_ = _sum(self._slices_of([pane]))
            if max(suspect, bad) >= _LEAST_MISSING:
                yield self._first_read_at[pane]

    def close_up_to(self, step: int) -> None:
        self._drop([pane for pane in self._tallies if self._windows.covering(pane)[-1] <= step])

    def forget(self) -> None:
        self._drop(list(self._tallies))

    def stored(self, as_json: Callable[[list[Positions]], Any]) -> dict[str, Any]:
        panes = [[pane, as_json(self._first_read_at[pane]), list(each.items())] for pane, each in self._tallies.items()]
        return {"usual": self._usual, "panes": panes}

    def restore(self, stored: dict[str, Any], from_json: Callable[[Any], list[Positions]]) -> None:
        self._usual = stored["usual"]
        for pane, positions, slices in stored["panes"]:
            self._tallies[pane], self._first_read_at[pane] = dict(slices), from_json(positions)
            if any(tally[_SUSPECT] or tally[_BAD] for _, tally in slices):
                self._with_skips.add(pane)

    def _panes_of(self, step: int) -> range:
        start, end = self._windows.bounds(step)
        return range(self._windows.pane_at(start), self._windows.pane_at(end - 1) + 1)

    def _slices_of(self, panes: range | list[int]) -> list[list[int]]:
        by_slice = defaultdict(list)
        for pane in panes if len(panes) <= len(self._tallies) else [each for each in self._tallies if each in panes]:
            for at, tally in self._tallies.get(pane, {}).items():
                by_slice[at].append(tally)
        return list(map(_sum, by_slice.values()))

    def _drop(self, panes: list[int]) -> None:
        for pane in panes:
            del self._tallies[pane], self._first_read_at[pane]
        self._with_skips.difference_update(panes)


def _sum(tallies: list[list[int]]) -> list[int]:
    return [sum(column) for column in zip(*tallies, strict=True)] or [0] * len(_COLUMNS)


def _best_of(slices: list[list[int]]) -> tuple[float, float]:
    """Its usable messages, and all of them."""
    counts = ((each[_MESSAGES] - each[_SUSPECT], each[_MESSAGES]) for each in slices)
    return max(counts, key=lambda each: _cautious_share(*each), default=(0, 0))


def _cautious_share(usable: float, messages: float) -> float:
    """Lower than was seen, by about two standard errors."""
    return usable / (messages + 3 + 2 * math.sqrt(max(messages - usable, 0)))
