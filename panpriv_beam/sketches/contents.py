"""Everything that a sketch holds, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panpriv_beam.cells.state import Law
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.tables.table import GrowingTable


@dataclass(frozen=True)
class Place:
    """Which part of a window's state a sketch is."""

    key: int = 0
    """Which of the keys that IDs are sampled between."""
    shard: int = 0
    shards: int = 1

    def span(self, size: int) -> tuple[int, int]:
        """This shard's range of a state's cells."""
        return size * self.shard // self.shards, size * (self.shard + 1) // self.shards


@dataclass(frozen=True)
class Spent:
    state: float
    """On intrusions into this sketch's state and into those merged into it."""
    releases: float = 0.0
    """On releases before it was merged."""
    overlaps: frozenset[int] = frozenset()
    """A mark for each overlap that it was in. Each is one more release, which both of its sketches remember."""


@dataclass(eq=False, repr=False)
class Contents:
    statistic: Settings
    place: Place
    laws: tuple[Law, ...]
    cells: list[np.ndarray]
    spent: Spent
    lineage: Lineage
    released: Sequence[np.ndarray] | None = None
    """The noisy sums, once there are any."""
    is_corrected: bool = True
    """Whether they are read less the salt's bias. Formats 1 and 2 published theirs with it, and keep those values."""
    table: GrowingTable | None = None
    """In place of laws and cells."""
