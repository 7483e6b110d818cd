"""Release noise: the only way from a state to a published number.

Why this is private: an intruder who copied the state knows its noise, so the release cannot lean on it. Whatever one
ID did after the copy changes one cell of each state, which moves each block of sums by at most its sensitivity. Each
block gets fresh discrete Laplace noise for its part of the budget. Estimators see only the noisy sums.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.privacy import noise


class Block(NamedTuple):
    """The public shape of some integer sums."""

    size: int
    sensitivity: int
    """The most that one ID can move them, in total."""
    weight: int = 1
    """Blocks share the release budget in proportion to this."""


def scales(blocks: Sequence[Block], epsilon: float) -> tuple[int, ...]:
    """Each block's Laplace scale. A block of weight 0 is public and gets no noise."""
    weights = sum(block.weight for block in blocks)
    return tuple(
        noise.laplace_scale(block.sensitivity * weights, epsilon) // block.weight + 1 if block.weight else 0
        for block in blocks
    )


def noised(sums: Sequence[np.ndarray], block_scales: Sequence[int]) -> list[np.ndarray]:
    """A block may have a row for each of many sketches."""
    return [
        block + noise.laplace(scale, block.size).reshape(block.shape)
        for block, scale in zip(sums, block_scales, strict=True)
    ]
