"""A frequency moment that levels off softly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells import multipliers
from panpriv_beam.cells.levels import Levels
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.mechanisms.occupancy import Occupancy
from panpriv_beam.mechanisms.scoring import AngleScoring
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import Answers, OfWholeIds
from panpriv_beam.statistics._cropped import MAX_WRAPPED_CAP
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table

_STEPS = 2**30  # In which a table counts the most that an ID adds.


@dataclass(frozen=True, kw_only=True)
class SoftCroppedMoment(OfWholeIds[Estimate]):
    """The p-th moment of the IDs' totals, cut off softly: Σ scale^p·(1 − exp(−|a/scale|^p)).

    That is F_p while totals stay well below `scale`. It is the p-stable projection of the paper's Algorithm 1, wrapped.

    Args:
        p: Above 0, and up to 2.
        scale: About where totals stop counting for more. The error grows with it.

    >>> sketch = SoftCroppedMoment(epsilon=1.0, p=1.0, scale=20, expected=1000).sketch()
    >>> sketch.update(["ann", "bo"], amounts=[3, -8])
    """

    type = "soft_cropped_moment"
    p: float
    scale: float

    def _check(self) -> None:
        self._set("p", checks.real("p", self.p, 1e-6, 2))
        self._set("scale", checks.real("scale", self.scale, 0.001, MAX_WRAPPED_CAP))
        self._check_expected()

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        sizes = np.abs(rows.totals[0] / self.scale)
        return {None: -(self.scale**self.p) * np.expm1(-(sizes**self.p)).sum()}

    def _layouts(self) -> Sequence[Levels]:
        return self._levelled(self.sized_for, 32)

    def _build(self, setup: Setup) -> Mechanism:
        unit = self.scale**self.p
        least = -math.expm1(-1 / unit)
        scoring = AngleScoring(multipliers.stable, (self.p, self.scale))
        return Occupancy(setup, scoring, self.sized_for * max(0.5, least), unit, least)

    def _measure(self) -> measures.Measure:
        def f(totals: np.ndarray) -> np.ndarray:
            return np.asarray(np.rint(-_STEPS * np.expm1(-(np.abs(totals[0] / self.scale) ** self.p))))

        return measures.Sum(f, _STEPS, self.scale**self.p / _STEPS)
