"""Turns a budget and the statistics' shares into the noise of each release, from settings alone.

Why this is private: the costs of all the windows in one stretch add up to the budget at most. They are added plainly,
or as zero-concentrated privacy, whichever gives less error. A state with noise also pays for one intrusion, which
finds the windows that are open.
"""

import dataclasses
import math
from collections.abc import Sequence

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy import accounting
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.sketches import sizing
from panpriv_beam.sketches.scope import Allowance
from panpriv_beam.sketches.statistic import Statistic

LEAST_EPSILON = 0.001


def allotted(budget: Budget | None, plans: Sequence[Plan], is_stream: bool, saves: bool) -> list[Plan]:
    """Saved sketches keep every window. A batch job may hold all of its own at once, and a stream holds a few."""
    if budget is None:
        return list(plans)
    homes = {name: plan for plan in plans for name in plan.given if name in budget.shares}
    finding = sum(budget.shares[name] for name, plan in homes.items() if plan.finds_keys)
    options, free = [], budget.epsilon - budget.reserved
    for is_concentrated in (False, True) if budget.delta else (False,):
        for_keys = budget.delta / (2 if is_concentrated else 1) if finding else 0.0
        whole = accounting.rho_within(free, budget.delta - for_keys) if is_concentrated else free
        option = {}
        for name, plan in homes.items():
            share, releases = budget.shares[name], budget.releases_of(plan.timeline)
            at_once = plan.timeline.open_in_a_stream if is_stream else len(plan.timeline.listed_steps or ()) or releases
            exposed = releases if saves else min(at_once, releases)
            keys_delta = accounting.rounded_down(for_keys * share / finding / releases) if plan.finds_keys else 0.0
            part = _Part(whole * share / sum(budget.shares.values()), is_concentrated, releases, exposed)
            option[name] = _best(plan, name, part, keys_delta, budget)
        if all(option.values()):
            options.append({name: each for name, each in option.items() if each})
    if not options:
        raise PanprivError(
            f"The budget leaves a window less than epsilon {LEAST_EPSILON}. Give it a delta such as 1e-6, a larger "
            "epsilon or a shorter per, or use longer windows."
        )
    best = min(
        options, key=lambda each: sum(budget.shares[name] * _log_error(homes[name], name, each[name]) for name in each)
    )
    return [
        dataclasses.replace(plan, given={name: best.get(name, each) for name, each in plan.given.items()})
        for plan in plans
    ]


@dataclasses.dataclass(frozen=True)
class _Part:
    """One statistic's part of the budget, for a stretch."""

    amount: float
    is_concentrated: bool
    """Then `amount` is a ρ, and otherwise an ε."""
    releases: int
    exposed: int

    def epsilon(self, thousandths: int) -> float:
        """Of each window, if this much of it goes to the release and the rest to the state."""
        release, state = thousandths / 1000, 1 - thousandths / 1000
        if self.is_concentrated:
            return accounting.rounded_down(
                math.sqrt(2 * self.amount / (self.releases * release**2 + self.exposed * state**2))
            )
        return accounting.rounded_down(self.amount / (self.releases * release + self.exposed * state))


def _best(plan: Plan, name: str, part: _Part, keys_delta: float, budget: Budget) -> Statistic | None:
    statistic, delta = plan.given[name], budget.delta
    if statistic.is_table and part.is_concentrated:
        rho = accounting.rounded_down(part.amount / part.releases)
        epsilon = math.ceil(1e6 * accounting.epsilon_of(rho, delta - keys_delta)) / 1e6
        return _with(statistic, max(epsilon, LEAST_EPSILON), delta, Allowance(rho, keys_delta))
    if budget.reserved:  # Where deltas add plainly, a correction needs a part of the delta too.
        spent_delta = accounting.rounded_down(keys_delta * (1 - budget.reserved / budget.epsilon))
    else:
        spent_delta = keys_delta
    splits = (1000,) if not statistic.pan_private else (500,) if statistic.protected_amount else sizing.RELEASES[2::3]
    candidates = [
        _with(statistic, part.epsilon(split), keys_delta, Allowance(0.0, spent_delta, split, part.exposed))
        for split in splits
        if part.epsilon(split) >= LEAST_EPSILON
    ]
    return min(candidates, key=lambda each: _log_error(plan, name, each), default=None)


def _with(statistic: Statistic, epsilon: float, delta: float, allowance: Allowance) -> Statistic:
    scope = dataclasses.replace(statistic.scope, allowance=allowance)
    return dataclasses.replace(statistic, epsilon=epsilon, delta=delta).scoped(scope)


def _log_error(plan: Plan, name: str, statistic: Statistic) -> float:
    """Errors are in different units, so their logarithms are what can be added."""
    running = dataclasses.replace(plan, given={name: statistic}).statistics[name]
    error = running.counting.smallest_found or running.stderr(running.counting.typical or 0)
    return round(math.log(max(error, 1e-9)), 6)
