"""A job's schedule under its budget, and the reserve that something more would need."""

import bisect
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.publishing.allotment import allotted
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.schedule import Schedule, Series
from panpriv_beam.windowing.coverage import window_name
from panpriv_beam.windowing.windows import LATEST

_MOST_NAMED = 20
_ROUND_NUMBERS = [float(f"{digits}e{power}") for power in range(-5, 8) for digits in range(10, 100)]


def series_of(job: Job) -> list[Series]:
    shares = job.budget.shares if job.budget else {}
    return [Series(name, plan.guarantees[name], plan.timeline) for name, plan in job.plan_of.items() if name in shares]


def schedule_of(job: Job, ledger: Ledger, now: int) -> Schedule:
    assert job.budget
    return Schedule(job.budget, ledger, series_of(job), now)


def under(job: Job, budget: Budget) -> Job:
    """The same job, with the noise that another budget gives."""
    plans = allotted(budget, job.plans, job.is_stream, saves=job.spec.output.sketches is not None)
    queries = [query._replace(plan=plan) for query, plan in zip(job.queries, plans, strict=True)]
    return dataclasses.replace(job, queries=queries, budget=budget)


def least_reserve(job: Job, ledger: Ledger, now: int, is_enough: Callable[[Job, Schedule], bool]) -> float | None:
    """Of two digits, and larger than the job's own. None if no reserve within its epsilon is enough."""
    assert job.budget
    budget = job.budget
    reserves = [each for each in _ROUND_NUMBERS if budget.reserved < each < budget.epsilon * 0.999]

    def outcome(reserved: float) -> bool | None:
        """None if it leaves the statistics too little."""
        try:
            trial = under(job, dataclasses.replace(budget, reserved=reserved))
        except PanprivError:
            return None
        return is_enough(trial, schedule_of(trial, ledger, now))

    at = bisect.bisect_left(reserves, True, key=lambda reserved: outcome(reserved) is not False)
    return reserves[at] if at < len(reserves) and outcome(reserves[at]) else None


def given_up_windows(job: Job, ledger: Ledger, schedule: Schedule) -> dict[str, list[str]]:
    """By statistic, the names of those that are to come or lie within the last stretch."""
    assert job.budget
    result = {}
    for name, given_up in schedule.given_up.items():
        timeline, ends = job.plan_of[name].timeline, np.sort(np.array(given_up, np.int64))
        is_recent = job.budget.ends_of_stretches(ends) > (ledger.reached or 0)
        ends = ends[is_recent & (ends <= (LATEST if timeline.end is None else timeline.end))]
        if (windows := timeline.whole_windows) and ends.size:
            starts, all_ends = windows.bounds_of(windows.between(int(ends[0]) - 1, int(ends[-1])))
            result[name] = list(map(window_name, starts[np.isin(all_ends, ends)].tolist()))
        elif ends.size:
            result[name] = [window_name(timeline.start)]
    return result


def given_up_text(job: Job, ledger: Ledger, schedule: Schedule) -> Iterator[str]:
    for name, windows in given_up_windows(job, ledger, schedule).items():
        if not job.plan_of[name].timeline.windows:
            yield (
                f"{name} is left out: it has no windows, so it counts beside all that the ledger has, and the budget "
                "has no room for that. Raise budget.epsilon and budget.reserved by the same amount."
            )
            continue
        half = _MOST_NAMED // 2
        named = windows if len(windows) <= _MOST_NAMED else [*windows[:half], "and so on to", *windows[-half:]]
        yield (
            f"The ledger is overdrawn, so {name} gives up {len(windows):,} of its windows: {', '.join(named)}. "
            "A larger budget.reserved can save those that are far off, and a larger budget.epsilon with it, all."
        )
