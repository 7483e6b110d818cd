"""What a job will cost and how good its estimates will be, from its settings alone."""

import math
from collections.abc import Iterator
from typing import Any

from panpriv_beam import checks, limits
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.commands.cautions import CORRELATED, warnings_for
from panpriv_beam.commands.plan import advice, show
from panpriv_beam.commands.plan.lifetime import lifetime_budget, open_windows
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs import budget
from panpriv_beam.jobs.guarantee_file import budget_record, spent_record
from panpriv_beam.jobs.job import Job, JobLike, job_of
from panpriv_beam.jobs.scheduling import given_up_text, schedule_of
from panpriv_beam.privacy.estimate import Z95
from panpriv_beam.publishing.ledger import Ledger, guarantee_record
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.windowing.steps import Steps
from panpriv_beam.windowing.windows import Windows, now

_Z80 = 0.8416
_SETTINGS = {
    (True, False): "noise",
    (True, True): "noise_and_seal",
    (False, True): "seal_alone",
    (False, False): "none",
}
"""By whether the state has noise, and whether it has a seal."""


def plan(
    job: JobLike | Statistic,
    windows: int | None = None,
    error: float | str | None = None,
    delta: float = 1e-6,
    span: str | None = None,
) -> dict[str, Any]:
    """Plans a job file, a job's settings, a statistic or a dict of statistics. Reads no data.

    With `windows`, gives the budget over that many. With `span`, such as "30d", gives the total over that time and not
    over the longest window. With `error`, such as 500 or "2%", gives the epsilon needed for that standard error.
    """
    count = None if windows is None else checks.whole("windows", windows, 1, 10**7)
    loaded = job_of(job)
    plans = loaded.plans
    open_at_once = [open_windows(loaded, plan, count) for plan in plans]
    result: dict[str, Any] = {
        "statistics": {name: _planned_by_key(plan, name) for name, plan in loaded.plan_of.items()},
        "keys": max(plan.key_count for plan in plans),
        "epsilon_per_window": budget.epsilon_per_window(loaded),
        "epsilon_per_event": budget.epsilon_per_event(loaded),
        "total": budget.total_over(loaded, None if span is None else Windows.parse(span)),
        "bytes_per_window": sum(plan.bytes_a_window for plan in plans),
        "open_windows": None if None in open_at_once else max(filter(None, open_at_once)),
        "warnings": [*warnings_for(loaded), *_too_many_steps(loaded)],
        "not_covered": _not_covered(loaded),
        "notes": [CORRELATED] if any(each.timeline.windows and each.bytes_a_window for each in plans) else [],
    }
    ledger = StateDir(loaded).ledger() if loaded.spec.state_dir else Ledger()
    if loaded.budget:
        result = {"budget": budget_record(loaded, ledger)} | result
        result["warnings"] += given_up_text(loaded, ledger, schedule_of(loaded, ledger, now()))
        for name, share in result["budget"]["shares"].items():
            result["statistics"][name] |= {
                "share": share,
                "releases": loaded.budget.releases_of(loaded.plan_of[name].timeline),
            }
    if error is not None:
        for name, planned in result["statistics"].items():
            planned |= _needed_for(loaded, name, _wanted(error, planned["sized_for"]), "share" in planned)
    if count is not None:
        result["lifetime"] = lifetime_budget(loaded, count, checks.real("delta", delta, 1e-12, 0.1))
    if loaded.spec.state_dir:
        result["spent"] = _spent(loaded, ledger)
    return show.Plan(result)


def _too_many_steps(job: Job) -> Iterator[str]:
    """A warning and no refusal, since a run that comes often enough has only a part of a window to release."""
    for plan in () if job.is_stream else job.plans:
        windows = plan.timeline.windows
        if isinstance(windows, Steps) and (rows := windows.most * plan.key_count) > limits.KEYS_TIMES_WINDOWS:
            yield (
                f"The steps of one window of {', '.join(plan.given)} make {rows:,} keys × windows, and a run is "
                f"refused above {limits.KEYS_TIMES_WINDOWS:,}. Lengthen window.every, or use fewer keys."
            )


def _needed_for(job: Job, name: str, stderr: float, has_a_share: bool) -> dict[str, Any]:
    if has_a_share:
        needed = advice.budget_for(job, name, stderr)
        return {"wanted_stderr": stderr, "epsilon_needed": needed, "budget_needed": needed}
    largest = _largest_first(job.plan_of[name], name)[0]
    return {"wanted_stderr": stderr, "epsilon_needed": advice.epsilon_for(largest, stderr)}


