"""The two-snapshot attack: who came between two checkpoints of one window?

It compares the bytes that a stream would really store. Where a cell lies in them is public, and a seal that
reused its key stream would leave the same differences a few bytes further on, so every such shift is tried.
"""

import dataclasses
from typing import Any

import numpy as np

from panpriv_beam.aggregation.cell_shard import CellShard, CellSharding
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.shard import Shard
from panpriv_beam.commands.audit.canaries import Canaries
from panpriv_beam.commands.audit.membership import epsilon_at_least
from panpriv_beam.privacy import noise
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.privacy.secret import new_secret
from panpriv_beam.sketches import byte_format

LIMITS_USED = 2

_TRIALS = 2000
_MOST_ROUNDS = 200


class _Throwaway:
    """Stands in for the job's secret, which an audit has no need to read."""

    def get_secret_bytes(self) -> bytes:
        return new_secret().encode()


def trial_seal() -> Seal:
    return Seal([_Throwaway()])


def attack_two_snapshots(canaries: Canaries, plan: Plan, risk: float) -> dict[str, Any]:
    """Half of the canaries come between the snapshots. One set of trials picks the shift, and another is scored."""
    sharding = CellSharding(dataclasses.replace(plan, seal=trial_seal() if plan.seal else None))
    count = min(len(canaries), _TRIALS)
    rounds = min(-(-_TRIALS // count), _MOST_ROUNDS)
    training, scored = (_trials(canaries, sharding, count, rounds) for _ in range(2))
    shift = np.argmax((training[1:] == training[0]).sum(axis=1))
    came, named = scored[0], scored[1 + shift]
    measured = epsilon_at_least(came, named, risk)
    return {
        "sealed": plan.seal is not None,
        "trials": int(came.size),
        "visitors_named": float(named[came].mean()),
        "others_named": float(named[~came].mean()),
        "measured_epsilon": measured,
        "succeeded": measured > 0,
        "passed": plan.seal is None or measured == 0,
    }


def _trials(canaries: Canaries, sharding: CellSharding, count: int, rounds: int) -> np.ndarray:
    """Who came; and then for each shift, who would be named."""
    trials = []
    for _ in range(rounds):
        came, sketch = noise.uniform(2, count) == 1, canaries.statistic.sketch()
        shard, plain = CellShard(sharding, 0, 0, [sketch]), sketch.to_bytes()
        before = np.frombuffer(at_rest(shard), np.uint8)
        canaries.add(sketch, np.flatnonzero(came))
        changed = (before ^ np.frombuffer(at_rest(shard), np.uint8)).data
        law, cells = sketch.laws[0], canaries.routes[0].cells[:count]
        start = byte_format.PREFIX_BYTES + len(byte_format.decode(plain)[0])
        shifted = (changed[start + shift :] for shift in range(len(changed) - len(plain) + 1))
        trials.append(
            [came, *((law.unpack(data, law.size)[cells] != 0).reshape(count, -1).all(axis=1) for data in shifted)]
        )
    return np.concatenate(trials, axis=1)


def at_rest(shard: Shard) -> bytes:
    stored = shard.stored()
    return stored if isinstance(stored, bytes) else b"".join(stored)
