"""A job's error on its own input, split by cause. It is worked out from exact answers, so it is not private.

    estimate − exact  =  noise  +  keys left out  +  clamping

Each is given as a root mean square over the rows. For a sketch, noise takes in its sampling and its collisions.
"""

import dataclasses
import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Result
from panpriv_beam.aggregation.table_rows import bound_of
from panpriv_beam.aggregation.table_shard import rows_by_key
from panpriv_beam.commands.exact_totals import exact_totals, in_memory
from panpriv_beam.connectors.estimates_file import finite
from panpriv_beam.connectors.frames import FrameSource
from panpriv_beam.jobs.job import Job, JobLike, load_job
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.privacy.estimate import Z95
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.local.batch import run_locally
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.tables.table import Table, compact
from panpriv_beam.windowing.windows import iso

NOT_PRIVATE = "NOT PRIVATE: this comes from exact counts. It is for the operator only; do not publish it."
CAUSES = ("noise", "keys_left_out", "clamping")
_WORST_ROWS = 3
_NO_KEY_FOUND = "No key has enough IDs to be found. {more}, use longer windows or fewer keys_per_id, or list the keys."
_NOTHING_COUNTED = "Nothing would be published. Check that the input has events in a window that is over."


def evaluate(job: JobLike, data: Any = None) -> dict[str, Any]:
    """A job's error against the exact answers, by statistic and cause. It is NOT private, and publishes nothing.

    Args:
        job: A job file's path, or its settings as a dict.
        data: A pandas, Polars or Arrow table in place of `input`.
    """
    loaded = load_job(job) if data is None else load_job(job, source_of=lambda parsing: FrameSource(parsing, data))
    return evaluated(loaded, workers=1)  # A notebook has threads, so it must not be forked.


def evaluated(job: Job, workers: int) -> dict[str, Any]:
    job = in_memory(job)
    results, totals = _released(job, workers), exact_totals(job, workers)
    has_steps = any(plan.timeline.has_running_totals for plan in job.plans)
    noiseless = {each[:3]: each.estimates[0][0] for each in _released(_noiseless(job), workers)} if has_steps else {}
    statistics = {}
    queries = {name: query for query in job.queries for name in query.plan.given}
    for name, plan in job.plan_of.items():
        rows = list(_compared(plan, name, results, totals[name], noiseless))
        statistics[name] = _of_statistic(queries[name], name, rows, totals[name])
    return {"private": False, "notice": NOT_PRIVATE, "statistics": statistics}


def _released(job: Job, workers: int) -> list[Result]:
    return run_locally(BatchRun(job), workers)[0]


def _noiseless(job: Job) -> Job:
    """Its running totals alone. They keep an ID's first keys, which only running them shows."""
    queries = []
    for query in (each for each in job.queries if each.plan.timeline.has_running_totals):
        given = {name: dataclasses.replace(each, epsilon=1e9, delta=0) for name, each in query.plan.given.items()}
        queries.append(query._replace(plan=dataclasses.replace(query.plan, given=given)))
    return dataclasses.replace(job, queries=queries, spec=job.spec.model_copy(update={"statistics": {}}))


def _of_statistic(query: Query, name: str, rows: list[dict[str, Any]], tables: dict[int, Table]) -> dict[str, Any]:
    _, plan, coverage = query
    statistic = plan.statistics[name]
    main = statistic.main_item
    compared = [row for row in rows if main in (None, row["item"]) and None not in map(row.get, CAUSES)]
    keys = sum(np.unique(table.keys).size for window, table in tables.items() if not coverage.why_incomplete(window))
    found = len({(row["window_start"], row["key"]) for row in rows}) / keys if plan.finds_keys and keys else None
    worst = heapq.nlargest(_WORST_ROWS, compared, key=lambda row: abs(row["error"]))
    about = {"of_item": main, "compared": len(compared), "keys_found": found, "worst_rows": worst, "rows": rows}
    if not compared:
        advice = _NO_KEY_FOUND.format(more=_more_budget(statistic)) if found == 0 else _NOTHING_COUNTED
        return dict.fromkeys(("error", *CAUSES, "cause")) | {"advice": advice} | about
    errors = {what: _root_mean_square([row[what] for row in compared]) for what in ("error", *CAUSES)}
    cause = _cause_to_mend(errors, compared)
    return errors | {"cause": cause, "advice": _advice(plan, name, cause, list(tables.values()), found)} | about


