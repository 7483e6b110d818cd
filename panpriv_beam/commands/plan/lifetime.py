"""The budget over many windows. Every window's release counts, but an intruder finds only the open windows."""

from collections import Counter
from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.jobs.job import Job


def open_windows(job: Job, plan: Plan, windows: int | None) -> int | None:
    """How many windows hold state at one moment.

    A batch job may hold all of its windows at once. None means that only the data says how many those are.
    """
    if plan.timeline.listed_steps is not None and not job.is_stream:
        return len(plan.timeline.listed_steps)
    if plan.timeline.windows is None or not job.is_stream:
        return windows
    return plan.timeline.open_in_a_stream


def lifetime_budget(job: Job, windows: int, delta: float) -> dict[str, Any]:
    """`windows` counts the job's most frequent ones. Other statistics have as many as meet that stretch of time."""
    releases: Counter[float] = Counter()
    states: Counter[float] = Counter()
    exposed, own_delta = 0, 0.0
    for name, plan in job.plan_of.items():
        count = _as_many(job, plan, windows)
        found = count if job.spec.output.sketches else min(open_windows(job, plan, count) or count, count)
        releases[plan.statistics[name].guarantee.release_epsilon] += count
        states[max(each.guarantee.state_epsilon for each in plan.sizings[name])] += found
        exposed, own_delta = max(exposed, found), own_delta + count * plan.guarantees[name].delta
    guarantees = [statistic.guarantee for statistic in job.statistics.values()]
    private_state = all(guarantee.pan_private for guarantee in guarantees)
    return {
        "windows": windows,
        "protects_ids": all(guarantee.protects_ids for guarantee in guarantees),
        "exposed_windows": exposed,
        "delta": delta,
        "own_delta": own_delta,
        "published_only": _composed(releases, delta),
        "with_one_intrusion": _composed(releases + states, delta) if private_state else None,
    }


def _as_many(job: Job, plan: Plan, windows: int) -> int:
    sliced = [each.timeline.windows for each in job.plans if each.timeline.windows]
    if not sliced:
        return windows  # Each is a run of the job.
    fastest = min(sliced, key=lambda each: each.shortest_period)
    own = plan.timeline.windows
    if own is None:
        return 1
    if own == fastest or plan.timeline.has_running_totals:
        return windows
    first_start, first_end = fastest.bounds(0)
    length = (windows - 1) * (fastest.bounds(1)[0] - first_start) + first_end - first_start
    return min(windows, -(-length // own.shortest_period)) + own.overlap


def _composed(uses: Counter[float], delta: float) -> dict[str, float | None]:
    """By adding, and with δ by privacy loss distributions, taking each use as the worst that its ε allows."""
    plain = sum(epsilon * count for epsilon, count in uses.items())
    try:
        from dp_accounting.pld import common, privacy_loss_distribution
    except ImportError:
        return {"epsilon": plain, "epsilon_with_delta": None}
    step = max(min(uses) / 200, max(uses) / 10**5)
    total = privacy_loss_distribution.identity(step)
    added = 0.0
    for epsilon, count in uses.items():
        if epsilon > 10:  # Composition saves nothing here, and the numbers would overflow.
            added += epsilon * count
        else:
            one = privacy_loss_distribution.from_privacy_parameters(common.DifferentialPrivacyParameters(epsilon), step)
            total = total.compose(one.self_compose(count))
    return {"epsilon": plain, "epsilon_with_delta": min(plain, added + float(total.get_epsilon_for_delta(delta)))}
