"""How many IDs have a large total."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells.counters import MAX_CAP, Counters
from panpriv_beam.cells.levels import Levels
from panpriv_beam.errors import PanprivError
from panpriv_beam.mechanisms import linear
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.mechanisms.bracket import Bracket
from panpriv_beam.mechanisms.slope import Slope
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import Answers, OfWholeIds
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table

_MAX_TOTAL = 2**62


@dataclass(frozen=True, kw_only=True)
class HeavyHitterCount(OfWholeIds[Estimate]):
    """How many IDs have a total that reaches a threshold.

    By the paper's algorithm (section 4.2), IDs between half the threshold and the threshold count partly. A table of
    IDs counts exactly those at or above it.

    Args:
        threshold: The total that an ID must reach.
        k: In place of that, with `total`: the threshold is total/k, the paper's F₁/k.
        total: The sum of all amounts, or a range (low, high) if that is not known (section 5.2).
        contribution: Protects only this much of an amount, not a whole ID. The count sketch is then near exact.
        bracket: Widens the interval to cover the number at or above the threshold, however totals are spread.

    >>> sketch = HeavyHitterCount(epsilon=1.0, k=10, total=10_000, contribution=1).sketch()
    >>> sketch.update(["home"] * 6000 + list(range(4000)))
    >>> round(sketch.release().value)
    1
    """

    type = "heavy_hitter_count"
    k: int | None = None
    total: int | tuple[int, int] | None = None
    threshold: int | None = None
    contribution: int | None = None
    bracket: bool = False

    def _check_table(self) -> None:
        self._whole(self._check_given(["threshold"])[-1], 1, _MAX_TOTAL)

    def _check_given(self, with_threshold: list[str]) -> list[str]:
        """Gives the names of the settings that define the threshold."""
        checks.flag("bracket", self.bracket)
        given = [name for name in ("k", "total", "threshold", "expected") if getattr(self, name) is not None]
        if given not in (["k", "total"], with_threshold):
            raise PanprivError(
                "Give either k with total, or threshold with expected. With pan_private false, threshold needs none."
            )
        self._whole(given[0], 1, _MAX_TOTAL if self.threshold is not None else 10**9)
        return given

    def _check(self) -> None:
        given, most = self._check_given(["threshold", "expected"]), MAX_CAP >> self._bracket_rungs
        if isinstance(self.total, list | tuple):
            if len(self.total) != 2:
                raise PanprivError("total must be one number, or a range of two: [low, high].")
            low = checks.whole("The low end of total", self.total[0], 1, _MAX_TOTAL)
            self._set("total", (low, checks.whole("The high end of total", self.total[1], low, _MAX_TOTAL)))
        else:
            self._whole(given[1], 1, _MAX_TOTAL if self.k else checks.MAX_EXPECTED)
        if self.contribution is not None:
            self._whole("contribution", 1, linear.MAX_CONTRIBUTION)
        elif isinstance(self.total, tuple) and self.neighbors != "replace":
            raise PanprivError(
                "A range for total keeps the exact total in the state, so it needs neighbors='replace'. "
                "Set that, declare one total, or use contribution."
            )
        elif not 2 <= self._threshold_at(0) <= self._threshold_at(_MAX_TOTAL) <= most:
            raise PanprivError(
                f"The threshold (total/k) must be from 2 to {most:,}. For a threshold of 1, use DistinctCount."
            )

    @property
    def is_table(self) -> bool:
        needs_cells = (
            self.contribution is not None or self.neighbors == "replace" or isinstance(self.total, list | tuple)
        )
        return super().is_table and not (needs_cells or self.scope.keeps_cells)

    def with_cells(self) -> Self:
        cells = self.scoped(dataclasses.replace(self.scope, keeps_cells=True))
        try:
            cells._check()
            cells._layouts()
        except PanprivError:
            return self
        return cells

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        totals = rows.totals[0]
        return {None: int(np.count_nonzero(totals >= self._threshold_at(int(totals.sum(dtype=np.float64)))))}

    def _measure(self) -> measures.Measure:
        return measures.Sum(lambda totals: totals[0] >= self._threshold_at(0), 1)

    @property
    def protected_amount(self) -> int | None:
        return self.contribution

    @property
    def caveat(self) -> str | None:
        if self.contribution or self.is_table:
            return None
        if self.bracket:
            return "The interval brackets the number of IDs at or above the threshold; the value is only its middle."
        lowest = "a quarter of" if isinstance(self.total, tuple) else "half"
        return (
            f"This is not the number of IDs at or above the threshold: IDs from {lowest} the threshold on count "
            "partly, so it can be far higher. For an interval on that number, set bracket."
        )

    @property
    def _bracket_rungs(self) -> int:
        """The lower bound needs a rung at or above the threshold, and one at twice that."""
        if not self.bracket:
            return 0
        return 2 if isinstance(self.total, tuple) else 1

    def _threshold_at(self, total: int) -> int:
        """For a stream with this total, which matters only within a declared range."""
        if isinstance(self.total, tuple):
            return -(-min(max(total, self.total[0]), self.total[1]) // (self.k or 1))
        return self.threshold or -(-(self.total or 0) // (self.k or 1))

    def _caps(self) -> list[int]:
        caps = [self._threshold_at(0) // 2, self._threshold_at(0)]
        while 2 * caps[-1] <= self._threshold_at(_MAX_TOTAL):
            caps.append(2 * caps[-1])
        return caps + [caps[-1] << rung for rung in range(1, self._bracket_rungs + 1)]

    def _layouts(self) -> Sequence[Levels]:
        if self.contribution:
            wanted = 256 * self.k if self.k else 4 * (self.expected or 0)
            return [Levels.single(min(max(wanted, 1024), self._most_cells(linear.BITS_A_CELL)))]
        caps = self._caps()
        bits, spare = sum(map(Counters.bits_a_cell, caps)), 128 * len(caps)
        if self.expected and self.bracket:
            # Where max_bytes is tight, up to two IDs a bucket cost a bracket less than leaving IDs out would.
            most, ids = self._most_cells(bits, spare), self.scope.share_of(self.expected)
            return [Levels.around(max(16, ids // 2, min(2 * ids, most * 3 // 4)), most)]
        if self.expected:
            return self._levelled(self.expected, bits, spare, eighths=[16])
        # The paper's h = (2 + √2)·c·k, where the lower cap is at least total/(c·k): c is 2, or 4 on a ladder.
        buckets = max(16, self.scope.share_of((14 if isinstance(self.total, tuple) else 7) * (self.k or 0)))
        if buckets > self._most_cells(bits, spare):
            raise PanprivError(f"k={self.k:,} needs about {buckets * bits // 8 + 8192:,} bytes. Raise max_bytes.")
        return [Levels.single(buckets)]

    def _build(self, setup: Setup) -> Mechanism:
        typical = self.k / 2 if self.k else (self.expected or 0) / 10
        mechanism: Mechanism
        if self.contribution:
            mechanism = linear.HeavyBuckets(setup, self.contribution, self._threshold_at, typical)
        else:
            kind = Bracket if self.bracket else Slope
            mechanism = kind(setup, self._caps(), typical, self.k if isinstance(self.total, tuple) else None)
        mechanism.largest = self.k or self.expected or 0
        return mechanism
