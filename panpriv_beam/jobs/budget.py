"""What a job's settings will cost over a span of time, and its guarantee file, which adds what the ledger says."""

import json
from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.connectors.estimates_file import finite
from panpriv_beam.jobs.job import Job
from panpriv_beam.privacy.guarantee import Guarantee, weakest
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.ledger import Ledger, guarantee_record
from panpriv_beam.windowing.windows import DAY, SECOND, Windows

_SAMPLED_WINDOWS = 60


def windows_over(plan: Plan, span: Windows) -> int:
    """The most of a plan's windows that one stretch of `span` meets, of the stretches that start where its own do."""
    if (whole := plan.timeline.whole_windows) is None:
        return 1
    first = span.between(20_000 * DAY, 20_000 * DAY + 1).start
    met = max(len(whole.between(*span.bounds(first + at))) for at in range(_SAMPLED_WINDOWS))
    return met if plan.timeline.listed_steps is None else min(met, len(plan.timeline.listed_steps))


def total_over(job: Job, span: Windows | None = None, guarantees: dict[str, Guarantee] | None = None) -> dict[str, Any]:
    """With no `span`, over the job's longest window. With no `guarantees`, under today's settings."""
    sliced = [plan.timeline.whole_windows for plan in job.plans if plan.timeline.whole_windows]
    span = span or max(sliced, key=lambda each: each.bounds(0)[1] - each.bounds(0)[0], default=None)
    counts = {name: windows_over(plan, span) if span else 1 for name, plan in job.plan_of.items()}
    guarantees = guarantees or job.guarantees
    total = round(sum(counts[name] * each.epsilon for name, each in guarantees.items()), 12)
    published = round(sum(counts[name] * each.release_epsilon for name, each in guarantees.items()), 12)
    words = _in_words(span) if span else "the whole input"
    text = (
        f"Over {words}, the statistics and their windows together cost epsilon {total:.4g}, "
        f"of which the published numbers alone cost {published:.4g}."
    )
    if unprotected := [name for name, each in guarantees.items() if not each.protects_ids]:
        text += f" For {', '.join(unprotected)} that bounds a few events in each window, not a person."
    return {"span": words, "windows": counts, "epsilon": total, "published_epsilon": published, "text": text}


def epsilon_per_window(job: Job) -> float:
    """Of one window of each statistic."""
    return round(sum(plan.epsilon for plan in job.plans), 12)


def epsilon_per_event(job: Job) -> float:
    return round(sum(plan.epsilon * plan.timeline.windows_per_event for plan in job.plans), 12)


def guarantees_in_force(job: Job, ledger: Ledger) -> dict[str, Guarantee]:
    """For each statistic, one that holds for every row of the output. A stream has more rows to come."""
    result = {}
    for name, today in job.guarantees.items():
        earlier = ledger.guarantees_of(name)
        result[name] = weakest([*earlier, today] if job.is_stream or not earlier else earlier)
    return result


def budget_record(job: Job, ledger: Ledger) -> dict[str, Any]:
    """The one number, as JSON."""
    budget = job.budget
    assert budget
    apart = [name for name, each in job.guarantees.items() if not each.protects_ids]
    covered, spent = [name for name in job.plan_of if name not in apart], spending.spent(budget, ledger)
    text = f"The budget: one ID loses at most {budget}, to {', '.join(covered)} together." if covered else ""
    if any(job.guarantees[name].pan_private for name in covered):
        text += " That includes one stolen copy of the state with noise."
    if apart:
        text += f" Not in a person's budget, since they protect events and not people: {', '.join(apart)}."
    if spent > budget.epsilon * (1 + 1e-9):
        text += f" It is OVERSPENT, at epsilon {spent:.4g}, by merges or by releases under other settings."
    elif ledger.releases:
        at_most = f", at most, in any {budget.per}" if budget.per else ""
        text += f" Spent so far{at_most}: epsilon {spent:.4g}."
    if not job.spec.state_dir:
        text += " Without state_dir it holds for one run: each further run spends it again."
    shares = {name: share / sum(budget.shares.values()) for name, share in budget.shares.items()}
    numbers = {"epsilon": budget.epsilon, "delta": budget.delta, "per": budget.per, "spent": finite(round(spent, 9))}
    return numbers | {"shares": shares, "covers": covered, "apart": apart, "text": text.strip()}


def guarantee_file(job: Job, ledger: Ledger) -> bytes:
    guarantees = guarantees_in_force(job, ledger)
    content = {
        **({"budget": budget_record(job, ledger)} if job.budget else {}),
        "spent": ledger.spent(),
        "epsilon_per_window": round(sum(each.epsilon for each in guarantees.values()), 12),
        "windows_per_event": max(each.windows_per_event for each in guarantees.values()),
        "epsilon_per_event": round(sum(each.epsilon_per_event for each in guarantees.values()), 12),
        "total": total_over(job, guarantees=guarantees),
        "statistics": {
            name: {"type": job.statistics[name].type, **guarantee_record(each)} for name, each in guarantees.items()
        },
    }
    return (json.dumps(content, indent=2, ensure_ascii=False) + "\n").encode()


def _in_words(span: Windows) -> str:
    count, unit = span.size / SECOND, span.calendar or "second"
    if span.calendar and span.calendar != "clock":
        count = span.size
    else:
        for seconds, name in ((60, "minute"), (3600, "hour"), (86_400, "day")):
            if span.size % (seconds * SECOND) == 0:
                count, unit = span.size // (seconds * SECOND), name
    return f"one {unit}" if count == 1 else f"{count:g} {unit}s"
