"""Quantiles from a tree of counts with 16 branches.

Why this is private: a value is in one node of each level. All searches pass a level together, so a node that any of
them needs gets its noise once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.privacy.estimate import Z95
from panpriv_beam.tables.noises import Noise

BRANCHES = 16
_SIDES = np.array([-1, 0, 1])  # The searches for one quantile: its low end, its value and its high end.
_SEARCHES_AT_ONCE = 2**14


class Leaves(NamedTuple):
    """Those that have values."""

    keys: np.ndarray
    leaves: np.ndarray
    counts: np.ndarray


def quantile_name(share: float) -> str:
    return f"p{100 * share:.10g}"


def height_for(last_leaf: int) -> int:
    return -(-last_leaf.bit_length() // 4)


class Trees(NamedTuple):
    """One for each of several keys. They are searched side by side, a level at a time."""

    last_leaf: int
    noise: Noise
    is_sampled: bool
    """Whether the values may be a sample of all."""

    def quantiles(self, values: Leaves, key_count: int, shares: Sequence[float]) -> np.ndarray:
        """By key and share: the leaves of the interval's low end, the value and the high end."""
        order = np.lexsort([values.leaves, values.keys])
        keys, leaves, counts = (column[order] for column in values)
        keys_at_once = max(_SEARCHES_AT_ONCE // (len(_SIDES) * len(shares)), 1)
        found = np.zeros((key_count, len(shares), len(_SIDES)), np.int64)
        for first in range(0, key_count, keys_at_once):
            some = slice(*np.searchsorted(keys, [first, first + keys_at_once]))
            of_these = found[first : first + keys_at_once]
            of_these[:] = self._searched(Leaves(keys[some] - first, leaves[some], counts[some]), len(of_these), shares)
        return np.sort(found)

    def _searched(self, values: Leaves, key_count: int, shares: Sequence[float]) -> np.ndarray:
        """Each search finds the leaf at which the number of values so far, less a share of all, reaches a target.

        The trees lie one after another on one line of leaves. An array is by key, share and side, and then by child.
        """
        height = height_for(self.last_leaf)
        span = BRANCHES**height
        line = values.keys.astype(np.int64) * span + values.leaves
        before = np.concatenate([[0], np.cumsum(values.counts)])
        share = np.array(shares)[:, None]
        node = np.zeros((key_count, len(shares), len(_SIDES)), np.int64) + span * np.arange(key_count)[:, None, None]
        outside = np.zeros(node.shape)
        for level in reversed(range(height)):
            width = BRANCHES**level
            counts, is_child = self._noisy_children(node, width, line, before)
            so_far = np.cumsum(counts, axis=-1)
            total = so_far[..., -1]
            if level == height - 1:
                target = _SIDES * self._margin(share, total)
            excess = so_far[..., :-1] + (outside - share * total)[..., None]
            child = _crossing((excess < target[..., None]) & is_child[..., 1:])
            up_to, own = (np.take_along_axis(each, child[..., None], -1)[..., 0] for each in (so_far, counts))
            outside += (1 - share) * (up_to - own) - share * (total - up_to)
            node += child * width
        return node % span

    def _noisy_children(
        self, nodes: np.ndarray, width: int, line: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Their counts, and which of the 16 exist. Searches that are at the same node see the same noise."""
        distinct, which = np.unique(nodes.ravel(), return_inverse=True)
        starts = width * np.arange(BRANCHES + 1)
        counts = np.diff(before[np.searchsorted(line, distinct[:, None] + starts)])
        is_child = distinct[:, None] % BRANCHES ** height_for(self.last_leaf) + starts[:-1] <= self.last_leaf
        counts[is_child] += self.noise.draw(int(is_child.sum()))
        return counts[which.reshape(nodes.shape)], is_child[which.reshape(nodes.shape)]

    def _margin(self, share: np.ndarray, noisy_total: np.ndarray) -> np.ndarray:
        """It allows for every node on one path."""
        variance = BRANCHES * height_for(self.last_leaf) * np.maximum(share, 1 - share) ** 2 * self.noise.variance
        if self.is_sampled:
            variance = variance + share * (1 - share) * np.maximum(noisy_total, 0)
        return np.asarray(Z95 * np.sqrt(variance) + 1)


def _crossing(is_short: np.ndarray) -> np.ndarray:
    """The child at which the target is reached, given after which children it is not yet.

    Noise can cross the target several times. An end of the interval takes the crossing furthest out.
    """
    low, middle, high = np.moveaxis(is_short, -2, 0)
    first = np.logical_and.accumulate(low, axis=-1).sum(axis=-1)
    last = (high * np.arange(1, BRANCHES)).max(axis=-1)
    return np.stack([first, middle.sum(axis=-1), last], axis=-1)
