"""What other settings would give: the best `keys_per_id`, and the epsilon or budget that an error needs."""

import bisect
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from panpriv_beam import limits
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.jobs.scheduling import under
from panpriv_beam.sketches.statistic import Statistic


def changed(statistic: Statistic, **settings: Any) -> Statistic:
    return dataclasses.replace(statistic, **settings).scoped(statistic.scope)


def best_keys_per_id(plan: Plan, name: str) -> dict[str, Any]:
    """A sketch trades sampling against splitting epsilon, so its settings decide. For a table, the data does."""
    errors = {}
    for count in sorted({plan.key_count, plan.keys_per_id, 1, 2, 3, 5, 10, 20}):
        if count <= min(plan.key_count, limits.KEYS_PER_ID):
            with contextlib.suppress(PanprivError):
                trial = dataclasses.replace(plan, given={name: plan.given[name]}, keys_per_id=count).statistics[name]
                errors[count] = trial.stderr(trial.counting.typical or 0)
    best = min(errors, key=errors.__getitem__)
    return {"best_keys_per_id": best, "stderr_at_best_keys_per_id": errors[best]}


def budget_for(job: Job, name: str, wanted: float) -> float | None:
    """The least epsilon of the job's budget that gives a statistic this error."""

    def enough(epsilon: float) -> bool:
        assert job.budget
        if epsilon <= job.budget.reserved:
            return False
        try:
            trial = under(job, dataclasses.replace(job.budget, epsilon=epsilon)).statistics[name]
        except PanprivError:
            return False
        return trial.stderr(trial.counting.typical or 0.0) <= wanted

    return _least_epsilon(enough, 7200)


def epsilon_for(statistic: Statistic, wanted: float) -> float | None:
    """The least epsilon of three digits that is enough; None if sampling and max_bytes alone give more error."""

    def enough(epsilon: float) -> bool:
        trial = changed(statistic, epsilon=epsilon)
        return trial.stderr(trial.counting.typical or 0.0) <= wanted

    return _least_epsilon(enough, 4500)


def _least_epsilon(enough: Callable[[float], bool], steps: int) -> float | None:
    """Of three digits, from 0.001 on, with 900 steps to each power of ten."""

    def epsilon(step: int) -> float:
        return float(f"{100 + step % 900}e{step // 900 - 5}")

    if not enough(epsilon(steps)):
        return None
    return epsilon(bisect.bisect_left(range(steps), True, key=lambda step: enough(epsilon(step))))
