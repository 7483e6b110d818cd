"""The base class of every statistic."""

import abc
import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic

import numpy as np
import pyarrow as pa

from panpriv_beam import checks
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Answer, Sketch
from panpriv_beam.tables.measures import MOST
from panpriv_beam.tables.table import Table

Answers = Mapping[str | None, float]
"""By the `item` of each row."""

_COMMON_ARGUMENTS = {
    "epsilon": "What one ID can lose in one window, over all keys. Halving it at least doubles the noise.",
    "expected": "A rough number of IDs, where the error is least; or one for each key. It sizes the state.",
    "pan_private": "Whether the state holds noise. With False and no `expected`, it is an exact table.",
    "delta": "For a table: the small chance that epsilon fails. It allows found keys, and Gaussian noise.",
    "neighbors": '"add_remove" hides an ID\'s events. "replace" hides moving them to another ID, with more noise.',
    "salt": "Selects the public hash of IDs. Sketches merge only if it is equal.",
    "max_bytes": "The most that one saved sketch takes. A smaller one samples IDs, which adds error.",
}


class Display(enum.Enum):
    """How a statistic's rows are shown, in a terminal and in a report."""

    COUNTS = enum.auto()
    """Never truly negative. One whose interval holds zero is shown as about zero."""
    SIGNED = enum.auto()
    """Totals that may be negative."""
    HISTOGRAM = enum.auto()
    """Counts by bin, in their own order."""
    SUMMARY = enum.auto()
    """Items in different units, in their own order, each shown as it is. They are of each ID's total."""
    EVENTS = enum.auto()
    """Likewise, but of single events."""

    @property
    def subject(self) -> str | None:
        """If its items are in different units: what they are of."""
        return {Display.SUMMARY: "of each ID's total", Display.EVENTS: "of single events"}.get(self)


@dataclass(frozen=True, kw_only=True)
class Statistic(Settings, Generic[Answer]):
    """The base of every statistic: immutable settings, which make sketches and describe themselves to the commands.

    A subclass with a `type` of its own can be named in a job once its module has been imported.
    """

    display: ClassVar[Display] = Display.COUNTS
    against_clamping: ClassVar[str] = "Raise cap"
    """What to change when much of the error is clamping."""

    def __init_subclass__(cls) -> None:
        """So that `help` explains the arguments that it inherits, before its own."""
        inherited = [name for name in _COMMON_ARGUMENTS if name in cls.__dataclass_fields__]
        lines = "".join(f"        {name}: {_COMMON_ARGUMENTS[name]}\n" for name in inherited)
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("    Args:\n", "    Args:\n" + lines, 1)

    @abc.abstractmethod
    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        """The true answers for one key and window. They are not private, and only `evaluate` asks for them.

        Args:
            rows: Each ID's exact totals, one for each stream.
            items: Those of the published rows. An item that has no answer is left out of the result.
            clamps: Whether the statistic's cap or bounds apply.
        """

    def advice_on_clamping(self, tables: Sequence[Table]) -> str:
        """From the exact table of each window."""
        low, high = np.quantile(np.concatenate([each.totals.ravel() for each in tables]), [0.001, 0.999])
        setting = self.against_clamping
        if max(-low, high) > MOST // 2:
            setting = f"Give the amounts in a larger unit, so that totals stay within {MOST // 2:,}"
        return f"{setting}: all but one total in 500 lie from {low:,.0f} to {high:,.0f}."

    @property
    def main_item(self) -> str | None:
        """If its items are in different units: the one whose error stands for all."""
        return None

    def sketch(self) -> Sketch[Answer]:
        """A new, empty one."""
        return Sketch.newborn(self)


@dataclass(frozen=True, kw_only=True)
class OfWholeIds(Statistic[Answer]):
    """With no noise in its state and nothing to size cells by, it keeps a table of IDs."""

    expected: int | None = None

    @property
    def is_table(self) -> bool:
        return not self.pan_private and self.expected is None

    @property
    def sized_for(self) -> int:
        return self.expected or 0

    def _check_expected(self) -> None:
        if self.expected is None and self.pan_private:
            raise PanprivError(
                f"{self.type} needs the setting expected, to size a state with noise. "
                "With pan_private false it keeps a table of IDs under the seal, and needs none."
            )
        if self.expected is not None:
            self._whole("expected", 1, checks.MAX_EXPECTED)


@dataclass(frozen=True, kw_only=True)
class OfItems(Statistic[dict[str, Estimate]]):
    """The "ID" of an update is its item. What is protected is an amount of `contribution`."""

    def exact(self, rows: Table, items: Sequence[str | None], clamps: bool) -> Answers:
        ids = hashing.salted(hashing.fingerprints(pa.array(items, pa.string())), self.salt, hashing.CELL)
        return {
            item: rows.totals[0][rows.ids == each].sum(dtype=np.float64) for item, each in zip(items, ids, strict=True)
        }
