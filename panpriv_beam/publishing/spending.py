"""What releases cost together in the costliest stretch of a budget, and the refusal of those that do not fit."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy import accounting
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.windowing.windows import iso

_ROUNDING = 1 + 1e-9
_ROWS_AT_ONCE = 4096
_NO_END = np.iinfo(np.int64).min
"""A release over all time counts in every stretch."""


class Uses(NamedTuple):
    """Releases of one statistic under one guarantee."""

    statistic: str
    guarantee: Guarantee
    ends: np.ndarray
    """Of their windows, in order."""

    @classmethod
    def of(cls, statistic: str, guarantee: Guarantee, ends: Iterable[int | None]) -> "Uses":
        return cls(statistic, guarantee, np.sort(np.array([_NO_END if end is None else end for end in ends], np.int64)))


def uses_in(ledger: Ledger, budget: Budget) -> list[Uses]:
    """A statistic that protects events is counted only if it takes a share."""
    ends = defaultdict(list)
    for each in ledger.releases:
        if each.guarantee.numbers_protect_ids or each.statistic in budget.shares:
            ends[each.statistic, each.guarantee].append(each.end)
    return [Uses.of(*group, some) for group, some in ends.items()]


def spent(budget: Budget, ledger: Ledger) -> float:
    """In the costliest stretch so far: epsilon at the budget's delta."""
    uses = uses_in(ledger, budget)
    return float(_costs(budget, uses, _starts(uses)).max()) if uses else 0.0


def check_fits(budget: Budget, ledger: Ledger, wanted: Sequence[Uses]) -> None:
    """Stretches that are overspent already matter only if a wanted release falls in them."""
    past, new = uses_in(ledger, budget), [each for each in wanted if each.ends.size and each.statistic in budget.shares]
    if not new:
        return
    starts = _starts([*past, *new])
    starts = starts[_counts(budget, new, starts).any(axis=0)]
    costs = _costs(budget, [*past, *new], starts)
    if costs.max() <= budget.epsilon * _ROUNDING:
        return
    worst = starts[[costs.argmax()]]
    before = float(_costs(budget, past, worst)[0]) if past else 0.0
    which = f"that end from {iso(int(worst[0]))} on " if budget.per else ""
    names = ", ".join(dict.fromkeys(each.statistic for each in new if _counts(budget, [each], worst).any()))
    raise PanprivError(
        f"The budget of {budget} does not allow this, so nothing was released. The windows "
        f"{which}have cost epsilon {before:.4g}, which leaves "
        f"{max(budget.epsilon - before, 0):.4g}; with the new releases of {names} they would cost {costs.max():.4g}. "
        + _when_more_comes(budget, past, int(worst[0]))
    )


def _when_more_comes(budget: Budget, past: Sequence[Uses], start: int) -> str:
    ends = np.concatenate([[start], *(each.ends for each in past)])
    later = ends[1:][ends[1:] >= start]
    if budget.per is None or not later.size:
        return "No more comes free with time. Undo the change, or have a larger budget approved."
    first, last = map(iso, budget.ends_of_stretches(np.array([later.min(), later.max()])).tolist())
    return (
        f"More comes free for windows that end from {first} on, and all of it from {last}. Undo the change, "
        "leave the earlier windows out with window.start, or have a larger budget approved."
    )


def _starts(uses: Sequence[Uses]) -> np.ndarray:
    """The costliest stretch can be slid on until it starts at a window's end."""
    ends = np.unique(np.concatenate([each.ends for each in uses]))
    return ends[ends != _NO_END] if ends[-1] != _NO_END else np.zeros(1, np.int64)


def _counts(budget: Budget, uses: Sequence[Uses], starts: np.ndarray) -> np.ndarray:
    """For each of `uses`, how many lie in each stretch."""
    ends = budget.ends_of_stretches(starts)
    return np.array(
        [each.ends.searchsorted(ends) - each.ends.searchsorted(starts) + (each.ends == _NO_END).sum() for each in uses]
    )


def _costs(budget: Budget, uses: Sequence[Uses], starts: np.ndarray) -> np.ndarray:
    counts, which = np.unique(_counts(budget, uses, starts), axis=1, return_inverse=True)
    parts = np.split(counts, range(_ROWS_AT_ONCE, counts.shape[1], _ROWS_AT_ONCE), axis=1)
    guarantees = [each.guarantee for each in uses]
    return np.asarray(np.concatenate([composed(guarantees, part, budget.delta) for part in parts])[which.ravel()])


def composed(guarantees: Sequence[Guarantee], counts: np.ndarray, delta: float) -> np.ndarray:
    """Epsilon at this delta, of so many releases under each guarantee and one intrusion; infinite if there is none.

    It is the least of three true bounds: all added plainly, all as ρ, and only the Gaussian ones as ρ.
    """
    plain, deltas, keys_deltas, rho, gaussian_rho, pure = np.zeros((6, counts.shape[1]))
    for each, count in zip(guarantees, counts, strict=True):
        exposed = np.minimum(count, each.open_windows) if each.open_windows else count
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
