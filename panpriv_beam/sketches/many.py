"""Many sketches of one statistic, born and released at once. With many keys, that is far faster than one by one.

Why this is private: each still gets draws of its own, from the same laws and the same release noise.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from panpriv_beam.cells.release import noised
from panpriv_beam.sketches.base_state import ShardIndex
from panpriv_beam.sketches.cell_state import CellState
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch


def newborn_together(statistic: Settings, indexes: Sequence[ShardIndex]) -> list[Sketch[Any]]:
    """They differ in their key alone."""
    laws = tuple(statistic.mechanism.laws)
    sizes = [len(range(*indexes[0].span(law.size))) for law in laws]
    by_law = [law.born(len(indexes) * size).reshape(len(indexes), size) for law, size in zip(laws, sizes, strict=True)]
    return [
        Sketch.holding(CellState(laws, cells), statistic, index) for index, *cells in zip(indexes, *by_law, strict=True)
    ]


def released_together(sketches: Sequence[Sketch[Any]]) -> list[Any]:
    """What each one's `release` would give. None has been merged or released before."""
    first = sketches[0]
    mechanism = first.statistic.mechanism
    by_block = zip(*(mechanism.sums(first.laws, sketch.cells) for sketch in sketches), strict=True)
    each_sums = list(zip(*noised(list(map(np.array, by_block)), mechanism.scales), strict=True))
    for sketch, sums in zip(sketches, each_sums, strict=True):
        sketch.released = sums
        cast(CellState, sketch.state).is_corrected = True
    return mechanism.estimates(first.laws, each_sums, first.guarantee)
