"""The base class of every statistic."""

from dataclasses import dataclass

from panpriv_beam import checks
from panpriv_beam.errors import PanprivError
from panpriv_beam.sketches.contents import Contents
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.table_sketch import TableSketch


@dataclass(frozen=True, kw_only=True)
class Statistic(Settings):
    """Settings that make sketches."""

    def sketch(self) -> Sketch:
        """A new, empty one."""
        return TableSketch.newborn(self) if self.is_table else Sketch.newborn(self)

    def sketch_of(self, contents: Contents) -> Sketch:
        """Of the kind that was saved, which is not always the kind that these settings give today."""
        kind = TableSketch if contents.table else Sketch
        return kind(**vars(contents))


@dataclass(frozen=True, kw_only=True)
class OfWholeIds(Statistic):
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
