"""What a job's settings will cost over a span of time."""

from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.jobs.job import Job
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.windowing.windows import DAY, Windows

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
    words = span.in_words(span.size) if span else "the whole input"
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
