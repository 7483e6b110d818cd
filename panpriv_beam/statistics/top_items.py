"""The heaviest items of any text, with no list."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from panpriv_beam.cells.levels import Levels
from panpriv_beam.mechanisms import discovery, linear
from panpriv_beam.mechanisms.base import Mechanism, Setup
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.statistic import OfItems

_MOST_BUCKETS = 1024  # At the default max_bytes. A larger one allows more in proportion.
_AUDITED_BUCKETS = 8
_DEFAULT_BYTES = 2**24


@dataclass(frozen=True, init=False)
class TopItems(OfItems):
    """The heaviest items and their totals, with no list of items. It protects events, not people.

    The "ID" of an update is its item. `release()` gives a dict from each item found to its total, largest first.

    Args:
        max_length: A longer item is counted under so many bytes of its start, and shown with "…". Noise grows with it.
        contribution: It protects updates whose absolute amounts sum to this. The error grows in proportion.

    >>> sketch = TopItems(epsilon=1.0, max_length=8).sketch()
    >>> sketch.update(["home"] * 9000 + ["shopping cart"] * 4000 + ["help"] * 3)
    >>> list(sketch.release())
    ['home', 'shopping…']
    """

    type = "top_items"
    max_length: int = 32
    contribution: int = 1
    max_bytes: int = _DEFAULT_BYTES

    def __init__(self, epsilon: float, max_length: int = 32, contribution: int = 1, **settings: Any) -> None:
        self._set("max_length", max_length)
        self._set("contribution", contribution)
        settings.setdefault("max_bytes", _DEFAULT_BYTES)
        super().__init__(epsilon=epsilon, **settings)

    def _check(self) -> None:
        self._whole("max_length", 1, 256)
        self._whole("contribution", 1, 10**6)

    @property
    def protected_amount(self) -> int:
        return self.contribution

    @property
    def caveat(self) -> str:
        return "It protects events, not people: one person's many events can make their own text appear."

    def rows(self, released: dict[str, Estimate]) -> list[tuple[str | None, Estimate]]:
        return list(released.items())

    def for_audit(self) -> Self:
        design = dataclasses.replace(self.design, levels=Levels.single(min(self.design.levels.size, _AUDITED_BUCKETS)))
        return self.scoped(self.scope, design)

    def _layouts(self) -> Sequence[Levels]:
        fitting = self._most_cells(linear.BITS_A_CELL * discovery.cells_a_bucket(self.max_length), least=1)
        return [Levels.single(min(fitting, _MOST_BUCKETS * max(self.max_bytes // _DEFAULT_BYTES, 1)))]

    def _build(self, setup: Setup) -> Mechanism:
        return discovery.Discovery(setup, self.contribution, self.max_length)
