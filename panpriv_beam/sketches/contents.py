"""Everything that a sketch holds, as plain data."""

from dataclasses import dataclass

from panpriv_beam.sketches.base_state import Released, ShardIndex, State
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.settings import Settings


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
    shard_index: ShardIndex
    state: State
    spent: Spent
    lineage: Lineage
    released: Released | None = None

    @property
    def releases_spent(self) -> float:
        """On releases of the sketch and of those merged into it, overlaps aside."""
        return self.spent.releases + (0 if self.released is None else self.statistic.guarantee.release_epsilon)