def _cause_to_mend(errors: dict[str, float], rows: list[dict[str, Any]]) -> str:
    """Many small rows must not hide one large row that bounding takes outside its interval."""
    largest = {cause: max(abs(row[cause]) for row in rows) for cause in CAUSES if cause != "noise"}
    bound = max(largest, key=largest.__getitem__)
    return bound if largest[bound] > Z95 * errors["noise"] else max(CAUSES, key=errors.__getitem__)


def _compared(
    plan: Plan, name: str, results: list[Result], tables: dict[int, Table], noiseless: dict[Any, float]
) -> Iterator[dict[str, Any]]:
    """Each published row beside its exact answer."""
    statistic = plan.statistics[name]
    for window, of_window in _by_whole_window(plan, name, results).items():
        every = tables[window]
        kept = _kept_keys(plan, statistic, every)
        rows_of_every, rows_of_kept = rows_by_key(plan, every), rows_by_key(plan, kept)
        for result in of_window:
            published, start = result.rows(plan), plan.timeline.bounds(result.step)[0]
            items = [item for item, _ in published]
            all_of_key = every.take(rows_of_every.get(result.key, slice(0)))
            kept_of_key = kept.take(rows_of_kept.get(result.key, slice(0)))
            exact = _answers(statistic, all_of_key, items, clamps=False)
            clamped = _answers(statistic, all_of_key, items, clamps=True)
            aimed_at = (
                [noiseless[result[:3]]]
                if plan.timeline.has_running_totals
                else _answers(statistic, kept_of_key, items, clamps=True)
            )
            place = {"window_start": None if start is None else iso(start), "key": result.key}
            for (item, numbers), *truths in zip(published, exact, clamped, aimed_at, strict=True):
                yield place | {"item": item} | _split_by_cause(numbers[0], *truths)


def _answers(statistic: Statistic, rows: Table, items: list[str | None], clamps: bool) -> list[float]:
    """NaN stands for no answer."""
    exact = statistic.exact(rows, items, clamps)
    return [float(exact.get(item, np.nan)) for item in items]


def _by_whole_window(plan: Plan, name: str, results: list[Result]) -> dict[int, list[Result]]:
    """Of running totals, only the last step, which counts the whole window."""
    by_window, whole = defaultdict(list), plan.timeline.whole_windows
    for result in results:
        if result.statistic == name and result.step == plan.timeline.window_of(result.step):
            start = plan.timeline.bounds(result.step)[0] or 0
            by_window[whole.number_of(start, 0) if whole else 0].append(result)
    return by_window


def _kept_keys(plan: Plan, statistic: Statistic, every: Table) -> Table:
    """What keys_per_id leaves. A sketch scales its estimates up for the rest, so it aims at all of them."""
    return compact([every], bound_of(plan)) if statistic.is_table else every


def _split_by_cause(estimate: float, exact: float, clamped: float, aimed_at: float) -> dict[str, float | None]:
    values = {
        "estimate": estimate,
        "exact": exact,
        "error": estimate - exact,
        "noise": estimate - aimed_at,
        "keys_left_out": aimed_at - clamped,
        "clamping": clamped - exact,
    }
    return {what: finite(value) for what, value in values.items()}


def _root_mean_square(values: list[float]) -> float:
    return math.sqrt(sum(value**2 for value in values) / len(values))


def _advice(plan: Plan, name: str, cause: str, tables: list[Table], found: float | None) -> str:
    statistic = plan.statistics[name]
    key_counts = np.concatenate([[1], *(each.keys_of_each_id() for each in tables)])
    enough = int(np.quantile(key_counts, 0.99, method="higher"))
    if cause == "keys_left_out":
        beyond = np.append(key_counts[key_counts > plan.keys_per_id], plan.keys_per_id + 1)
        wanted = enough if enough > plan.keys_per_id else int(np.quantile(beyond, 0.5, method="higher"))
        return f"Raise keys_per_id from {plan.keys_per_id} to {wanted}."
    if cause == "clamping":
        return statistic.advice_on_clamping(tables)
    if statistic.counting.typical and not statistic.protected_amount:
        return "Keep a table of IDs: set pan_private to false, give a secret, and remove expected or universe."
    if statistic.scope.keys_per_id > enough:
        return f"Lower keys_per_id from {plan.keys_per_id} to {enough}."
    purpose = ", to find more keys" if found is not None and found < 1 else ""
    return f"{_more_budget(statistic)}, or use longer windows{purpose}."


def _more_budget(statistic: Statistic) -> str:
    return "Raise its share, or the budget" if statistic.scope.allowance else "Raise epsilon"
