"""What releases cost together: in one stretch of a budget, for one stretch of a person's events, and in all.

Why this is private: a release can cost an ID something only if its window holds one of that ID's events. Every figure
here composes all the releases that could, with one intrusion.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.privacy import accounting
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.windowing.windows import EARLIEST

_ROUNDING = 1 + 1e-9
_STRETCHES_AT_ONCE = 4096
_NONE = np.zeros(0, np.int64)


class Uses(NamedTuple):
    """Releases of one statistic under one guarantee."""

    statistic: str
    guarantee: Guarantee
    starts: np.ndarray = _NONE
    """Of their windows, in order."""
    ends: np.ndarray = _NONE
    """Likewise."""
    endless: int = 0
    """How many more count in every stretch, as a release over all time does."""

    @property
    def releases(self) -> int:
        return self.ends.size + self.endless

    def take(self, which: Any) -> "Uses":
        """Some of its windows, by a slice or a mask."""
        return self._replace(starts=self.starts[which], ends=self.ends[which])


class Cost(NamedTuple):
    epsilon: float
    delta: float


def uses_of(releases: Iterable[Release]) -> list[Uses]:
    groups = defaultdict(list)
    for release in releases:
        groups[release.statistic, release.guarantee].append(release)
    result = []
    for (statistic, guarantee), some in groups.items():
        ended = [(EARLIEST if each.start is None else each.start, each.end) for each in some if each.end is not None]
        starts, ends = np.sort(np.array(ended, np.int64).reshape(-1, 2), axis=0).T.copy()
        result.append(Uses(statistic, guarantee, starts, ends, len(some) - len(ended)))
    return result


def uses_in(ledger: Ledger, budget: Budget) -> list[Uses]:
    return uses_of(filter(budget.counts, ledger.releases))


# What the budget limits: the releases of the windows that end within one stretch.


def costliest(budget: Budget, uses: Sequence[Uses], holding: Sequence[Uses] | None = None) -> tuple[float, int]:
    """Epsilon at the budget's delta, and the stretch's start. With `holding`, of the stretches with one of those."""
    starts = _stretches(budget, uses, holding)
    if not starts.size:
        return 0.0, 0
    counts = ending_in(budget, uses, starts)
    fullest = _fullest(counts)
    costs = composed(uses, counts[:, fullest], budget.delta)
    return float(costs.max()), int(starts[fullest][costs.argmax()])


def fits(budget: Budget, uses: Sequence[Uses], more: Sequence[Uses]) -> bool:
    """A stretch that is overdrawn already matters only if one of `more` falls in it."""
    return not is_over(budget, costliest(budget, [*uses, *more], more)[0])


def overdrawn(budget: Budget, uses: Sequence[Uses], starts: np.ndarray) -> np.ndarray:
    """Those of these stretches that cost more than the budget."""
    return np.asarray(starts[is_over(budget, composed(uses, ending_in(budget, uses, starts), budget.delta))])


def is_over(budget: Budget, epsilon: Any) -> Any:
    return epsilon > budget.epsilon * _ROUNDING


def starts_of_stretches(uses: Sequence[Uses]) -> np.ndarray:
    """The costliest stretch can be slid on until it starts at a window's end."""
    ends = np.unique(np.concatenate([_NONE, *(each.ends for each in uses)]))
    return ends if ends.size else np.zeros(1, np.int64)


def ending_in(budget: Budget, uses: Sequence[Uses], starts: np.ndarray) -> np.ndarray:
    """For each of `uses`, how many end in each stretch."""
    ends = budget.ends_of_stretches(starts)
    counts = [each.ends.searchsorted(ends) - each.ends.searchsorted(starts) + each.endless for each in uses]
    return np.array(counts, np.int64).reshape(len(uses), starts.size)


def _stretches(budget: Budget, uses: Sequence[Uses], holding: Sequence[Uses] | None) -> np.ndarray:
    starts = starts_of_stretches(uses)
    return np.asarray(starts[ending_in(budget, uses if holding is None else holding, starts).any(axis=0)])


