"""How many IDs have each small total."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panpriv_beam import checks
from panpriv_beam.cells.levels import Levels
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.mechanisms.histogram import Histogram, Totals
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import Answers, Display, OfWholeIds
from panpriv_beam.tables import measures
from panpriv_beam.tables.table import Table


@dataclass(frozen=True, kw_only=True)
class FrequencyHistogram(OfWholeIds[Histogram]):
    """How many IDs have the total 1, 2, and so on. Amounts may be negative if no total ends negative.

    Args:
        up_to: The largest total with a bin of its own. More bins have more error each.
        derived: Whether output rows also give the reach (items "1+", …) and the rarity ratios ("rarity 1", …).

    >>> sketch = FrequencyHistogram(epsilon=1.0, up_to=3, expected=1000).sketch()
    >>> sketch.update(["ann", "bo", "ann"])
    >>> histogram = sketch.release()
    >>> twice, twice_or_more, share_once = histogram[2], histogram.at_least(2), histogram.rarity(1)
    """

    type = "frequency_histogram"
    display = Display.HISTOGRAM
    up_to: int
    derived: bool = False

    def _check(self) -> None:
        self._whole("up_to", 1, 100)
        self._check_expected()
        checks.flag("derived", self.derived)

    @property
    def row_items(self) -> Sequence[str]:
        patterns = ("{}", "{}+", "rarity {}") if self.derived else ("{}",)
        return [pattern.format(total) for pattern in patterns for total in range(1, self.up_to + 1)]

    def estimates(self, released: Histogram) -> Sequence[Estimate]:
        derived = [*map(released.at_least, released), *map(released.rarity, released)] if self.derived else []
        return [*released.values(), *derived]

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        totals, answers = rows.totals[0], dict[str | None, float]()
        for total in range(1, self.up_to + 1):
            count = int(np.count_nonzero(totals == total))
            answers[f"{total}"] = count
            answers[f"{total}+"] = int(np.count_nonzero(totals >= total))
            answers[f"rarity {total}"] = count / max(int(np.count_nonzero(totals > 0)), 1)
        return answers

    def _layouts(self) -> Sequence[Levels]:
        return self._levelled(self.sized_for, 32, spare_bytes=56 * (self.up_to + 1))

    def _build(self, setup: Setup) -> Mechanism:
        return Totals(setup, self.up_to, self.sized_for)

    def _measure(self) -> measures.Measure:
        return measures.ByTotal(self.up_to)
