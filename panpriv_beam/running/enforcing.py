"""Asks the ledger whether the budget allows what a run is about to release."""

from collections.abc import Sequence

import numpy as np

from panpriv_beam.clock import HOST, Clock
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir


def check_batch(job: Job, state: StateDir, recorded: Recorded, due: Sequence[Sequence[int]]) -> None:
    """`due` has the windows that each question is to release."""
    if job.budget is None:
        return
    ledger, wanted = state.ledger(), []
    paid = {each.identity for each in ledger.releases}
    for (_, grid), windows in zip(job.questions, due, strict=True):
        for name, guarantee in grid.guarantees.items():
            new = [window for window in windows if not recorded.is_complete(grid, name, window)]
            releases = Ledger(
                Release.of(grid, name, window, recorded.revision(grid, name, window), guarantee) for window in new
            )
            ends = [each.end for each in releases.releases if each.identity not in paid]
            wanted.append(spending.Uses.of(name, guarantee, ends))
    spending.check_fits(job.budget, ledger, wanted)


def check_stream(job: Job, state: StateDir | None, clock: Clock = HOST) -> None:
    """For every window that it may still release, until a whole stretch has passed."""
    if job.budget is None or state is None or not (ledger := state.ledger()).releases:
        return
    ends = [each.end for each in ledger.releases if each.end is not None] or [clock.now()]
    horizon = int(job.budget.ends_of_stretches(np.array([max(clock.now(), *ends)]))[0])
    recorded = Recorded(job, state.record.entries())
    check_batch(job, state, recorded, [_to_come(grid, recorded, min(ends), horizon) for _, grid in job.questions])


def _to_come(grid: Grid, recorded: Recorded, earliest: int, horizon: int) -> list[int]:
    """Of a window's running totals, the last stands for all. Gaps before a recorded window are never filled."""
    whole = grid.whole_windows
    assert whole and grid.windows
    last_recorded = [grid.windows.bounds(window)[0] for window in sorted(recorded.complete(grid))[-1:]]
    known = [each for each in (grid.whole_from, grid.start, *last_recorded) if each is not None]
    first, end = max(known, default=earliest - 1), horizon if grid.end is None else min(horizon, grid.end)
    met = whole.between(first, end) if first < end else range(0)
    windows = [grid.steps.number_of(*whole.bounds(each)) for each in met] if grid.steps else met
    return [window for window in windows if not grid.why_not_whole(window)]
