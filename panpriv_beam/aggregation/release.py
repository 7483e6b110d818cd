"""The release: from finished shards to results. All four engines go through `release`.

A running total is a sum of released numbers: an earlier step's total, and the noisy increase since. So it costs no
privacy of its own.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Numbers, Result, Saving
from panpriv_beam.aggregation.shard import Shard, Sharding

Earlier = dict[int, list[Numbers]]
"""By step: the running totals of its results, in their order."""


def release(
    sharding: Sharding, finished: Iterable[Shard], saving: Saving | None, earlier: Earlier
) -> Iterator[list[Result]]:
    """Gives the results of each step and group of keys.

    Args:
        finished: All the shards of each, in the order of steps and then of shard keys.
        earlier: What later steps of a running total add to. It starts empty, and is brought up to date here.
    """
    plan = sharding.plan
    for _, shards in itertools.groupby(finished, lambda each: (each.step, sharding.shard_keys[each.shard_key].group)):
        results = sharding.released(list(shards), saving)
        yield _running_totals(plan, results, earlier) if plan.timeline.has_running_totals else results


def base_of(plan: Plan, name: str, step: int) -> int | None:
    """The step whose total this one's increase is added to; None for the window's start."""
    steps = plan.timeline.steps_of(step)
    before = plan.statistics[name].table_mechanism.step_before(steps.index(step))
    return None if before < 0 else steps[before]


def added_to(plan: Plan, result: Result, base: Numbers) -> Result:
    assert result.increase
    increase, stderr, _, _, epsilon = result.increase
    base_value, base_stderr, *_ = base
    noise = plan.statistics[result.statistic].table_mechanism.noises.by_block[0]
    return result._replace(estimates=[(*noise.fit(base_value + increase, base_stderr**2 + stderr**2), epsilon)])


def _running_totals(plan: Plan, results: Sequence[Result], earlier: Earlier) -> list[Result]:
    """A base that an earlier run released is added by the publisher."""
    step = results[0].step
    bases = {name: base_of(plan, name, step) for name in plan.given}
    totals = [
        added_to(plan, result, earlier[base][at]) if (base := bases[result.statistic]) in earlier else result
        for at, result in enumerate(results)
    ]
    steps_done = plan.timeline.steps_of(step).index(step) + 1
    block_ends = {step - steps_done % statistic.table_mechanism.block for statistic in plan.statistics.values()}
    for unneeded in earlier.keys() - block_ends:
        del earlier[unneeded]
    earlier[step] = [result.estimates[0] for result in totals]
    return totals
