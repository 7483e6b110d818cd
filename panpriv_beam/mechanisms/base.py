"""What every mechanism provides.

Why a mechanism is private: `route` gives an ID at most one cell of each state, the states' budgets add up to
`state_epsilon`, and `blocks` bounds how far one ID's cells can move `sums`. `estimate` sees noisy sums only.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam.cells import release
from panpriv_beam.cells.levels import Levels
from panpriv_beam.cells.tally import NO_CELL, Updates
from panpriv_beam.events.events import Events
from panpriv_beam.privacy import hashing, noise
from panpriv_beam.privacy.estimate import Fit
from panpriv_beam.privacy.guarantee import Guarantee

Laws = Sequence[Any]
Arrays = Sequence[np.ndarray]


@dataclass(frozen=True)
class Design:
    """What sizing chose. It is all integers and is saved with each sketch, so that a sketch outlives the sizing."""

    levels: Levels
    release: int
    """Thousandths of ε that go to the release."""
    arc: int
    exact_counters: bool = False
    """Whether cropped counters start at zero. In format 1 they started at random even with no noise."""


@dataclass(frozen=True)
class Setup:
    design: Design
    state_epsilon: float | None
    """For one changed ID; None for a state with no noise."""
    release_epsilon: float
    salt: int
    keys: int
    """Each ID is counted under `keys_per_id` of this many keys."""
    keys_per_id: int = 1

    @property
    def one_in(self) -> float:
        """A key counts one ID in so many."""
        return self.keys / self.keys_per_id

    def state_share(self, share: float) -> float | None:
        return None if self.state_epsilon is None else self.state_epsilon * share


class Mechanism(abc.ABC):
    sides = 1
    deletions = True
    one_update_an_event = True
    """If not, `route` takes the events of one key and window, and gives any number of updates."""
    updates_an_event = 1
    """The most cells of one state that an event changes."""
    laws: Laws
    """Of the newborn states."""
    blocks: Sequence[release.Block]
    typical: float | None
    """The true value that the sketch is sized for."""
    largest = math.inf
    """That the true value can be."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.levels = setup.design.levels
        self._empty_sums: list[np.ndarray] | None = None

    @abc.abstractmethod
    def route(self, events: Events) -> Sequence[Updates | None]:
        """For each state, one update an event; None for a state that this side does not feed."""

    @abc.abstractmethod
    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        """The exact integer sums, one array a block."""

    @abc.abstractmethod
    def estimate(self, laws: Laws, sums: Arrays, guarantee: Guarantee) -> Any:
        """An Estimate, or a dict of them."""

    def estimates(self, laws: Laws, each_sums: Sequence[Arrays], guarantee: Guarantee) -> list[Any]:
        """Of many sketches, which a mechanism may be able to fit at once."""
        return [self.estimate(laws, self.corrected(laws, sums), guarantee) for sums in each_sums]

    @abc.abstractmethod
    def stderr(self, laws: Laws, value: float) -> float: ...

    def stderr_at(self, value: float) -> float:
        return self.stderr(self.laws, value)

    def completed(self, guarantee: Guarantee, delta: float) -> Guarantee:
        """With what this kind of state adds to it."""
        return guarantee

    @functools.cached_property
    def nbytes(self) -> int:
        return sum(law.nbytes(law.size) for law in self.laws)

    def corrected(self, laws: Laws, sums: Arrays) -> Arrays:
        """The noisy sums, less any bias that the salt fixes."""
        return sums

    def unfit(self, events: Events) -> list[tuple[str, np.ndarray, str]]:
        """Events that cannot be counted: the field at fault, a mask of rows, and what to tell the user."""
        if self.deletions or events.amounts is None:
            return []
        advice = (
            "An amount is negative, and a statistic here takes no deletions. Set deletions to true for a distinct "
            "count, use expected in place of universe, use contribution for heavy hitters, or filter such rows out."
        )
        return [("amount", events.amounts < 0, advice)]

    @property
    def smallest_found(self) -> float | None:
        """For a mechanism that must find its items before it counts them."""
        return None

    def example_ids(self, count: int) -> Sequence[Any]:
        """Up to `count` different IDs that this mechanism counts, for audits."""
        return range(count)

    @functools.cached_property
    def scales(self) -> tuple[int, ...]:
        return release.scales(self.blocks, self.setup.release_epsilon)

    def described(self, changed_ids: int) -> list[dict[str, Any]]:
        return [
            {"kind": "laplace", "scale": scale / noise.SCALE_UNIT, "l1_sensitivity": block.sensitivity * changed_ids}
            for block, scale in zip(self.blocks, self.scales, strict=True)
        ]

    def release_variance(self, block: int) -> float:
        return noise.laplace_variance(self.scales[block])

    def summed(self, cells: Arrays, scores: Callable[[Arrays, np.ndarray | None], Iterable[np.ndarray]]) -> list[Any]:
        """Sums by level what `scores` gives for some cells and their numbers, or for all cells and None.

        Cells with no noise are born zero. If few have changed, only those are scored, beside an empty state's sums.
        """
        if self.setup.state_epsilon is not None or 8 * sum(map(np.count_nonzero, cells)) > self.levels.size:
            return [self.levels.sums(each) for each in scores(cells, None)]
        if self._empty_sums is None:
            self._empty_sums = [self.levels.sums(each) for each in scores(list(map(np.zeros_like, cells)), None)]
        numbers = functools.reduce(np.union1d, [np.flatnonzero(state != 0) for state in cells])
        changed = [state[numbers] for state in cells]
        now, before = scores(changed, numbers), scores(list(map(np.zeros_like, changed)), numbers)
        return [
            empty + self.levels.sums(new, numbers) - self.levels.sums(old, numbers)
            for empty, new, old in zip(self._empty_sums, now, before, strict=True)
        ]

    def hashes(self, events: Events, purpose: int) -> np.ndarray:
        return hashing.salted(events.ids.fingerprints, self.setup.salt, purpose)

    def hashed_cells(self, events: Events) -> np.ndarray:
        """Each ID's cell, kept only under the run of keys that the hash gives the ID."""
        cells = self.levels.cell_of(self.hashes(events, hashing.CELL))
        if self.setup.keys > 1:
            places = events.keys - hashing.below(self.hashes(events, hashing.KEY), self.setup.keys)
            is_left_out = (
                places != 0 if self.setup.keys_per_id == 1 else places % self.setup.keys >= self.setup.keys_per_id
            )
            cells[is_left_out] = NO_CELL
        return cells


class SingleValue(Mechanism):
    """A mechanism that estimates one number."""

    @abc.abstractmethod
    def fit(self, laws: Laws, sums: Arrays) -> Fit: ...

    def estimate(self, laws: Laws, sums: Arrays, guarantee: Guarantee) -> Any:
        return self.fit(laws, sums).under(guarantee)
