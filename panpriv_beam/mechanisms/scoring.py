"""The ways of filling and reading a state whose cells are each "empty" or "full"."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam.cells import multipliers, wrapped
from panpriv_beam.cells.counters import Counters
from panpriv_beam.cells.exact_counters import ExactCounters
from panpriv_beam.cells.state import Reading
from panpriv_beam.cells.wrapped import Wrapped
from panpriv_beam.mechanisms.base import Design


@dataclass(frozen=True)
class CounterScoring:
    """Cropped counters. An ID counts for min(total, cap)/cap."""

    cap: int = 1
    deletions = False

    def law(self, design: Design, epsilon: float | None) -> Any:
        if design.exact_counters and self.cap > 1:
            return ExactCounters(design.levels.size, self.cap)
        return Counters.private(design.levels.size, self.cap, epsilon)

    def values(
        self, law: Counters | ExactCounters, amounts: np.ndarray | None, count: int, _: Any = None
    ) -> np.ndarray | None:
        if self.cap == 1:
            return None
        return np.ones(count, np.int64) if amounts is None else law.reduced(amounts)

    def score(self, law: Counters | ExactCounters, cells: np.ndarray) -> np.ndarray:
        return law.unseen(cells)

    def reading(self, law: Counters | ExactCounters) -> Reading:
        return law.reading


@dataclass(frozen=True)
class AngleScoring:
    """The wrapped sketch. An ID counts for 1 − φ(total), with φ the multipliers' characteristic function."""

    draw: Callable[..., np.ndarray] = multipliers.uniform
    arguments: tuple[float, ...] = ()
    deletions = True

    @classmethod
    def cropped(cls, cap: int) -> "AngleScoring":
        return cls() if cap == 1 else cls(multipliers.fejer, (cap,))

    def law(self, design: Design, epsilon: float | None) -> Any:
        return Wrapped.private(design.levels.size, design.arc, epsilon)

    def values(self, law: Wrapped, amounts: np.ndarray | None, count: int, hashes: Any) -> np.ndarray | None:
        return wrapped.shifts(amounts, self.draw(hashes(), *self.arguments))

    def score(self, law: Wrapped, cells: np.ndarray) -> np.ndarray:
        return law.on_arc(cells) if self.draw is multipliers.uniform else law.cosine(cells)

    def reading(self, law: Wrapped) -> Reading:
        return law.arc_reading if self.draw is multipliers.uniform else law.cosine_reading
