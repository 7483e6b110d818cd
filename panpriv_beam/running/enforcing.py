"""Asks the ledger whether the budget allows what a run is about to release."""

from collections.abc import Sequence

import numpy as np

from panpriv_beam.clock import HOST, Clock
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing.windows import latest


def check_batch(job: Job, state: StateDir, recorded: Recorded, due: Sequence[Sequence[int]]) -> None:
    """`due` has the windows that each query is to release."""
    if job.budget is None:
        return
    ledger, wanted = state.ledger(), []
    paid = {each.identity for each in ledger.releases}
    for plan, windows in zip(job.plans, due, strict=True):
        for name, guarantee in plan.guarantees.items():
            new = [window for window in windows if not recorded.is_complete(plan, name, window)]
            releases = Ledger(
                Release.of(plan, name, window, recorded.revision(plan, name, window), guarantee) for window in new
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
    check_batch(job, state, recorded, [_to_come(query, recorded, min(ends), horizon) for query in job.queries])


def _to_come(query: Query, recorded: Recorded, earliest: int, horizon: int) -> list[int]:
    """A window's last step stands for all. What is missing before a recorded window is never filled in."""
    timeline = query.plan.timeline
    whole, steps = timeline.whole_windows, timeline.windows
    assert whole and steps
    last_recorded = [steps.bounds(step)[0] for step in sorted(recorded.complete(query.plan))[-1:]]
    first = latest([query.coverage.complete_from, timeline.start, *last_recorded])
    first = earliest - 1 if first is None else first
    end = horizon if timeline.end is None else min(horizon, timeline.end)
    windows = [steps.number_of(*whole.bounds(each)) for each in whole.between(first, end)] if first < end else []
    return [window for window in windows if not query.coverage.why_incomplete(window)]
