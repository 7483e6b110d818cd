"""What a statistic sums over a table's rows: a bounded function of each total.

Why this is private: a row adds to the sums of its own key only, and by no more than its blocks declare.
"""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.histogram import Histogram
from panpriv_beam.privacy.estimate import Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.tables.noises import Noise, selected_fit
from panpriv_beam.tables.quantiles import Leaves

MOST = 10**10
"""That one row adds to a sum. Then 900 million rows fit in 64 bits."""

Terms = Iterator[tuple[int | np.ndarray, np.ndarray]]
"""For each row, which sum it adds to, and how much."""


class Block(NamedTuple):
    """Some sums of one key that get the same noise."""

    size: int
    """0 for those that get their noise only when they are asked for."""
    sensitivity: int
    """The most that one row moves them, in total."""
    squared: int
    """The square of the most that it moves them in length."""
    weight: int = 1


class Noises(NamedTuple):
    by_block: tuple[Noise, ...]
    threshold: int | None = None
    """If keys are found: what the first sum, a noisy count of IDs, must reach."""

    def first_fit(self, value: int) -> Fit:
        first = self.by_block[0]
        return (
            selected_fit(first, value, self.threshold)
            if self.threshold and value >= self.threshold
            else first.fit(value)
        )


class Measure(abc.ABC):
    columns = 1
    """Of totals that a row holds."""
    takes_deletions = True
    counts_amounts_of_zero = False
    can_find_keys = False
    running_cap: int | None = None
    """If it has running totals: the most that an ID counts for under a key."""
    most_samples = 0
    """How many single events it keeps of an ID under a key."""
    error_of: str | None = None
    """If its items are in different units: which one `stderr` is of."""
    blocks: Sequence[Block]

    @property
    def sides(self) -> int:
        """How many streams it takes."""
        return max(self.columns, 1)

    @property
    def words(self) -> int:
        """Of a row, beside its ID and its key."""
        return self.columns + bool(self.most_samples)

    def totals_of(self, events: Events) -> np.ndarray:
        """One column for each event."""
        totals = np.zeros((self.columns, len(events)), np.int64)
        if self.columns:
            totals[events.side % self.columns] = events.amounts_or_ones()
        return totals

    def samples_of(self, events: Events, totals: np.ndarray) -> np.ndarray:
        """Only if it keeps any. The lowest are kept."""
        raise NotImplementedError

    def terms_of_samples(self, samples: np.ndarray) -> Terms:
        raise NotImplementedError

    @abc.abstractmethod
    def terms(self, totals: np.ndarray) -> Terms: ...

    @abc.abstractmethod
    def estimate(self, released: np.ndarray, noises: Noises, guarantee: Guarantee) -> Any:
        """An Estimate, or a dict of them, from one key's noisy sums."""

    def searched(self, values: Leaves, key_count: int, noises: Noises) -> np.ndarray:
        """More of each key's release. Only if it has a block of size 0, whose leaves are the sums past `width`."""
        raise NotImplementedError

    def clamped_off(self, totals: np.ndarray) -> np.ndarray:
        """For each row, how much more or less it would add with no bound, in the units of `stderr`."""
        return np.zeros(totals.shape[1])

    @property
    def most_of_a_row(self) -> float:
        """In the units of `stderr`."""
        return 1

    def stderr(self, noises: Noises) -> float:
        return math.sqrt(noises.by_block[0].variance)

    @property
    def width(self) -> int:
        return sum(block.size for block in self.blocks)


class Sum(Measure):
    """Σ f(total), for an f of whole values. They are held to the range from 0 to `most`, and each stands for `unit`."""

    def __init__(self, f: Callable[[np.ndarray], np.ndarray], most: int, unit: float = 1) -> None:
        self._f = f
        self._most = most
        self._unit = unit
        self.blocks = [Block(1, most, most**2)]

    def terms(self, totals: np.ndarray) -> Terms:
        yield 0, np.clip(self._f(totals).astype(np.int64), 0, self._most)

    def estimate(self, released: np.ndarray, noises: Noises, guarantee: Guarantee) -> Estimate:
        return noises.first_fit(int(released[0])).times(self._unit).under(guarantee)

    def stderr(self, noises: Noises) -> float:
        return super().stderr(noises) * self._unit

    @property
    def most_of_a_row(self) -> float:
        return self._most * self._unit


class Distinct(Sum):
    can_find_keys = True

    def __init__(self, deletions: bool) -> None:
        super().__init__(lambda totals: (totals != 0).all(axis=0), 1)
        self.columns = int(deletions)
        self.takes_deletions = deletions
        self.running_cap = None if deletions else 1


class Cropped(Sum):
    """Σ min(|a|, cap) raised to `power`, or the product of that over two streams."""

    def __init__(self, cap: int, power: int = 1, streams: int = 1) -> None:
        super().__init__(lambda totals: np.abs(totals.clip(-cap, cap)).prod(axis=0) ** power, cap ** (power * streams))
        self._cap = cap
        self._power = power
        self.columns = streams
        self.running_cap = cap if power == streams == 1 else None

    def clamped_off(self, totals: np.ndarray) -> np.ndarray:
        sizes = np.abs(totals.astype(float))
        return np.asarray(sizes.prod(axis=0) ** self._power - np.minimum(sizes, self._cap).prod(axis=0) ** self._power)


class ByTotal(Measure):
    """Each row adds 1 to one sum: that of its total, or the first if its total is larger than `up_to`."""

    def __init__(self, up_to: int) -> None:
        self._up_to = up_to
        self.blocks = [Block(up_to + 1, 1, 1)]

    def terms(self, totals: np.ndarray) -> Terms:
        yield np.where(totals[0] > self._up_to, 0, np.maximum(totals[0], 0)), (totals[0] > 0).astype(np.int64)

    def estimate(self, released: np.ndarray, noises: Noises, guarantee: Guarantee) -> Histogram:
        return _ExactHistogram(released, noises.by_block[0], guarantee)


class _ExactHistogram(Histogram):
    def __init__(self, released: np.ndarray, noise: Noise, guarantee: Guarantee) -> None:
        self._noise = noise
        weights = np.eye(released.size)
        weights[0] = 1
        super().__init__(weights @ released, noise.variance * weights @ weights.T, False, guarantee)

    def _linear(self, weights: np.ndarray) -> Estimate:
        return self._noise.fit(weights @ self._counts, weights @ self._covariance @ weights).under(self._guarantee)
