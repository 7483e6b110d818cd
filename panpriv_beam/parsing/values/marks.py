"""What a live stream learns of each message under one query, whether it is counted or not."""

from typing import NamedTuple

import numpy as np

from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import EARLIEST, LATEST

WITHOUT = "without|"
"""Before a field's name, it counts the messages that lack that field."""


class RowMarks(NamedTuple):
    times: np.ndarray
    """Its event's, or if that cannot be read, its own."""
    is_suspect: np.ndarray
    """It is skipped or lacks a field, and the job does not say that such messages are to be expected."""
    is_bad: np.ndarray
    """It is skipped, and not just for lack of an ID."""
    is_filtered: np.ndarray
    """It is sound, and `where` leaves it out."""

    def take(self, rows: np.ndarray) -> "RowMarks":
        return RowMarks(*(each[rows] for each in self))

    def within(self, timeline: Timeline, latest: int) -> np.ndarray:
        start, end = timeline.start or EARLIEST, min(timeline.end or LATEST, latest)
        return np.flatnonzero((self.times >= start) & (self.times < end))
