"""A manifest says which slices of time each file has rows in, with a short checksum of its events in each.

A slice is a day, or less if a window's edge would lie within it. Checksums add, so a slice's sum over files stays the
same when files are renamed, compressed or compacted, and changes when an event is added, removed or altered.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panpriv_beam.aggregation.fields import Columns, ColumnSets
from panpriv_beam.events.events import groups
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.privacy import hashing
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import DAY, Windows, now

CHECKSUMS = 2**20
"""Few, so that one says little of the events. One change in a million goes unnoticed."""

_ODD = np.uint64(0x9E3779B97F4A7C15)


def slices_of(timeline: Timeline) -> Windows:
    windows = timeline.windows
    if windows and windows.calendar == "clock":
        width = math.gcd(DAY, windows.size, windows.period)
        return Windows(width, width, 0, "clock", windows.timezone)
    if windows and windows.calendar:
        return Windows(1, 1, 0, "day", windows.timezone)
    length = math.gcd(DAY, windows.size, windows.period, windows.offset) if windows else DAY
    return Windows(length, length)


def steps_in(timeline: Timeline, slices: Iterable[int]) -> list[int]:
    """Rows outside start and end are in none."""
    steps, lengths = set[int](), slices_of(timeline)
    for start, end in map(lengths.bounds, slices):
        if (timeline.start is None or end > timeline.start) and (timeline.end is None or start < timeline.end):
            steps.update(timeline.windows.between(start, end) if timeline.windows else [0])
    return sorted(steps)


def reported_steps(timeline: Timeline, slices: Iterable[int]) -> set[int]:
    """Those that the settings list, and those that rows in these slices open."""
    return {*(timeline.listed_steps or ()), *steps_in(timeline, slices)}


class Reach(NamedTuple):
    """Of the job's own time field, short of the future: its first and last slice, and its first and last day in UTC."""

    first: int
    last: int
    first_day: int
    last_day: int


def widest(reaches: Iterable[Reach | None]) -> Reach | None:
    if not (known := list(filter(None, reaches))):
        return None
    firsts, lasts, first_days, last_days = zip(*known, strict=True)
    return Reach(min(firsts), max(lasts), min(first_days), max(last_days))


@dataclass
class Extent:
    """Of one file, for one query."""

    checksums: dict[int, int] = field(default_factory=dict)
    """By slice. A slice has one even if none of its rows is counted."""
    reach: Reach | None = None

    def add(self, other: "Extent") -> None:
        for time_slice, checksum in other.checksums.items():
            self.checksums[time_slice] = (self.checksums.get(time_slice, 0) + checksum) % CHECKSUMS
        self.reach = widest([self.reach, other.reach])


class Manifest:
    def __init__(self) -> None:
        self.extents: dict[tuple[int, str, int], Extent] = defaultdict(Extent)
        """By input, path and query."""

    def note(self, side: int, split: object, queries: Sequence[Query], events: ColumnSets) -> None:
        for at, (query, columns) in enumerate(zip(queries, events.by_query, strict=True)):
            self.extents[side, getattr(split, "path", ""), at].add(_extent(slices_of(query.plan.timeline), columns))

    def slices_with_rows(self, query: int) -> set[int]:
        return {
            time_slice
            for (_, _, each), extent in self.extents.items()
            if each == query
            for time_slice in extent.checksums
        }

    def add(self, other: "Manifest") -> "Manifest":
        for place, extent in other.extents.items():
            self.extents[place].add(extent)
        return self


def _extent(slices: Windows, columns: Columns) -> Extent:
    """Rows with no time are all in slice 0."""
    hashes = columns.ids.fingerprints.copy()
    keys = (
        columns.keys
        if columns.labels is None
        else np.append(hashing.fingerprints(columns.labels), np.uint64(0))[columns.keys]
    )
    for values in (columns.times, columns.amounts, keys):
        if isinstance(values, np.ndarray):
            hashes = hashing.mix(hashes) + values.view(np.uint64) * _ODD
    hashes = hashing.mix(hashes)
    if columns.times is None:
        return Extent({0: int(hashes.sum()) % CHECKSUMS})
    uncounted = np.zeros(0, np.int64) if columns.uncounted is None else columns.uncounted
    checksums = _by_time_slice(slices, uncounted, np.zeros(uncounted.size, np.uint64)) | _by_time_slice(
        slices, columns.times, hashes
    )
    assert columns.reach is not None
    past = columns.reach[columns.reach <= now()]
    if not past.size:
        return Extent(checksums)
    edges = np.array([past.min(), past.max()])
    return Extent(checksums, Reach(*slices.panes(edges).tolist(), *(edges // DAY).tolist()))


def _by_time_slice(slices: Windows, times: np.ndarray, hashes: np.ndarray) -> dict[int, int]:
    if not times.size:
        return {}
    return {
        time_slice: int(hashes[rows].sum()) % CHECKSUMS for time_slice, rows in groups(slices.panes(times), times.size)
    }
