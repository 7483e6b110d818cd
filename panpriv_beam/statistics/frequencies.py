"""The total of each listed item."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from panpriv_beam import limits
from panpriv_beam.cells.levels import Levels
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.ids import canonical_text
from panpriv_beam.mechanisms import linear
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.sketches.statistic import Display, OfItems


@dataclass(frozen=True, kw_only=True)
class Frequencies(OfItems):
    """The number of events of each listed item, such as a page. It protects events, not people.

    The "ID" of an update is its item. It uses the count sketch.

    Args:
        items: The public list. Other items are dropped.
        contribution: It protects updates whose absolute amounts sum to this, and clamps each larger amount. The error
            grows in proportion.

    >>> sketch = Frequencies(epsilon=1.0, items=["home", "cart"]).sketch()
    >>> sketch.update(["home"] * 900 + ["cart"] * 100)
    >>> totals = sketch.release()
    >>> max(totals, key=lambda item: totals[item].value)
    'home'
    """

    type = "frequencies"
    display = Display.SIGNED
    items: Sequence[Any]
    contribution: int = 1

    def _check(self) -> None:
        self._set("items", canonical_text(self.items, "items"))
        self._whole("contribution", 1, linear.MAX_CONTRIBUTION)

    @property
    def protected_amount(self) -> int:
        return self.contribution

    @property
    def row_items(self) -> Sequence[str]:
        return self.items

    def _layouts(self) -> Sequence[Levels]:
        names = len(json.dumps(self.items))
        needed = names + len(self.items) * linear.BITS_A_CELL // 8 + 2048
        if needed > self.max_bytes or names > limits.HEADER_BYTES // 2:
            raise PanprivError(f"items need {needed:,} bytes. List fewer, or raise max_bytes.")
        return [Levels.single(len(self.items))]

    def _build(self, setup: Setup) -> Mechanism:
        return linear.Listed(setup, self.contribution, self.items)
