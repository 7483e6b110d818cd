"""Measures the privacy of a job's sketches by attacking them. It can show a claim false; it cannot prove one true."""

from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.commands.audit import membership, snapshots, tables
from panpriv_beam.commands.audit.canaries import Canaries
from panpriv_beam.commands.audit.reconstruction import reconstruct
from panpriv_beam.commands.audit.release_noise import measure_release_noise
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import JobLike, job_of
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.distinct_count import DistinctCount

CONFIDENCE = 0.999
"""That a sound job passes, over all its statistics and attacks together."""

_NO_NOISE = "The state has no noise, so someone with a copy and the secret sees everything in it."
_NO_PROTECTION = "pan_private is false and there is no secret: whoever copies the state can tell who is in it."
_FAULTS = {
    "state_then_release": "The release shows more of one ID than its budget allows.",
    "release_noise": "The release noise is weaker than its budget needs.",
    "key_finding": "Keys that one ID alone has are published more often than delta allows.",
    "two_snapshots": "Two sealed snapshots show who came between them: the seal does not hold.",
}


def audit(job: JobLike | Statistic) -> dict[str, Any]:
    """Audits a job file, a job's settings, a statistic or a dict of statistics, on synthetic IDs."""
    plans = job_of(job).plan_of
    limits_used = membership.LIMITS_USED + snapshots.LIMITS_USED + 2  # The release's noise, and reconstruction.
    risk = (1 - CONFIDENCE) / len(plans) / limits_used
    results = {
        name: (_audited_table if plan.guarantees[name].is_table else _audited)(name, plan, risk)
        for name, plan in plans.items()
    }
    return {"passed": all(each["passed"] for each in results.values()), "confidence": CONFIDENCE, "statistics": results}


def _audited(name: str, plan: Plan, risk: float) -> dict[str, Any]:
    statistic = plan.statistics[name].for_audit()
    guarantee, canaries = statistic.guarantee, Canaries(statistic, 50_000)
    if not len(canaries):
        raise PanprivError(f"{name} samples too few IDs to be audited. Audit it with fewer keys or a smaller expected.")
    reasons: list[str] = []
    limits = []
    state = reconstruction = None
    if guarantee.sealed and not guarantee.pan_private:
        limits.append(_NO_NOISE)
    else:
        state, reconstruction, reasons = _attack_open_state(canaries, risk)
    release = _verdict(guarantee.release_epsilon, *membership.attack_release(canaries, risk))
    if not release["passed"]:
        reasons.append(
            "A copy of the state and the release together expose what came between: release noise is lacking."
        )
    noise = _verdict(guarantee.release_epsilon, *measure_release_noise(canaries, risk))
    if release["passed"] and not noise["passed"]:
        reasons.append(_FAULTS["release_noise"])
    two = snapshots.attack_two_snapshots(canaries, plan, risk)
    if not two["passed"]:
        reasons.append(_FAULTS["two_snapshots"])
    elif two["succeeded"]:
        limits.append(
            f"With no secret, two snapshots of one window named {two['visitors_named']:.0%} of those who came between "
            f"them, and {two['others_named']:.0%} of the others. Set secret to prevent that."
        )
    return {
        "claimed_epsilon": guarantee.epsilon,
        "measured_epsilon": max(attack["measured_epsilon"] for attack in (state, release) if attack),
        "passed": not reasons,
        "reasons": reasons,
        "limits": limits,
        "state": state,
        "state_then_release": release,
        "release_noise": noise,
        "two_snapshots": two,
        "reconstruction": reconstruction,
    }


def _audited_table(name: str, plan: Plan, risk: float) -> dict[str, Any]:
    claimed = plan.guarantees[name].epsilon
    attacks = {
        "state_then_release": _verdict(claimed, *tables.attack_release(name, plan, risk)),
        "release_noise": _verdict(claimed, *tables.measure_noise(name, plan, risk)),
        "key_finding": tables.attack_keys(name, plan, risk) if plan.finds_keys else None,
        "two_snapshots": tables.attack_two_snapshots(name, plan, plan.seal and snapshots.trial_seal()),
    }
    reasons = [_FAULTS[kind] for kind, attack in attacks.items() if attack and not attack["passed"]]
    if plan.seal is None:
        reasons.append(_NO_PROTECTION)
    return attacks | {
        "claimed_epsilon": claimed,
        "measured_epsilon": (attacks["state_then_release"] or {})["measured_epsilon"],
        "passed": not reasons,
        "reasons": reasons,
        "limits": [_NO_NOISE],
        "state": None,
        "reconstruction": None,
    }


def _attack_open_state(canaries: Canaries, risk: float) -> tuple[dict[str, Any], dict[str, Any] | None, list[str]]:
    """As someone who has one copy, and the secret if there is one."""
    statistic = canaries.statistic
    claimed = statistic.guarantee.state_epsilon
    cells, saved_bytes = membership.attack_cells(canaries, risk), membership.attack_bytes(canaries, risk)
    state = _verdict(claimed, *max(cells, saved_bytes))
    reconstruction = reconstruct(statistic, risk) if isinstance(statistic, DistinctCount) else None
    reasons = []
    if not statistic.pan_private:
        state["passed"] = False
        reasons.append(_NO_PROTECTION)
    elif cells[0] > claimed:
        reasons.append("The cells reveal more than the state's budget allows: their noise is too weak, or is reused.")
    elif saved_bytes[0] > claimed:
        reasons.append("Something in the saved bytes follows the data exactly, such as a count.")
    if statistic.pan_private and reconstruction and not reconstruction["passed"]:
        reasons.append("More of a hidden set can be rebuilt from the state than its budget allows.")
    return state, reconstruction, reasons


def _verdict(claimed: float, measured: float, trials: int) -> dict[str, Any]:
    return {"claimed_epsilon": claimed, "measured_epsilon": measured, "trials": trials, "passed": measured <= claimed}
