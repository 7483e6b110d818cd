"""From a table to noisy sums: how much noise they need, and which keys may be shown.

Why this is private: an ID has rows under at most L keys, so it moves a block by L times the block's sensitivity in
total, and √L times in length. A key that is not listed is shown only if its noisy count reaches a threshold, which a
key of one ID does with a chance of δ/L at most. docs/reference/privacy.md has the proof.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Events
from panpriv_beam.privacy import accounting, hashing
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.tables.measures import Measure, Noises
from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.quantiles import Leaves
from panpriv_beam.tables.table import Table, starts_of

_KEYS_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)  # Of δ, for finding keys. The rest is the Gaussian's.
_LARGEST_STDERR = 2.0**44  # Past this a draw would not fit in 64 bits.
_SIZE = "The size of a stored table shows its number of IDs to within a factor of four."
_ONLY_GROWS = "All the steps of a window together cost this, provided that no event leaves the input between them."
_NEGATIVE = (
    "An amount is negative, and a statistic here takes no deletions. Set deletions to true for a distinct count, or "
    "filter such rows out. Running totals take none."
)


class Needs(NamedTuple):
    """What a release must hide, apart from its measure."""

    keys_per_id: int = 1
    finds_keys: bool = False
    steps: int = 0
    """Of running totals: the most that a window has."""


@dataclass(frozen=True)
class TableMechanism:
    # A table is not sized for a value.
    typical = None
    largest = math.inf
    nbytes = 0
    laws = ()

    measure: Measure
    needs: Needs
    noises: Noises
    rho: float
    """Of Gaussian noise; 0 for Laplace."""
    keys_delta: float
    block: int
    """Running totals also release the sum of each so many steps. With 1 they do not."""

    @property
    def stderr(self) -> float:
        """At the worst step."""
        steps, block = max(self.needs.steps, 1), self.block
        return self.measure.stderr(self.noises) * math.sqrt(
            max(steps // block + steps % block, steps // block + block - 2)
        )

    def stderr_at(self, value: float) -> float:
        return self.stderr

    def completed(self, guarantee: Guarantee, delta: float) -> Guarantee:
        assumptions = [_SIZE] * guarantee.sealed + [_ONLY_GROWS] * bool(self.needs.steps)
        return dataclasses.replace(
            guarantee,
            assumptions=(*guarantee.assumptions, *assumptions),
            delta=delta if self.rho else self.keys_delta,
            rho=self.rho,
            keys_delta=self.keys_delta,
            is_table=True,
        )

    def described(self, changed_ids: int) -> list[dict[str, Any]]:
        """The first block's `threshold` is what a key that is not listed must reach."""
        times = changed_ids * (2 if self.block > 1 else 1)
        blocks = [
            {
                "kind": "gaussian" if noise.is_gaussian else "laplace",
                "scale": noise.scale,
                "l1_sensitivity": times * block.sensitivity,
                "l2_sensitivity": math.sqrt(times * block.squared),
            }
            for block, noise in zip(self.measure.blocks, self.noises.by_block, strict=True)
        ]
        if self.noises.threshold:
            blocks[0]["threshold"] = self.noises.threshold
        return blocks

    @property
    def sides(self) -> int:
        return self.measure.sides

    @property
    def smallest_found(self) -> float | None:
        """The count of a key that is found four times in five."""
        first = self.noises.by_block[0]
        return self.noises.threshold and self.noises.threshold + first.threshold(0.2) - 2

    def without_threshold(self) -> "TableMechanism":
        """For keys that are public: every one is shown."""
        return dataclasses.replace(self, noises=self.noises._replace(threshold=None))

    def step_before(self, step: int) -> int:
        """The step whose total this one adds to; −1 is the window's start."""
        return step - (self.block if (step + 1) % self.block == 0 else 1)

    def unfit(self, events: Events) -> list[tuple[str, np.ndarray, str]]:
        if events.amounts is None or (self.measure.takes_deletions and not self.needs.steps):
            return []
        return [("amount", events.amounts < 0, _NEGATIVE)]

    def rows_of(self, events: Events, salt: int) -> tuple[Table, np.ndarray | None]:
        """A row for each event, and which of them count, if not all."""
        measure, totals = self.measure, self.measure.totals_of(events)
        if self.needs.steps:
            totals = np.minimum(totals, measure.running_cap or 0)
        rows = Table.of(hashing.salted(events.ids.fingerprints, salt, hashing.CELL), events.keys, totals)
        if measure.most_samples:
            rows = rows._replace(samples=measure.samples_of(events, totals), most_samples=measure.most_samples)
        counted = rows.keys >= 0
        if events.amounts is not None and not measure.counts_amounts_of_zero:
            counted &= events.amounts != 0
        return rows._replace(labels=events.labels), None if counted.all() else counted

    def sums_of(self, table: Table) -> Table:
        """As a table whose "IDs" number the sums. Those of shards can be joined."""
        terms = list(self.measure.terms(table.totals))
        if self.measure.most_samples:
            terms += self.measure.terms_of_samples(np.zeros(0, np.int64) if table.samples is None else table.samples)
        parts = [sums_by_key(which, table.keys, values) for which, values in terms]
        which, keys, values = map(np.concatenate, zip(*parts, strict=True))
        return Table.of(which.astype(np.uint64), keys, values[None])._replace(labels=table.labels)

    def noised(self, sums: Table, key_count: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each key that may be shown, with its release."""
        measure, noises, which = self.measure, self.noises, sums.ids.astype(np.int64)
        is_fixed, values = which < measure.width, sums.totals[0]
        exact = np.zeros((key_count, measure.width), np.int64)
        np.add.at(exact, (sums.keys[is_fixed], which[is_fixed]), values[is_fixed])
        keys = np.flatnonzero(exact[:, 0] > 0) if noises.threshold else np.arange(key_count)
        draws = zip(measure.blocks, noises.by_block, strict=True)
        noisy = exact[keys] + np.hstack(
            [noise.draw(keys.size * each.size).reshape(keys.size, each.size) for each, noise in draws]
        )
        if noises.threshold:
            keys, noisy = keys[noisy[:, 0] >= noises.threshold], noisy[noisy[:, 0] >= noises.threshold]
        if not all(block.size for block in measure.blocks):
            rest = ~is_fixed & np.isin(sums.keys, keys)
            leaves = Leaves(np.searchsorted(keys, sums.keys[rest]), which[rest] - measure.width, values[rest])
            noisy = np.hstack([noisy, measure.searched(leaves, keys.size, noises)])
        return zip(keys.tolist(), noisy, strict=True)


def sums_by_key(
    which: int | np.ndarray, keys: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums that are not zero: the number, the key and the value of each."""
    if isinstance(which, int) or not keys.size:
        sums = np.zeros(int(keys.max(initial=0)) + 1, np.int64)
        np.add.at(sums, keys, values)
        used = np.flatnonzero(sums)
        return np.full(used.size, which if keys.size else 0), used, sums[used]
    order = np.lexsort([which, keys])
    at = np.flatnonzero(starts_of(which[order]) | starts_of(keys[order]))
    return which[order[at]], keys[order[at]], np.add.reduceat(values[order], at)


def best_mechanism(
    measure: Measure, needs: Needs, epsilon: float, delta: float, allowed: tuple[float, float] | None
) -> TableMechanism:
    """The most accurate mechanism within (ε, δ). `allowed` is the ρ and the δ for keys that a job's budget has set."""
    keys_deltas = [delta * share for share in _KEYS_SHARES] if needs.finds_keys else [0.0]
    costs = [(0.0, delta * needs.finds_keys)]
    costs += [(accounting.rho_within(epsilon, delta - each), each) for each in keys_deltas if delta]
    blocks = {1, max(round(math.sqrt(needs.steps)), 1)}
    mechanisms = [
        _mechanism(measure, needs, epsilon, *cost, block)
        for cost in ([allowed] if allowed else costs)
        for block in sorted(blocks)
    ]
    best = min(mechanisms, key=lambda mechanism: (mechanism.noises.threshold or 0, mechanism.stderr))
    if max(noise.variance for noise in best.noises.by_block) > _LARGEST_STDERR**2:
        raise PanprivError("The noise would not fit in 64 bits. Give amounts in a larger unit, or raise epsilon.")
    return best


def _mechanism(
    measure: Measure, needs: Needs, epsilon: float, rho: float, keys_delta: float, block: int
) -> TableMechanism:
    times = needs.keys_per_id * (2 if block > 1 else 1) * sum(each.weight for each in measure.blocks)
    by_block = tuple(
        Noise.gaussian(times * each.squared, rho * each.weight)
        if rho
        else Noise.laplace(times * each.sensitivity, epsilon * each.weight)
        for each in measure.blocks
    )
    threshold = by_block[0].threshold(keys_delta / needs.keys_per_id) if needs.finds_keys else None
    return TableMechanism(measure, needs, Noises(by_block, threshold), rho, keys_delta, block)
