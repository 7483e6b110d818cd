"""Holds a job to its budget: before any input is read, it leaves out or refuses what cannot be paid for."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from panpriv_beam.clock import Clock
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.jobs.scheduling import given_up_text, least_reserve, schedule_of, under
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.publishing.schedule import Schedule
from panpriv_beam.publishing.spending import Uses
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing.coverage import Unpaid
from panpriv_beam.windowing.windows import iso

_MOST_NOISE_ADVISED = 1.5


def within_budget(job: Job, state: StateDir, warn: Callable[[str], None], clock: Clock) -> Job:
    """The same job, told which windows the budget cannot pay for. Raises if it asks for what would cost others."""
    ledger, now = state.ledger(), clock.now()
    schedule = schedule_of(job, ledger, now)
    _check_edits(job, ledger, schedule, now)
    corrections = _corrections(job, state) if job.again else []
    if not schedule.fits(corrections):
        raise PanprivError(_refusal_of_corrections(job, state, ledger, schedule, now))
    unpaid = schedule.unpaid(corrections)
    for warning in (*_on_new_statistics(job, ledger, unpaid), *given_up_text(job, ledger, schedule)):
        warn(warning)
    state.scheduled = schedule.since
    queries = []
    for query in job.queries:
        own = {name: unpaid.get(name, Unpaid()) for name in query.plan.given}
        queries.append(query._replace(coverage=dataclasses.replace(query.coverage, unpaid=own)))
    return dataclasses.replace(job, queries=queries)


def check_due(job: Job, state: StateDir, recorded: Recorded, due: Sequence[Sequence[int]]) -> None:
    """A batch job's last check, which trusts no schedule. `due` has the steps that each query is to release."""
    assert job.budget
    ledger = state.ledger()
    paid = {each.identity for each in ledger.releases}
    wanted = Ledger(
        Release.of(plan, name, step, recorded.revision(plan, name, step), guarantee)
        for plan, steps in zip(job.plans, due, strict=True)
        for name, guarantee in plan.guarantees.items()
        for step in steps
        if name in job.budget.shares and not recorded.is_settled(plan, name, step)
    )
    new = spending.uses_of(each for each in wanted.releases if each.identity not in paid)
    cost, _ = spending.costliest(job.budget, [*spending.uses_in(ledger, job.budget), *new], new)
    if spending.is_over(job.budget, cost):
        raise PanprivError(
            f"The budget of {job.budget} does not allow these windows beside what the ledger has, so nothing was "
            f"released. {job.budget.remedy_for(cost)} Or leave the earliest out with window.start."
        )


def _check_edits(job: Job, ledger: Ledger, schedule: Schedule, now: int) -> None:
    """New settings may not cost a scheduled window, if a larger reserve would save it.

    A stream is planned once, so it also needs room in every stretch that is to come.
    """
    assert job.budget

    def loses_nothing(_: Job, trial: Schedule) -> bool:
        is_endless = job.is_stream and trial.is_overdrawn_for_good
        return not is_endless and not any(end > (ledger.reached or 0) for end in _given_up_windows(trial))

    edited = [name for name in job.budget.shares if ledger.last_cost_differs(name, job.guarantees[name])]
    cannot_start = job.is_stream and schedule.is_overdrawn_for_good
    if loses_nothing(job, schedule) or not (edited or cannot_start):
        return
    reserve = least_reserve(job, ledger, now, loses_nothing)
    if reserve is None and not cannot_start:
        return
    if schedule.is_overdrawn_for_good:
        remedy = f"Set budget.reserved to {reserve:g}" if reserve else "Have a larger budget approved"
        raise PanprivError(
            f"The budget of {job.budget} has no room for every window beside the ledger's releases over all time, "
            f"which count in every stretch. Nothing was released. {remedy}."
        )
    ends = _given_up_windows(schedule)
    raise PanprivError(
        f"The edit changes the noise of {', '.join(edited)}, and then the budget of {job.budget} would not pay for "
        f"{len(ends):,} of the scheduled windows, so nothing was released. Set budget.reserved to {reserve:g}, which "
        f"gives {_more_noise(job, reserve or 0):.3g} times the noise, until the windows that end before "
        f"{iso(schedule.overdrawn_until)} are published. Or undo the change."
    )


def _more_noise(job: Job, reserved: float) -> float:
    """In the release of the statistic that it costs the most."""
    assert job.budget
    trial, today = under(job, dataclasses.replace(job.budget, reserved=reserved)).guarantees, job.guarantees
    return max(math.sqrt(today[name].release_rho / trial[name].release_rho) for name in job.budget.shares)


def _given_up_windows(schedule: Schedule) -> list[int]:
    return [end for name in schedule.since for end in schedule.given_up[name]]


def _corrections(job: Job, state: StateDir) -> list[Uses]:
    assert job.budget
    plans, shares = job.plan_of, job.budget.shares
    releases = Ledger(
        Release.of(plans[name], name, step, 0, plans[name].guarantees[name])
        for name, step in Recorded(job, state).corrections
        if name in shares
    )
    return spending.uses_of(releases.releases)


def _refusal_of_corrections(job: Job, state: StateDir, ledger: Ledger, schedule: Schedule, now: int) -> str:
    assert job.budget
    corrections = _corrections(job, state)

    def pays(trial: Job, trial_schedule: Schedule) -> bool:
        guarantees = trial.guarantees
        return trial_schedule.fits([each._replace(guarantee=guarantees[each.statistic]) for each in corrections])

    text = (
        f"--again: The budget of {job.budget} cannot pay for this beside the scheduled windows, so nothing was "
        f"released. A correction comes out of budget.reserved, which is {job.budget.reserved:g}."
    )
    reserve = least_reserve(job, ledger, now, pays)
    if reserve and (times := _more_noise(job, reserve)) <= _MOST_NOISE_ADVISED:
        text += (
            f" Setting that to {reserve:g} pays for it, with {times:.3g} times the noise in the correction and in all "
            "later windows."
        )
    return f"{text} {job.budget.remedy_for(schedule.cost_with(corrections))}"


def _on_new_statistics(job: Job, ledger: Ledger, unpaid: dict[str, Unpaid]) -> Iterator[str]:
    """Said until the statistic has published."""
    by_start = defaultdict(list)
    for name, each in unpaid.items():
        windows = job.plan_of[name].timeline.whole_windows
        is_new = ledger.reached is not None and not ledger.guarantees_of(name)
        if windows and is_new and each.until >= max(ledger.first_end, job.plan_of[name].timeline.start or 0):
            by_start[windows.bounds(windows.between(each.until, each.until + 1)[0])[0]].append(name)
    for start, names in by_start.items():
        yield (
            f"{', '.join(names)} starts with the window from {iso(start)}, since budget.reserved cannot pay for all "
            "the earlier ones. To ask for fewer of those, give it a window.start."
        )
