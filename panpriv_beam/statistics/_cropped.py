"""Settings that the cropped statistics share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells.counters import MAX_CAP, Counters
from panpriv_beam.cells.levels import Levels
from panpriv_beam.errors import PanprivError
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.mechanisms.product import Product
from panpriv_beam.mechanisms.scoring import AngleScoring
from panpriv_beam.mechanisms.universe import UniverseProduct
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import OfWholeIds
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table

MAX_WRAPPED_CAP = 10**7
"""Past this, the multipliers are too few steps of the modulus to follow their law."""


@dataclass(frozen=True, kw_only=True)
class Cropped(OfWholeIds[Estimate]):
    """With `universe`, IDs are integers below it and take no deletions. With `expected`, any IDs and any amounts do."""

    _states: ClassVar[int]
    cap: int
    universe: int | None = None

    @property
    def is_table(self) -> bool:
        return super().is_table and self.universe is None

    def _check_table(self) -> None:
        self._whole("cap", 1, measures.MOST if self._states == 1 else math.isqrt(measures.MOST))

    def _check(self) -> None:
        if (self.expected is None) == (self.universe is None):
            raise PanprivError(
                "Give either expected (any IDs) or universe (integer IDs below it), and not both. "
                "With pan_private false and neither, it keeps a table of IDs under the seal."
            )
        self._whole("expected" if self.universe is None else "universe", 1, checks.MAX_EXPECTED)
        self._whole("cap", 1, MAX_CAP if self.universe else MAX_WRAPPED_CAP)

    def _layouts(self) -> Sequence[Levels]:
        if self.expected:
            return self._levelled(self.expected, 32 * self._states)
        cells = -(-(self.universe or 0) // self.scope.keys) * self.scope.keys_per_id
        bits = self._states * Counters.bits_a_cell(self.cap)
        if cells > self._most_cells(bits):
            raise PanprivError(
                f"universe={self.universe:,} needs about {cells * bits // 8 + 4096:,} bytes, more than max_bytes. "
                "Raise max_bytes, or use expected in place of universe."
            )
        return [Levels.single(cells)]

    def _product(self, setup: Setup, sides: int) -> Mechanism:
        if self.expected:
            return Product(setup, AngleScoring.cropped(self.cap), sides, self.cap, self.expected)
        return UniverseProduct(setup, sides, self.cap, self.universe or 0)

    def _sizes(self, rows: Table, clamps: bool) -> np.ndarray:
        """Of each ID's total in each stream."""
        return np.asarray(np.minimum(np.abs(rows.totals.astype(float)), self.cap if clamps else np.inf))
