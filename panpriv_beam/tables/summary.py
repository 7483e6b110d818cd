"""The number of IDs, and the sum, mean and quantiles of their clamped totals.

A total v between `low` and `high` adds v − low to one sum and high − v to another. Together that is always the range,
so the two cost as much as one, and the number of IDs, the sum and the mean all follow from them.

Quantiles come from a tree of counts with 16 branches, whose leaves are the whole numbers in the range. An ID is in one
node of each level. A node gets its noise when a search first comes to it, and keeps it.
"""

import math
from collections.abc import Sequence

import numpy as np

from panpriv_beam.privacy.estimate import Z95, Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.tables.measures import Block, Measure, Noises, Terms
from panpriv_beam.tables.noises import Noise

_BRANCHES = 16


def quantile_name(share: float) -> str:
    return f"p{100 * share:.10g}"


class Summarised(Measure):
    counts_amounts_of_zero = can_find_keys = True

    def __init__(
        self, bounds: Sequence[int], metrics: Sequence[str], quantiles: Sequence[float], finds_keys: bool
    ) -> None:
        self._low, self._high = bounds
        self._metrics = metrics
        self._quantiles = quantiles
        self._range = self._high - self._low
        self._height = -(-self._range.bit_length() // 4)
        self._has_count = finds_keys or set(metrics) == {"ids"}
        self._has_pair = "mean" in metrics or (set(metrics) == {"ids", "sum"} and not finds_keys)
        self._has_sum = "sum" in metrics and not self._has_pair
        largest = max(map(abs, bounds))
        wanted = {
            "count": self._has_count and Block(1, 1, 1, 2),
            "pair": self._has_pair and Block(2, self._range, self._range**2, 2),
            "sum": self._has_sum and Block(1, largest, largest**2, 2),
            "tree": bool(quantiles) and Block(0, self._height, self._height),
        }
        self._blocks = {name: block for name, block in wanted.items() if block}
        self.blocks = list(self._blocks.values())

    def terms(self, totals: np.ndarray) -> Terms:
        values, ones = totals[0].clip(self._low, self._high), np.ones(totals.shape[1], np.int64)
        pair = [values - self._low, self._high - values]
        yield from enumerate([ones] * self._has_count + pair * self._has_pair + [values] * self._has_sum)
        if self._quantiles:
            yield self.width + values - self._low, ones

    def clamped_off(self, totals: np.ndarray) -> np.ndarray:
        """Without a sum, only the quantiles can move, and each by one ID for a clamped total."""
        off = np.abs(totals[0].astype(float) - totals[0].clip(self._low, self._high))
        return np.asarray(off if self._has_pair or self._has_sum else np.minimum(off, bool(self._quantiles)))

    @property
    def most_of_a_row(self) -> float:
        return max(abs(self._low), abs(self._high)) if self._has_pair or self._has_sum else 1

    def searched(self, sums: np.ndarray, counts: np.ndarray, noises: Noises) -> list[int]:
        tree = _Tree(sums - self.width, counts, self._range, self._height, self._noise("tree", noises))
        found = [self._low + np.array(tree.quantile(share)) for share in self._quantiles]
        in_order = np.sort(found, axis=0)[np.argsort(np.argsort(self._quantiles))] if found else np.zeros(0, int)
        return list(in_order.ravel().tolist())

    def estimate(self, released: np.ndarray, noises: Noises, guarantee: Guarantee) -> dict[str, Estimate]:
        amounts = released[1 if self._has_count else 0 :].tolist()
        fits = self._of_pair(amounts[0], amounts[1], self._noise("pair", noises)) if self._has_pair else {}
        if self._has_sum:
            fits["sum"] = self._noise("sum", noises).fit(amounts[0])
        if self._has_count:
            fits["ids"] = noises.first_fit(int(released[0]))
        fits = {name: fits[name] for name in self._metrics}
        for share, (low, value, high) in zip(
            self._quantiles, released[self.width :].reshape(-1, 3).tolist(), strict=True
        ):
            fits[quantile_name(share)] = Fit(float(value), (high - low) / (2 * Z95), float(low), float(high))
        return {name: fit.under(guarantee) for name, fit in fits.items()}

    def stderr(self, noises: Noises) -> float:
        """Of the sum; or of the number of IDs if no sum is drawn; or else of a node of the tree."""
        if self._has_pair:
            return self._of_pair(0, 0, self._noise("pair", noises))["sum"].stderr
        return math.sqrt((self._noise("sum", noises) if self._has_sum else noises.by_block[0]).variance)

    def _noise(self, block: str, noises: Noises) -> Noise:
        return noises.by_block[list(self._blocks).index(block)]

    def _of_pair(self, above: int, below: int, noise: Noise) -> dict[str, Fit]:
        low, high, span = self._low, self._high, self._range
        return {
            "ids": noise.fit(above + below, 2 * noise.variance).times(1 / span),
            "sum": noise.fit(high * above + low * below, (high**2 + low**2) * noise.variance).times(1 / span),
            "mean": self._mean(above, below, noise),
        }

    def _mean(self, above: int, below: int, noise: Noise) -> Fit:
        """Fieller's interval for above/(above + below), which is right for a ratio. It lies within the bounds."""
        both, slack = above + below, max(noise.z**2 * noise.variance, noise.fit(0).high ** 2)
        a, b = both**2 - 2 * slack, above * both - slack
        share = min(max(above / both, 0.0), 1.0) if both > 0 else 0.5
        if both <= 0 or a <= 0:
            least, most, stderr = 0.0, 1.0, 1 / (2 * Z95)
        else:
            half = math.sqrt(max(slack * (above**2 + below**2 - slack), 0.0))
            least, most = max(min((b - half) / a, share), 0.0), min(max((b + half) / a, share), 1.0)
            stderr = math.sqrt(noise.variance * (share**2 + (1 - share) ** 2)) / both
        value, low, high = (self._low + self._range * each for each in (share, least, most))
        return Fit(value, self._range * stderr, low, high)


class _Tree:
    def __init__(self, leaves: np.ndarray, counts: np.ndarray, last: int, height: int, noise: Noise) -> None:
        self._leaves = leaves
        self._before = np.concatenate([[0], np.cumsum(counts)])
        self._last = last
        self._height = height
        self._noise = noise
        self._noisy: dict[tuple[int, int], np.ndarray] = {}

    def quantile(self, share: float) -> list[int]:
        """The interval's low end, the value and the high end. The margin allows for every node on one path."""
        variance = _BRANCHES * self._height * max(share, 1 - share) ** 2 * self._noise.variance
        margin = Z95 * math.sqrt(variance) + 1
        return sorted(self._search(share, target) for target in (-margin, 0, margin))

    def _search(self, share: float, target: float) -> int:
        """The leaf at which the number of IDs so far, less `share` of all, reaches the target."""
        first, outside = 0, 0.0
        for level in reversed(range(self._height)):
            counts = self._children(first, _BRANCHES**level)
            excess = outside + np.cumsum(counts) - share * counts.sum()
            short = excess[:-1] < target
            # Noise can cross the target several times. An end of the interval takes the crossing furthest out.
            if target:
                child = int(
                    np.flatnonzero(np.append(True, short))[-1] if target > 0 else np.append(short, False).argmin()
                )
            else:
                child = int(short.sum())
            outside += (1 - share) * counts[:child].sum() - share * counts[child + 1 :].sum()
            first += child * _BRANCHES**level
        return first

    def _children(self, first: int, width: int) -> np.ndarray:
        if (first, width) not in self._noisy:
            count = min(_BRANCHES, (self._last - first) // width + 1)
            edges = np.searchsorted(self._leaves, first + width * np.arange(count + 1))
            self._noisy[first, width] = np.diff(self._before[edges]) + self._noise.draw(count)
        return self._noisy[first, width]
