"""What a statistic of a job counts and how it is noised, as JSON that a reviewer can read with nothing else."""

import json
import re
from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.events.events import Amounts
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.values.columns import Selection, plain_name
from panpriv_beam.sketches.statistic import Statistic

_STATED_ELSEWHERE = ("epsilon", "delta", "salt", "max_bytes", "pan_private", "neighbors")
BOUNDING = (
    "The intervals allow for noise alone. They leave out what keys_per_id, events_per_id, a cap or bounds drop, so "
    "they can miss the figure that no bound would give."
)


def definition_of(job: Job, name: str) -> dict[str, Any]:
    selection, plan, _ = next(query for query in job.queries if name in query.plan.given)
    statistic = plan.statistics[name]
    settings = {key: value for key, value in plan.given[name].settings.items() if key not in _STATED_ELSEWHERE}
    scales = list(dict.fromkeys(source.parsing.amount_scale for source in job.sources))
    is_scaled = selection.amount and plan.amounts is Amounts.WHOLE
    definition = {
        "type": statistic.type,
        "id": selection.id.name,
        "time": [column.name for column in selection.time] or None,
        "window": _window(plan),
        "derive": _derived(job, selection) or None,
        "filter": [_shown(column.name, selection) for column in selection.filters] or None,
        "where": _filters(selection) or None,
        "key": [column.name for column in selection.key] or None,
        "keys": "found" if plan.finds_keys else plan.keys and len(plan.keys),
        "keys_per_id": plan.keys_per_id if selection.key else None,
        "amount": selection.amount and selection.amount.name,
        "amount_scale": (scales[0] if len(scales) == 1 else scales) if is_scaled else None,
        **settings,
        "noise": statistic.noise,
        "intervals": BOUNDING if _drops_by_bounding(statistic, selection) else None,
    }
    stated = {key: value for key, value in definition.items() if value is not None}
    return dict(json.loads(json.dumps(stated, default=dict)))


def _window(plan: Plan) -> dict[str, str] | None:
    steps, whole = plan.timeline.windows, plan.timeline.whole_windows
    if not (steps and whole):
        return None
    window = {"size": whole.in_words(whole.size), "period": whole.in_words(whole.period), "timezone": whole.timezone}
    return window | ({"every": steps.in_words(steps.size)} if plan.timeline.has_running_totals else {})


def _derived(job: Job, selection: Selection) -> dict[str, str]:
    """The derived columns that it uses, and those that their SQL names."""
    shown, named = {}, " ".join(column.name for column in selection.columns if column.expression)
    for _ in job.spec.derive:
        shown = {name: sql for name, sql in job.spec.derive.items() if plain_name(name) in plain_name(named)}
        named = " ".join([named, *(sql for sql in shown.values() if sql not in named)])
    return {name: _shown(sql, selection) for name, sql in shown.items()}


def _shown(sql: str, selection: Selection) -> str:
    """SQL that names the ID's column may hold an ID, so its quoted text and its long numbers are left out."""
    words = set(re.findall(r"\w+", sql.casefold()))
    names = {column.name for column in (selection.id, *selection.id.inputs)}
    if any(words.issuperset(re.findall(r"\w+", name.casefold())) for name in names):
        return re.sub(r"'(?:[^']|'')+'|\b\d{2,}\b", "…", sql)
    return sql


def _filters(selection: Selection) -> dict[str, Any]:
    """The guarantee is published, so it holds no ID."""
    return {
        column.name: f"{len(values):,} listed IDs"
        if plain_name(column.name) == plain_name(selection.id.name)
        else list(values)
        for column, values in selection.where
    }


def _drops_by_bounding(statistic: Statistic, selection: Selection) -> bool:
    """Cells scale their estimates up for the keys that they drop."""
    mechanism = statistic.counting
    return bool(statistic.settings.keys() & {"cap", "bounds"} or (selection.key and not mechanism.nbytes))
