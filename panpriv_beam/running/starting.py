"""How a stream starts, on either engine: where it reads from, and from when it then has every event.

Whichever way it starts, a window is published complete, or the operator is told why not.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.clock import HOST, Clock
from panpriv_beam.connectors.backlog import Backlog, Positions
from panpriv_beam.connectors.base import Say
from panpriv_beam.connectors.estimates_file import Row, labelled_rows
from panpriv_beam.connectors.sink import Window
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.values.cleaning import MOST_AHEAD
from panpriv_beam.publishing.record import standing
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.timeline import BUCKETS
from panpriv_beam.windowing.windows import EARLIEST, iso, latest

_MOST_NAMED = 200


class Start(NamedTuple):
    positions: list[Positions]
    """For each input. It is empty if a checkpoint has them."""
    complete_from: list[int | None]
    """For each query."""
    wanted_from: list[int | None]
    """For each query: windows that begin before this were settled earlier, or were never asked for."""


def plan_start(
    job: Job, state: StateDir | None, backlogs: Sequence[Backlog], is_resuming: bool, say: Say, clock: Clock = HOST
) -> Start:
    """Without a record, a window that is read again might be released again, so reading then starts where it would."""
    wanted: list[int | None] = [None] * len(job.queries)
    if is_resuming:
        noted = state.stream.whole_from if state and state.stream else {}
        return Start([], [noted.get(next(iter(plan.given))) for plan in job.plans], wanted)

    offsets = [backlog.usual_offsets() for backlog in backlogs]
    unread = _unread(backlogs, offsets)
    recorded = Recorded(job, state)
    if state:
        is_at_the_end = offsets == [backlog.end_positions for backlog in backlogs]
        reached = unread and (clock.now() if is_at_the_end else unread)
        wanted = [_first_wanted(plan, state, recorded.complete(plan), reached) for plan in job.plans]
    if state and (state.stream or None not in wanted):
        lead = MOST_AHEAD * any(query.selection.time for query in job.queries)  # A producer's clock may be fast.
        offsets = [backlog.offsets_at(max(min(each or 0 for each in wanted) - lead, 0)) for backlog in backlogs]
        unread = _unread(backlogs, offsets)
    topic_ids = state.stream.topic_ids if state and state.stream else {}
    lost = [gap.end for backlog in backlogs for gap in backlog.gaps(topic_ids, {})]
    complete_from = [latest([unread, each, *lost]) for each in wanted]
    for plan, first, complete in zip(job.plans, wanted, complete_from, strict=True):
        _name_withheld(plan, first, complete, recorded.complete(plan), say)
    say_where_it_starts(complete_from, "" if state else " With state_dir, they would be read again.", say)
    return Start(offsets, complete_from, wanted)


def say_where_it_starts(complete_from: list[int | None], hint: str, say: Say) -> None:
    if known := [each for each in complete_from if each is not None]:
        withheld = f"Windows that began before {iso(min(known))} are withheld.{hint}"
        say(f"There is no state to resume from. {withheld} Later windows are read from their start.")


def _unread(backlogs: Sequence[Backlog], offsets: list[Positions]) -> int | None:
    return latest(backlog.unread_until(each) for backlog, each in zip(backlogs, offsets, strict=True))


def _first_wanted(plan: Plan, state: StateDir, recorded: frozenset[int], reached: int | None) -> int | None:
    """The start of the first window that may still be to publish; None if all that the topics hold is."""
    windows = plan.timeline.windows
    assert windows
    name = next(iter(plan.given))
    before = state.stream.whole_from.get(name) if state.stream else None
    if recorded:
        first = _first_gap(plan, recorded) if state.stream else max(recorded)  # A batch job leaves no gaps.
        return latest([before, windows.bounds(first)[0]])
    if state.stream and name in state.stream.whole_from:
        return before
    if reached is None:
        return None
    return windows.bounds(windows.between(reached - plan.timeline.lateness, reached + 1).start)[0]


def _first_gap(plan: Plan, recorded: frozenset[int]) -> int:
    """Flink closes windows side by side. Each bucket closes its own in order, and one with no row has no record."""
    last = max(recorded)
    if plan.timeline.has_running_totals:
        return last
    if plan.timeline.listed_steps is not None:
        return next(
            (window for window in range(plan.timeline.listed_steps.start, last) if window not in recorded), last
        )
    last_of_bucket = {window % BUCKETS: window for window in sorted(recorded)}
    return (
        min(min(last_of_bucket.values()) + BUCKETS, last) if len(last_of_bucket) == BUCKETS else min(recorded) - BUCKETS
    )


def _name_withheld(
    plan: Plan, wanted: int | None, complete_from: int | None, recorded: frozenset[int], say: Say
) -> None:
    windows = plan.timeline.windows
    assert windows
    if complete_from is None or complete_from == wanted:
        return
    met = windows.between(complete_from if wanted is None else wanted, complete_from + 1)[-_MOST_NAMED:]
    starts = [windows.bounds(window)[0] for window in met if window not in recorded]
    if lost := [start for start in starts if start < complete_from and (wanted is None or start >= wanted)]:
        say(withheld_text(plan, lost, coverage.READ_TOO_LATE))


def withheld_text(plan: Plan, starts: list[int], reason: str) -> str:
    names = Coverage(plan.timeline).later_steps_of + ", ".join(map(iso, dict.fromkeys(starts)))
    return f"Warning: Withheld from {', '.join(plan.given)}, because {reason}: {names}."


def late_text(statistics: list[str], starts: list[int]) -> str:
    return (
        f"Events came late for {', '.join(statistics)}, so these windows are low or missing: "
        f"{', '.join(map(iso, starts))}. To correct one, read its events as a batch with --again and its start."
    )


def send_again(job: Job, state: StateDir, send: Callable[[Plan, list[Window]], None]) -> dict[str, int]:
    """A window is recorded before it is sent, so one that may not have arrived is sent again.

    It gives the time up to which each statistic has now been sent.
    """
    sent, recorded = dict(state.stream.sent if state.stream else {}), standing(state.record.entries())
    for plan in job.plans:
        since = min(sent.get(name, EARLIEST) for name in plan.given)
        windows: dict[tuple[int, int], list[Row]] = defaultdict(list)
        for (name, start, end), by_key in recorded.items():
            if name in plan.given and start is not None and end is not None and end > since:
                for key, rows in by_key.items():
                    windows[start, end] += labelled_rows(name, key, (start, end), rows)
        if windows:
            send(plan, [Window(*each) for each in sorted(windows.items())])
            sent |= dict.fromkeys(plan.given, max(end for _, end in windows))
    return sent
