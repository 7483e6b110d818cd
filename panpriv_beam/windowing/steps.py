"""The windows of running totals: each begins where its whole window does, and ends with one step of it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.windows import DAY, Windows

_FIRST_SAMPLED, _SAMPLED = 20_089 * DAY, 800  # From 2025 on, so many whole windows.


@dataclass(frozen=True)
class Steps(Windows):
    """The fields that it inherits are those of the steps. So a pane is a step, and window k ends with step k."""

    whole: Windows = Windows(1, 1)  # noqa: RUF009  It is frozen.

    def bounds(self, window: int) -> tuple[int, int]:
        return super().bounds(self.steps_of(window).start)[0], super().bounds(window)[1]

    def covering(self, pane: int) -> range:
        return range(pane, self.steps_of(pane).stop)

    def number_of(self, start: int, end: int) -> int:
        return self.pane_at(end - 1)

    def holding(self, pane: int) -> range:
        return self.steps_of(pane)[-1:]

    def steps_of(self, number: int) -> range:
        return _steps_with(self, number)

    @functools.cached_property
    def most(self) -> int:
        """Steps in a whole window."""
        first = self.whole.pane_at(_FIRST_SAMPLED)
        count = max(2, min(_SAMPLED, _SAMPLED * 4 * DAY // self.whole.shortest_period))
        edges = np.array([self.whole.bounds(first + at)[0] for at in range(count)])
        steps = self.panes(edges)
        if any(
            self._edge(step * self.period) != edge for step, edge in zip(steps.tolist(), edges.tolist(), strict=True)
        ):
            raise PanprivError("every must divide size, as 1h does 1d and 1d does 1mo. Outside UTC, add align: local.")
        return int(np.diff(steps).max())


@functools.lru_cache(maxsize=2**16)
def _steps_with(steps: Steps, step: int) -> range:
    start, end = steps.whole.bounds(steps.whole.pane_at(Windows.bounds(steps, step)[0]))
    return range(steps.pane_at(start), steps.pane_at(end - 1) + 1)


def windows_from(window: Mapping[str, Any]) -> Windows | None:
    """From the settings of `window`, in a job or in `Aggregate`."""
    size, period, every, timezone = *map(window.get, ("size", "period", "every")), window.get("timezone") or "UTC"
    if window.get("align") not in (None, "epoch", "local"):
        raise PanprivError("align must be local or epoch.")
    if size is None:
        if period or every:
            raise PanprivError(f"{'period' if period else 'every'} needs window.size.")
        return None
    whole = Windows.parse(size, period, timezone, is_local=window.get("align") == "local")
    if every is None:
        return whole
    if whole.size != whole.period:
        raise PanprivError("Running totals need windows that lie end to end. Remove period, or remove every.")
    step = Windows.parse(every, None, timezone, is_local=bool(whole.calendar or whole.offset))
    steps = Steps(step.size, step.period, step.offset, step.calendar, step.timezone, whole)
    if not 1 < steps.most <= limits.STEPS:
        raise PanprivError(f"every must cut size into from 2 to {limits.STEPS:,} steps.")
    return steps
