"""Where a stream starts to read when it has no state, and from when it then has every event. For every engine."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from panpriv_beam.clock import HOST, Clock
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning import wholeness
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.slot import SLOTS
from panpriv_beam.partitioning.windows import iso
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.sources.streams.source import Backlog, Positions
from panpriv_beam.sources.values.cleaning import MOST_AHEAD

Say = Callable[[str], None]

_MOST_NAMED = 200


class FreshStart(NamedTuple):
    offsets: list[Positions]
    """For each input."""
    whole_from: list[int | None]
    """For each question."""
    wanted: list[int | None]
    """For each question: windows that begin before this were settled earlier, or were never asked for."""


def start_afresh(
    job: Job, state: StateDir | None, backlogs: Sequence[Backlog], say: Say, clock: Clock = HOST
) -> FreshStart:
    """Without a record, a window that is read again might be released again, so reading then starts where it would."""
    offsets = [backlog.usual_offsets() for backlog in backlogs]
    unread = _unread(backlogs, offsets)
    wanted: list[int | None] = [None] * len(job.questions)
    recorded = Recorded(job, state.record.entries() if state else [])
    if state:
        is_at_the_end = offsets == [backlog.end_positions for backlog in backlogs]
        reached = unread and (clock.now() if is_at_the_end else unread)
        wanted = [_first_wanted(grid, state, recorded.complete(grid), reached) for _, grid in job.questions]
    if state and (state.stream or None not in wanted):
        lead = MOST_AHEAD * any(selection.time for selection, _ in job.questions)  # A producer's clock may be fast.
        offsets = [backlog.offsets_at(max(min(each or 0 for each in wanted) - lead, 0)) for backlog in backlogs]
        unread = _unread(backlogs, offsets)
    topic_ids = state.stream.topic_ids if state and state.stream else {}
    lost = [doubt.end for backlog in backlogs for doubt in backlog.gaps(topic_ids, {})]
    whole_from = [latest([unread, each, *lost]) for each in wanted]
    for (_, grid), first, whole in zip(job.questions, wanted, whole_from, strict=True):
        _name_withheld(grid, first, whole, recorded.complete(grid), say)
    say_where_it_starts(whole_from, "" if state else " With state_dir, they would be read again.", say)
    return FreshStart(offsets, whole_from, wanted)


def say_where_it_starts(whole_from: list[int | None], hint: str, say: Say) -> None:
    if known := [each for each in whole_from if each is not None]:
        withheld = f"Windows that began before {iso(min(known))} are withheld.{hint}"
        say(f"There is no state to resume from. {withheld} Later windows are read from their start.")


def latest(times: Iterable[int | None]) -> int | None:
    return max((each for each in times if each is not None), default=None)


def _unread(backlogs: Sequence[Backlog], offsets: list[Positions]) -> int | None:
    return latest(backlog.unread_until(each) for backlog, each in zip(backlogs, offsets, strict=True))


def _first_wanted(grid: Grid, state: StateDir, recorded: frozenset[int], reached: int | None) -> int | None:
    """The start of the first window that may still be to publish; None if all that the topics hold is."""
    assert grid.windows
    name = next(iter(grid.given))
    before = state.stream.whole_from.get(name) if state.stream else None
    if recorded:
        first = _first_gap(grid, recorded) if state.stream else max(recorded)  # A batch job leaves no gaps.
        return latest([before, grid.windows.bounds(first)[0]])
    if state.stream and name in state.stream.whole_from:
        return before
    if reached is None:
        return None
    return grid.windows.bounds(grid.windows.between(reached - grid.lateness, reached + 1).start)[0]


def _first_gap(grid: Grid, recorded: frozenset[int]) -> int:
    """Flink closes windows side by side. Each slot closes its own in order, and one with no row has no record."""
    last = max(recorded)
    if grid.steps:
        return last
    if grid.listed_windows is not None:
        return next((window for window in range(grid.listed_windows.start, last) if window not in recorded), last)
    last_of_slot = {window % SLOTS: window for window in sorted(recorded)}
    return min(min(last_of_slot.values()) + SLOTS, last) if len(last_of_slot) == SLOTS else min(recorded) - SLOTS


def _name_withheld(grid: Grid, wanted: int | None, whole_from: int | None, recorded: frozenset[int], say: Say) -> None:
    assert grid.windows
    if whole_from is None or whole_from == wanted:
        return
    met = grid.windows.between(whole_from if wanted is None else wanted, whole_from + 1)[-_MOST_NAMED:]
    starts = [grid.windows.bounds(window)[0] for window in met if window not in recorded]
    if lost := [start for start in starts if start < whole_from and (wanted is None or start >= wanted)]:
        say(withheld_text(grid, lost, wholeness.READ_TOO_LATE))


def withheld_text(grid: Grid, starts: list[int], reason: str) -> str:
    names = "the later steps of " * bool(grid.steps) + ", ".join(map(iso, dict.fromkeys(starts)))
    return f"Warning: Withheld from {', '.join(grid.given)}, because {reason}: {names}."
