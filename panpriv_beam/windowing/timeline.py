"""A plan's windows, with the start, the end and the lateness that go with them.

A window is released in steps: a running total in several, and a plain window in one. Steps are numbered in the order of
their ends, and a window has the number of its last step. State is kept for each window, and a row is of one step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.steps import Steps, windows_from
from panpriv_beam.windowing.windows import Windows, duration, instant, zone

BUCKETS = 8
"""In a stream on Beam, windows take turns in so many timer buckets. Each closes its own in order."""


@dataclass(frozen=True)
class Timeline:
    windows: Windows | None = None
    """None is the global window, which has the number 0."""
    start: int | None = None
    end: int | None = None
    lateness: int = 0

    def __post_init__(self) -> None:
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise PanprivError("start must be before end.")

    @classmethod
    def parse(cls, window: Mapping[str, Any]) -> "Timeline":
        """From the settings of `window`, in a job or in `Aggregate`."""
        timezone = window.get("timezone") or "UTC"
        zone(timezone)
        start, end = (
            None if window.get(edge) is None else instant(edge, window[edge], timezone) for edge in ("start", "end")
        )
        return cls(windows_from(window), start, end, duration("allowed_lateness", window.get("allowed_lateness") or 0))

    @property
    def has_running_totals(self) -> bool:
        return isinstance(self.windows, Steps)

    @property
    def whole_windows(self) -> Windows | None:
        """The same windows, each in one step."""
        return self.windows.whole if isinstance(self.windows, Steps) else self.windows

    def steps_of(self, number: int) -> range:
        """All the steps of the window that has this number, or this step."""
        return self.windows.steps_of(number) if self.windows else range(1)

    def window_of(self, step: int) -> int:
        return self.steps_of(step)[-1]

    def bounds(self, step: int) -> tuple[int | None, int | None]:
        """From its window's start to its own end."""
        return self.windows.bounds(step) if self.windows else (self.start, self.end)

    def deadline(self, step: int) -> int:
        """The last millisecond at which a step still takes events."""
        assert self.windows
        return self.windows.bounds(step)[1] + self.lateness - 1000

    @property
    def listed_steps(self) -> range | None:
        """Those that are reported whatever the data, if the settings say."""
        if self.windows is None:
            return range(1)
        if self.start is None or self.end is None:
            return None
        met = self.windows.between(self.start, self.end)
        return range(self.steps_of(met.start).start, met.stop) if met else met

    @property
    def listed_windows(self) -> list[int]:
        return sorted(set(map(self.window_of, self.listed_steps or ())))

    @property
    def windows_per_event(self) -> int:
        return self.windows.overlap if self.windows else 1

    @property
    def open_in_a_stream(self) -> int:
        """How many windows hold state at one moment, if the watermark is less than one period behind."""
        whole = self.whole_windows
        return whole.overlap + -(-self.lateness // whole.shortest_period) + 1 if whole else 1