def _fullest(counts: np.ndarray) -> np.ndarray:
    """Leaves out each stretch whose neighbour has at least as many releases of every kind."""
    kept = np.flatnonzero(np.append(True, (counts[:, 1:] > counts[:, :-1]).any(axis=0)))
    return np.asarray(kept[np.append((counts[:, kept[:-1]] > counts[:, kept[1:]]).any(axis=0), True)])


# What a person loses.


def cost_of_events(budget: Budget, uses: Sequence[Uses]) -> Cost:
    """Of all that one ID did within one stretch: every window that meets the stretch counts, wherever it ends."""
    starts = starts_of_stretches(uses) - 1
    ends = budget.ends_of_stretches(starts)
    meeting = [each.starts.searchsorted(ends) - each.ends.searchsorted(starts, "right") + each.endless for each in uses]
    counts = np.array(meeting, np.int64).reshape(len(uses), starts.size)
    return _cost(budget, uses, counts[:, _fullest(counts)])


def cost_of_all(budget: Budget, uses: Sequence[Uses]) -> Cost:
    return _cost(budget, uses, np.array([each.releases for each in uses], np.int64).reshape(len(uses), 1))


def _cost(budget: Budget, uses: Sequence[Uses], counts: np.ndarray) -> Cost:
    """Each search for keys spends some delta for good. So more windows than a stretch has can need a larger one."""
    for_keys = float((np.array([each.guarantee.keys_delta for each in uses]) @ counts).max())
    gaussian_deltas = [each.guarantee.delta for each in uses if each.guarantee.rho]
    for_noise = (budget.delta / 2 or max(gaussian_deltas)) if gaussian_deltas else 0.0
    delta = max(budget.delta, float(f"{(for_keys + for_noise) * _ROUNDING:.10g}"))
    return Cost(float(composed(uses, counts, delta).max()), delta)


def composed(uses: Sequence[Uses], counts: np.ndarray, delta: float) -> np.ndarray:
    """Epsilon at this delta for each column of counts, which has a row for each of `uses`; infinite if there is none.

    It is the least of three true bounds: all added plainly, all as ρ, and only the Gaussian ones as ρ.
    """
    if counts.shape[1] > _STRETCHES_AT_ONCE:
        different, which = np.unique(counts, axis=1, return_inverse=True)
        parts = np.split(different, range(_STRETCHES_AT_ONCE, different.shape[1], _STRETCHES_AT_ONCE), axis=1)
        return np.asarray(np.concatenate([composed(uses, part, delta) for part in parts])[which.ravel()])
    plain, deltas, keys_deltas, rho, gaussian_rho, pure = np.zeros((6, counts.shape[1]))
    for (_, each, *_), count, exposed in zip(uses, counts, _exposed(uses, counts), strict=True):
        of_state = exposed * each.state_epsilon
        plain += count * each.release_epsilon + of_state
        pure += (0 if each.rho else count * each.release_epsilon) + of_state
        rho += count * each.release_rho + of_state * each.state_epsilon / 2
        gaussian_rho += count * each.rho
        deltas += count * each.delta
        keys_deltas += count * each.keys_delta
    left = delta - keys_deltas

    def converted(amount: Any) -> Any:
        return np.where(left > 0, accounting.epsilon_of(amount, np.maximum(left, 1e-300)), np.inf)

    added = np.where(deltas <= delta * _ROUNDING, plain, np.inf)
    return np.asarray(np.minimum(added, np.minimum(converted(rho), pure + converted(gaussian_rho))))


def _exposed(uses: Sequence[Uses], counts: np.ndarray) -> np.ndarray:
    """One intrusion finds a statistic's open windows. At worst they are those whose states cost the most."""
    exposed, room = counts.copy(), dict[tuple[str, int], Any]()
    for at in sorted(range(len(uses)), key=lambda at: -uses[at].guarantee.state_epsilon):
        if most := uses[at].guarantee.open_windows:
            left = room.get((uses[at].statistic, most), most)
            exposed[at] = np.minimum(counts[at], left)
            room[uses[at].statistic, most] = left - exposed[at]
    return exposed
