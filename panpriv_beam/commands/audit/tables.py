"""Attacks on a table's release, on the keys that it finds, and on its stored form.

Each canary has keys of its own, so one release holds many trials. It has twice as many keys and events as it may
keep, and the largest amounts, and it goes through the real steps from events to results.
"""

import dataclasses
import math
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.release import release
from panpriv_beam.aggregation.table_shard import TableShard, TableSharding
from panpriv_beam.commands.audit.membership import epsilon_at_least
from panpriv_beam.commands.audit.snapshots import at_rest
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.privacy import noise
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.tables.table import Table

_KEYS, _LONE_KEYS, _LARGE = 8000, 40_000, 2**40
_SNAPSHOTS, _MOST_EVENTS = 20, 10**7


def attack_release(name: str, plan: Plan, risk: float) -> tuple[float, int]:
    """Guesses that a canary came if the noisy sums under its keys are high. With δ, that many hits are allowed for."""
    mechanism = plan.statistics[name].table_mechanism
    each = 2 * mechanism.needs.keys_per_id
    trials = max(_KEYS // each, 200)
    world = noise.uniform(2, trials) == 1
    ids = np.repeat(np.arange(trials), each)
    keys = np.flatnonzero(world[ids])
    listed = dataclasses.replace(plan, keys=tuple(map(str, range(ids.size))), finds_keys=False)
    sums = mechanism.sums_of(_shard_of_canaries(name, listed, ids[keys], keys).tables[0].whole())
    noisy = np.array([values[0] for _, values in mechanism.without_threshold().noised(sums, ids.size)]).reshape(
        trials, each
    )
    most = mechanism.measure.blocks[0].sensitivity
    scores = noisy.clip(0, most).sum(axis=1), noisy.sum(axis=1)
    guesses = [score > level * most * each / 2 for score in scores for level in (0.4, 0.9, 1.4)]
    delta = plan.guarantees[name].delta
    return max(epsilon_at_least(world, guess, risk, delta) for guess in guesses), trials


def measure_noise(name: str, plan: Plan, risk: float) -> tuple[float, int]:
    """The epsilon that the spread of an empty table's release stands for, at least."""
    mechanism, guarantee = plan.statistics[name].table_mechanism, plan.guarantees[name]
    empty = mechanism.sums_of(Table.empty(mechanism.measure.columns))
    sizes = np.abs([values[0] for _, values in mechanism.without_threshold().noised(empty, _KEYS)])
    block, times = mechanism.measure.blocks[0], mechanism.needs.keys_per_id * (2 if mechanism.block > 1 else 1)
    times *= sum(each.weight for each in mechanism.measure.blocks)
    if guarantee.rho:
        sigma = math.sqrt(times * block.squared / (2 * guarantee.rho * block.weight))
        edge = math.ceil(sigma)
        needed = 2 * float(special.ndtr(-edge / sigma))  # The discrete law has at least this much out there.
    else:
        scale = times * block.sensitivity / (guarantee.epsilon * block.weight)
        edge = math.ceil(scale)
        needed = 2 * math.exp(-edge / scale) / (1 + math.exp(-1 / scale))
    hits = int((sizes >= edge).sum())
    most = float(special.betaincinv(hits + 1, max(_KEYS - hits, 1), 1 - risk))
    return guarantee.epsilon * math.log(most) / math.log(max(needed, 1e-300)), _KEYS


def attack_keys(name: str, plan: Plan, risk: float) -> dict[str, Any]:
    """Counts the canaries that have a key of their own published."""
    each = 2 * plan.keys_per_id
    ids = np.repeat(np.arange(max(_LONE_KEYS // each, 200)), each)
    labels = pa.array(np.arange(ids.size)).cast(pa.string())
    shard = _shard_of_canaries(name, plan, ids, np.arange(ids.size), labels)
    (results,) = release(shard.sharding, [shard.finished(0, False, Counter())], None, {})
    shown, trials = len({ids[int(result.key)] for result in results if result.key}), int(ids[-1]) + 1
    least = float(special.betaincinv(shown, trials - shown + 1, risk)) if shown else 0.0
    claimed = plan.guarantees[name].keys_delta
    return {"claimed_delta": claimed, "measured_delta": least, "trials": trials, "passed": least <= claimed}


def attack_two_snapshots(name: str, plan: Plan, seal: Seal | None) -> dict[str, Any]:
    """Looks for a visitor's row in the later of two stored copies, and for a change of length."""
    labels, named = pa.array(["key"]) if plan.finds_keys else None, 0
    for visitor in range(_SNAPSHOTS):
        shard = _shard_of_canaries(name, plan, np.array([visitor]), np.zeros(1, int), labels, seal)
        before, after = at_rest(shard.sharding.newborn(0, 0)), at_rest(shard)
        named += len(before) != len(after) or shard.tables[0].whole().ids.tobytes() in after
    numbers = {"visitors_named": named / _SNAPSHOTS, "others_named": 0.0, "trials": _SNAPSHOTS}
    return numbers | {"sealed": seal is not None, "succeeded": named > 0, "passed": not (named and seal)}


def _shard_of_canaries(
    name: str, plan: Plan, ids: np.ndarray, keys: np.ndarray, labels: pa.Array | None = None, seal: Seal | None = None
) -> TableShard:
    """Of that statistic alone, in one window and one shard."""
    most = plan.statistics[name].scope.keys_per_id
    given = {name: plan.given[name]}
    sharding = TableSharding(
        Plan(given, plan.keys, finds_keys=plan.finds_keys, keys_per_id=most, chosen_shards=1, seal=seal)
    )
    gatherer, shard = sharding.gatherer(), sharding.newborn(0, 0)
    repeats = min(2 * plan.given[name].settings.get("events_per_id", 0), _MOST_EVENTS // ids.size) or 1
    for side in list(range(sharding.plan.inputs_needed)) * repeats:
        events = Events(Ids(pa.array(ids)), np.full(ids.size, _LARGE), keys, side, labels)
        gatherer.add(events, None, [(0, slice(0, ids.size), range(1))])
    for message in gatherer.messages(0):
        shard.add(message)
    return shard