def _spent(job: Job, ledger: Ledger) -> dict[str, Any]:
    spent = spent_record(job, ledger)
    nothing = {"releases": 0, "windows": 0, "epsilon": 0, "published_epsilon": 0, "under": []}
    return spent | {"statistics": dict.fromkeys(job.plan_of, nothing) | spent["statistics"]}


def _largest_first(plan: Plan, name: str) -> list[Statistic]:
    return sorted(plan.sizings[name], key=lambda each: -(each.counting.typical or 0))


def _planned_by_key(plan: Plan, name: str) -> dict[str, Any]:
    """Where `expected` differs by key, the largest is planned in full."""
    sizings = _largest_first(plan, name)
    result = _planned(sizings[0]) | {"guarantee": guarantee_record(plan.statistics[name].guarantee)}
    if sizings[0].scope.keys > 1:
        result |= advice.best_keys_per_id(plan, name)
    if len(sizings) > 1:
        result["by_key"] = [
            {
                "keys": [key for key, sized in zip(plan.keys or (), plan.by_key[name], strict=True) if sized is each],
                "sized_for": each.counting.typical,
                "stderr": each.stderr(each.counting.typical or 0),
            }
            for each in sizings
        ]
    return result


def _not_covered(job: Job) -> str:
    sealed, is_all_noisy = job.seal is not None, all(each.pan_private for each in job.guarantees.values())
    raw = (
        "the source and the bundle being processed"
        if sealed
        else "the source, the bundle being processed and the shuffle"
    )
    snapshots = "two snapshots of one window" if is_all_noisy else "even one snapshot of a state with no noise"
    snapshots += " together with the secret" if sealed else ""
    return (
        f"Not covered: raw events in {raw}; {snapshots}; timing and rough volume; the exact counts of rows that the "
        "runner and the operator see; and whether a job fails, which one bad row can decide "
        "(on_bad_row: skip avoids most of that)."
    )


def _planned(statistic: Statistic) -> dict[str, Any]:
    mechanism, guarantee = statistic.counting, statistic.guarantee
    values = {0.0} | {min((mechanism.typical or 1000) * 10.0**power, mechanism.largest) for power in range(-2, 4)}
    if statistic.is_table:
        state, threshold = "table", statistic.table_mechanism.noises.threshold
        error_of = statistic.table_mechanism.measure.error_of
        values, by_setting = {0.0}, {"seal_alone": statistic}
    else:
        state, threshold, error_of = "cells", None, None
        noisy, exact = (advice.changed(statistic, pan_private=each).with_cells() for each in (True, False))
        by_setting = {"noise": noisy, "noise_and_seal": noisy, "seal_alone": exact}
    return {
        "setting": _SETTINGS[guarantee.pan_private, guarantee.sealed],
        "type": statistic.type,
        "epsilon": guarantee.epsilon,
        "state_epsilon": guarantee.state_epsilon,
        "release_epsilon": guarantee.release_epsilon,
        "bytes": statistic.nbytes,
        "sized_for": mechanism.typical,
        "errors": [
            {
                "value": value,
                "stderr": statistic.stderr(value),
                "stderr_by_setting": {name: each.stderr(value) for name, each in by_setting.items()},
            }
            for value in sorted(values)
            if not 0 < value < 1
        ],
        "error_of": error_of,
        "state": state,
        "delta": guarantee.delta,
        "noise": "gaussian" if guarantee.rho else "laplace",
        "threshold": threshold,
        "finds_items": mechanism.smallest_found is not None,
        "smallest_detectable": _smallest_detectable(statistic),
    }


def _smallest_detectable(statistic: Statistic) -> float | None:
    """The true value whose interval leaves out zero four times in five; None if there is none."""
    if found := statistic.counting.smallest_found:
        return found
    value = 0.0
    for _ in range(30):
        value = Z95 * statistic.stderr(0) + _Z80 * statistic.stderr(value)
        if not value < min(statistic.counting.largest, 1e20):
            return None
    return value


def _wanted(error: float | str, typical: float | None) -> float:
    text = str(error).strip()
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = 0.0
    if not 0 < number < math.inf:
        raise PanprivError(f"error must be a positive number or a percentage, such as 500 or 2%, not {text!r}.")
    if not text.endswith("%"):
        return number
    if not typical:
        raise PanprivError("A count of items has no expected value to take a percentage of. Give error as a number.")
    return number / 100 * typical
