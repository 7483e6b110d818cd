"""Quantiles from a tree of counts with 16 branches.

Why this is private: a value is in one node of each level. A node gets its noise when a search first comes to it, and
keeps it.
"""

import math

import numpy as np

from panpriv_beam.privacy.estimate import Z95
from panpriv_beam.tables.noises import Noise

BRANCHES = 16


def quantile_name(share: float) -> str:
    return f"p{100 * share:.10g}"


def height_for(last_leaf: int) -> int:
    return -(-last_leaf.bit_length() // 4)


class Tree:
    def __init__(self, leaves: np.ndarray, counts: np.ndarray, last: int, noise: Noise, is_sampled: bool) -> None:
        """Takes the leaves that have values, in order. `is_sampled` says that those may be a sample of all."""
        self._leaves = leaves
        self._before = np.concatenate([[0], np.cumsum(counts)])
        self._last = last
        self._height = height_for(last)
        self._noise = noise
        self._is_sampled = is_sampled
        self._noisy: dict[tuple[int, int], np.ndarray] = {}

    def quantile(self, share: float) -> list[int]:
        """The interval's low end, the value and the high end. The margin allows for every node on one path."""
        variance = BRANCHES * self._height * max(share, 1 - share) ** 2 * self._noise.variance
        if self._is_sampled:
            variance += share * (1 - share) * max(self._children(0, BRANCHES ** (self._height - 1)).sum(), 0)
        margin = Z95 * math.sqrt(variance) + 1
        return sorted(self._search(share, target) for target in (-margin, 0, margin))

    def _search(self, share: float, target: float) -> int:
        """The leaf at which the number of IDs so far, less `share` of all, reaches the target."""
        first, outside = 0, 0.0
        for level in reversed(range(self._height)):
            counts = self._children(first, BRANCHES**level)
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
            first += child * BRANCHES**level
        return first

    def _children(self, first: int, width: int) -> np.ndarray:
        if (first, width) not in self._noisy:
            count = min(BRANCHES, (self._last - first) // width + 1)
            edges = np.searchsorted(self._leaves, first + width * np.arange(count + 1))
            self._noisy[first, width] = np.diff(self._before[edges]) + self._noise.draw(count)
        return self._noisy[first, width]
