"""Everything that a sketch holds, as plain data."""

from dataclasses import dataclass

from panpriv_beam.sketches.base_state import Place, Released, State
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
    place: Place
    state: State
    spent: Spent
    lineage: Lineage
    released: Released | None = None
