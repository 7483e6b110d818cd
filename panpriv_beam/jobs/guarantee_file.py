"""The guarantee file: what a job promises, what its ledger has spent, and what each of its statistics is."""

import dataclasses
import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from panpriv_beam.connectors.estimates_file import finite
from panpriv_beam.jobs.budget import total_over
from panpriv_beam.jobs.definitions import definition_of
from panpriv_beam.jobs.job import Job
from panpriv_beam.jobs.scheduling import given_up_windows, schedule_of
from panpriv_beam.privacy.guarantee import Guarantee, weakest
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger, Release, guarantee_record
from panpriv_beam.windowing.windows import iso, now


def guarantee_file(job: Job, ledger: Ledger, definitions: Mapping[str, dict[str, Any]]) -> bytes:
    """`definitions` are those that a state_dir has noted."""
    guarantees = guarantees_in_force(job, ledger)
    statistics = {
        name: _of_statistic(each, {"definition": definition_of(job, name), "changes": []} | definitions.get(name, {}))
        for name, each in guarantees.items()
    }
    for name in ledger.statistics:
        if name not in statistics:
            dropped = weakest(ledger.guarantees_of(name))
            statistics[name] = _of_statistic(dropped, definitions.get(name, {})) | {"dropped": True}
    content = {
        **({"budget": budget_record(job, ledger)} if job.budget else {}),
        "spent": spent_record(job, ledger),
        "is_stream": job.is_stream,
        "has_state_dir": bool(job.spec.state_dir),
        "epsilon_per_window": round(sum(each.epsilon for each in guarantees.values()), 12),
        "windows_per_event": max(each.windows_per_event for each in guarantees.values()),
        "epsilon_per_event": round(sum(each.epsilon_per_event for each in guarantees.values()), 12),
        "total": total_over(job, guarantees=guarantees),
        "statistics": statistics,
    }
    return (json.dumps(content, indent=2, ensure_ascii=False) + "\n").encode()


def _of_statistic(guarantee: Guarantee, noted: dict[str, Any]) -> dict[str, Any]:
    return {"type": noted.get("definition", {}).get("type"), **guarantee_record(guarantee), **noted}


def guarantees_in_force(job: Job, ledger: Ledger) -> dict[str, Guarantee]:
    """For each statistic, one that holds for every row of the output. A stream has more rows to come."""
    result = {}
    for name, today in job.guarantees.items():
        earlier = ledger.guarantees_of(name)
        result[name] = weakest([*earlier, today] if job.is_stream or not earlier else earlier)
    return result


def spent_record(job: Job, ledger: Ledger) -> dict[str, Any]:
    """The cost of everything so far: composed as a budget does, or with none, added up."""
    if not (budget := job.budget):
        return ledger.spent()
    counted = list(filter(budget.counts, ledger.releases))
    total = _composed(budget, counted)
    text = (
        f"Everything so far, which is {len(counted):,} {'release' if len(counted) == 1 else 'releases'}, "
        f"costs an ID that is in all of it {in_words(total['epsilon'], total['delta'])}."
    )
    text += " The budget does not limit that." if budget.per else ""
    return total | {"text": text, "statistics": ledger.by_statistic(functools.partial(_composed, budget))}


def _composed(budget: Budget, releases: Sequence[Release]) -> dict[str, Any]:
    uses = spending.uses_of(releases)
    published = [each._replace(guarantee=dataclasses.replace(each.guarantee, state_epsilon=0.0)) for each in uses]
    cost = spending.cost_of_all(budget, uses)
    return {
        "releases": len(releases),
        "delta": cost.delta,
        "epsilon": round(cost.epsilon, 9),
        "published_epsilon": round(spending.cost_of_all(budget, published).epsilon, 9),
    }


def budget_record(job: Job, ledger: Ledger) -> dict[str, Any]:
    """What the budget limits and how much of that is spent, and what a stretch of a person's events costs."""
    budget = job.budget
    assert budget
    uses, schedule = spending.uses_in(ledger, budget), schedule_of(job, ledger, now())
    spent, start = spending.costliest(budget, uses)
    of_events, corrections = schedule.cost_of_events(), schedule.corrections_left()
    guarantees = {name: weakest(ledger.guarantees_of(name)) for name in ledger.statistics} | job.guarantees
    apart = [name for name, each in guarantees.items() if not each.protects_ids or each.neighbors == "replace"]
    covered = [name for name in job.plan_of if name not in apart]

    sentences = [_claim(budget, covered)] if covered else []
    if any(job.guarantees[name].pan_private for name in covered):
        sentences.append("That includes one stolen copy of the state with noise.")
    sentences += _on_those_apart({name: guarantees[name] for name in apart})
    if spending.is_over(budget, spent):
        sentences.append(f"It is OVERSPENT, at epsilon {spent:.4g}, by merges or by releases under other settings.")
    elif ledger.releases:
        where = f", in the costliest {budget.per}" if budget.per else ""
        sentences.append(f"Spent so far{where}: epsilon {spent:.4g}.")
    if budget.per and covered:
        sentences.append(
            f"What one ID does within any {budget.per} can also be in windows that end later: with those, released or "
            f"scheduled, it costs at most {in_words(*of_events)}."
        )
    if not job.spec.state_dir:
        sentences.append("Without state_dir it holds for one run: each further run spends it again.")

    in_stretch = spending.ending_in(budget, uses, np.array([start]))[:, 0].tolist()
    return {
        "epsilon": budget.epsilon,
        "delta": budget.delta,
        "per": budget.per,
        "reserved": budget.reserved,
        "spent": finite(round(spent, 9)),
        "costliest_stretch": {
            "from": iso(start) if budget.per and ledger.reached is not None else None,
            "releases": [_costs_of(each, count) for each, count in zip(uses, in_stretch, strict=True) if count],
        },
        "events_of_a_stretch": {"epsilon": round(of_events.epsilon, 9), "delta": of_events.delta},
        "corrections_left": corrections,
        "given_up": given_up_windows(job, ledger, schedule),
        "shares": {name: share / sum(budget.shares.values()) for name, share in budget.shares.items()},
        "covers": covered,
        "apart": apart,
        "text": " ".join(sentences),
    }


def _claim(budget: Budget, covered: list[str]) -> str:
    windows = f"the windows that end within any {budget.per}" if budget.per else "all windows"
    cost = in_words(budget.epsilon, budget.delta)
    return f"The budget: one ID loses at most {cost} to {', '.join(covered)} together, over {windows}."


def _on_those_apart(guarantees: dict[str, Guarantee]) -> list[str]:
    reasons = {
        "they protect events and not people": [name for name, each in guarantees.items() if not each.protects_ids],
        "neighbors: replace hides whose events they are, and adding or removing a person can show": [
            name for name, each in guarantees.items() if each.protects_ids
        ],
    }
    return [f"Not in a person's budget, since {why}: {', '.join(names)}." for why, names in reasons.items() if names]


def _costs_of(uses: spending.Uses, count: int) -> dict[str, Any]:
    costs = ("release_epsilon", "delta", "rho", "keys_delta", "state_epsilon", "open_windows")
    return {"statistic": uses.statistic, "releases": count} | {name: getattr(uses.guarantee, name) for name in costs}


def in_words(epsilon: float, delta: float) -> str:
    return f"epsilon {epsilon:.4g}" + (f" and delta {delta:.3g}" if delta else "")
