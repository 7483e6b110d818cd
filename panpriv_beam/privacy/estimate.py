"""A value with its error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from panpriv_beam.privacy.guarantee import Guarantee

Z95 = 1.959964


class Fit(NamedTuple):
    """An estimate before its guarantee is attached."""

    value: float
    stderr: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, variance: float, z: float = Z95) -> "Fit":
        stderr = math.sqrt(max(variance, 0.0))
        return cls(float(value), stderr, float(value - z * stderr), float(value + z * stderr))

    def reaching(self, stderr_at: Callable[[float], float]) -> "Fit":
        """Where the error grows with the truth, a low value understates its own error. So the interval goes on up to
        the truth from which this value would lie as far as an interval allows."""
        high = self.high
        for _ in range(3):
            high = max(high, self.value + Z95 * stderr_at(max(high, 0.0)))
        return self._replace(high=float(high))

    def in_steps_of(self, step: float) -> "Fit":
        """The continuity correction: a value that moves in steps can lie a whole one outside a normal interval."""
        return self._replace(low=float(self.low - step / 2), high=float(self.high + step / 2))

    def up_to(self, most: float) -> "Fit":
        """Widened to all that is possible, for when the standard error is no guide."""
        return self._replace(low=min(self.low, 0.0), high=max(self.high, most))

    def times(self, unit: float) -> "Fit":
        return Fit(*(float(number * unit) for number in self))

    def saturated(self) -> "Fit":
        return self._replace(stderr=math.inf, high=math.inf)

    def under(self, guarantee: Guarantee) -> "Estimate":
        return Estimate(*self, guarantee)


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error and 95% interval. It is never clipped, so near zero it may be negative."""

    value: float
    stderr: float
    low: float
    high: float
    guarantee: Guarantee

    @property
    def numbers(self) -> tuple[float, float, float, float, float]:
        """The last five columns of its output row."""
        return self.value, self.stderr, self.low, self.high, self.guarantee.epsilon

    @property
    def saturated(self) -> bool:
        """Whether the truth may lie past the sketch's range. Then `high` is infinite and only `low` is of use."""
        return math.isinf(self.high)

    def __str__(self) -> str:
        if self.saturated:
            return f"at least {self.low:,.0f} (saturated)"
        digits = 0 if self.stderr >= 10 else 1 if self.stderr >= 1 else 3
        value, stderr, low, high = (f"{each:,.{digits}f}" for each in (self.value, self.stderr, self.low, self.high))
        return f"{value} ± {stderr} (95%: {low} to {high})"

    def _repr_html_(self) -> str:
        """For notebooks."""
        summary = f"<summary>epsilon {self.guarantee.epsilon:.4g}</summary>"
        return f"<b>{self}</b><details>{summary}{self.guarantee._repr_html_()}</details>"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """For IPython, also within a dict."""
        printer.text(str(self))
