"""Notes, as a file is read, which steps of time it has rows in, and a short checksum of its events in each.

A step is a day, or the window if that is shorter. Checksums add, so a step's sum over files stays the same when files
are renamed, compressed or compacted, and changes when an event is added, removed or altered.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panpriv_beam.cells import hashing
from panpriv_beam.partitioning.fields import Columns, ColumnSets
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.routes import groups
from panpriv_beam.partitioning.windows import DAY, Windows, now

CHECKSUMS = 2**20
"""Few, so that one says little of the events. One change in a million goes unnoticed."""

_ODD = np.uint64(0x9E3779B97F4A7C15)


def steps_of(grid: Grid) -> Windows:
    """No window's edge lies within a step."""
    windows = grid.windows
    if windows and windows.calendar == "clock":
        width = math.gcd(DAY, windows.size, windows.period)
        return Windows(width, width, 0, "clock", windows.timezone)
    if windows and windows.calendar:
        return Windows(1, 1, 0, "day", windows.timezone)
    length = math.gcd(DAY, windows.size, windows.period, windows.offset) if windows else DAY
    return Windows(length, length)


def windows_of(grid: Grid, steps: Iterable[int]) -> list[int]:
    """Rows outside start and end are in none."""
    windows, lengths = set[int](), steps_of(grid)
    for start, end in map(lengths.bounds, steps):
        if (grid.start is None or end > grid.start) and (grid.end is None or start < grid.end):
            windows.update(grid.windows.between(start, end) if grid.windows else [0])
    return sorted(windows)


def reported_windows(grid: Grid, steps: Iterable[int]) -> set[int]:
    """Those that the settings list, and those that rows in these steps open."""
    return {*(grid.listed_windows or ()), *windows_of(grid, steps)}


class Reach(NamedTuple):
    """Of the job's own time field, short of the future: its first and last step, and its first and last day in UTC."""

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
    """Of one file, for one question."""

    checksums: dict[int, int] = field(default_factory=dict)
    """By step. A step has one even if none of its rows is counted."""
    reach: Reach | None = None

    def add(self, other: "Extent") -> None:
        for step, checksum in other.checksums.items():
            self.checksums[step] = (self.checksums.get(step, 0) + checksum) % CHECKSUMS
        self.reach = widest([self.reach, other.reach])


class Survey:
    def __init__(self) -> None:
        self.extents: dict[tuple[int, str, int], Extent] = defaultdict(Extent)
        """By input, path and question."""

    def note(self, side: int, path: str, grids: list[Grid], events: ColumnSets) -> None:
        for question, (grid, columns) in enumerate(zip(grids, events.by_question, strict=True)):
            self.extents[side, path, question].add(_extent(steps_of(grid), columns))

    def steps_with_rows(self, question: int) -> set[int]:
        return {step for (_, _, each), extent in self.extents.items() if each == question for step in extent.checksums}

    def add(self, other: "Survey") -> "Survey":
        for place, extent in other.extents.items():
            self.extents[place].add(extent)
        return self


def _extent(steps: Windows, columns: Columns) -> Extent:
    """Rows with no time are all in step 0."""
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
    checksums = _by_step(steps, uncounted, np.zeros(uncounted.size, np.uint64)) | _by_step(steps, columns.times, hashes)
    assert columns.reach is not None
    past = columns.reach[columns.reach <= now()]
    if not past.size:
        return Extent(checksums)
    edges = np.array([past.min(), past.max()])
    return Extent(checksums, Reach(*steps.panes(edges).tolist(), *(edges // DAY).tolist()))


def _by_step(steps: Windows, times: np.ndarray, hashes: np.ndarray) -> dict[int, int]:
    if not times.size:
        return {}
    return {step: int(hashes[rows].sum()) % CHECKSUMS for step, rows in groups(steps.panes(times), times.size)}
