"""Attacks on a table's release, on the keys that it finds, and on its stored form.

Each canary has keys of its own, so one release holds many trials. It has twice as many keys as it may keep, and the
largest amounts, and it goes through the real steps from events to results.
"""

import dataclasses
import math
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from panpriv_beam.cells import noise
from panpriv_beam.cells.events import Events
from panpriv_beam.cells.ids import Ids
from panpriv_beam.commands.audit.membership import epsilon_at_least
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.kinds import released
from panpriv_beam.partitioning.table_rows import TableRows
from panpriv_beam.partitioning.table_shard import TableShard
from panpriv_beam.sealing.seal import Seal

_KEYS, _LONE_KEYS, _LARGE = 8000, 40_000, 2**40
_SNAPSHOTS = 20


def attack_release(name: str, grid: Grid, risk: float) -> tuple[float, int]:
    """Guesses that a canary came if the noisy sums under its keys are high. With δ, that many hits are allowed for."""
    plan = grid.statistics[name].table_plan
    each = 2 * plan.needs.keys_per_id
    trials = max(_KEYS // each, 200)
    world = noise.uniform(2, trials) == 1
    ids = np.repeat(np.arange(trials), each)
    keys = np.flatnonzero(world[ids])
    listed = dataclasses.replace(grid, keys=tuple(map(str, range(ids.size))), finds_keys=False)
    (shard,) = _shards_of_canaries(name, listed, ids[keys], keys, None)
    sums = plan.sums_of(shard.tables[0].whole())
    noisy = np.array([values[0] for _, values in plan.without_threshold().noised(sums, ids.size)]).reshape(trials, each)
    most = plan.measure.blocks[0].sensitivity
    scores = noisy.clip(0, most).sum(axis=1), noisy.sum(axis=1)
    guesses = [score > level * most * each / 2 for score in scores for level in (0.4, 0.9, 1.4)]
    delta = grid.guarantees[name].delta
    return max(epsilon_at_least(world, guess, risk, delta) for guess in guesses), trials


def measure_noise(name: str, grid: Grid, risk: float) -> tuple[float, int]:
    """The epsilon that the spread of an empty table's release stands for, at least."""
    plan, guarantee = grid.statistics[name].table_plan, grid.guarantees[name]
    empty = plan.sums_of(TableShard.newborn(_alone(name, grid), 0, 0).tables[0].whole())
    sizes = np.abs([values[0] for _, values in plan.without_threshold().noised(empty, _KEYS)])
    block, times = plan.measure.blocks[0], plan.needs.keys_per_id * (2 if plan.block > 1 else 1)
    times *= sum(each.weight for each in plan.measure.blocks)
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


def attack_keys(name: str, grid: Grid, risk: float) -> dict[str, Any]:
    """Counts the canaries that have a key of their own published."""
    each = 2 * grid.keys_per_id
    ids = np.repeat(np.arange(max(_LONE_KEYS // each, 200)), each)
    labels = pa.array(np.arange(ids.size)).cast(pa.string())
    shards = _shards_of_canaries(name, grid, ids, np.arange(ids.size), labels)
    (results,) = released(_alone(name, grid), 0, shards, None, Counter())
    shown, trials = len({ids[int(result.key)] for result in results if result.key}), int(ids[-1]) + 1
    least = float(special.betaincinv(shown, trials - shown + 1, risk)) if shown else 0.0
    claimed = grid.guarantees[name].keys_delta
    return {"claimed_delta": claimed, "measured_delta": least, "trials": trials, "passed": least <= claimed}


def attack_two_snapshots(name: str, grid: Grid, seal: Seal | None) -> dict[str, Any]:
    """Looks for a visitor's row in the later of two stored copies, and for a change of length."""
    alone = dataclasses.replace(_alone(name, grid), seal=seal)
    named = 0
    for visitor in range(_SNAPSHOTS):
        labels = pa.array(["key"]) if grid.finds_keys else None
        (shard,) = _shards_of_canaries(name, grid, np.array([visitor]), np.zeros(1, int), labels)
        before, after = (
            b"".join(each) if isinstance(each, list) else each
            for each in (TableShard.newborn(alone, 0, 0).stored(alone), shard.stored(alone))
        )
        named += len(before) != len(after) or shard.tables[0].whole().ids.tobytes() in after
    numbers = {"visitors_named": named / _SNAPSHOTS, "others_named": 0.0, "trials": _SNAPSHOTS}
    return numbers | {"sealed": seal is not None, "succeeded": named > 0, "passed": not (named and seal)}


def _alone(name: str, grid: Grid) -> Grid:
    given = {name: grid.given[name]}
    return Grid(given, grid.keys, chosen_shards=1, keys_per_id=grid.keys_per_id, finds_keys=grid.finds_keys)


def _shards_of_canaries(
    name: str, grid: Grid, ids: np.ndarray, keys: np.ndarray, labels: pa.Array | None
) -> list[TableShard]:
    alone = dataclasses.replace(_alone(name, grid), keys_per_id=grid.statistics[name].scope.keys_per_id)
    rows, shard = TableRows(alone), TableShard.newborn(alone, 0, 0)
    for side in range(alone.inputs_needed):
        events = Events(Ids(pa.array(ids)), np.full(ids.size, _LARGE), keys, side, labels)
        rows.add(events, None, [(0, slice(0, ids.size), range(1))])
    for message in rows.messages(0):
        shard.add(alone, message)
    return [shard]
