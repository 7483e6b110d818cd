"""One budget: what an ID may lose to all the windows that end within any stretch of time."""

import calendar
import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from panpriv_beam import checks
from panpriv_beam.errors import PanprivError, about, suggestion
from panpriv_beam.publishing.ledger import Release
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.registry import named_statistics
from panpriv_beam.windowing import windows
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import DAY, EARLIEST, EPOCH, LATEST, Windows

_SETTINGS = ("epsilon", "delta", "per", "reserved")
_FIRST_SAMPLED, _SAMPLED_DAYS = 18_262 * DAY, 4500  # From 2020 on, which takes in leap years and clock changes.


@dataclass(frozen=True)
class Budget:
    epsilon: float
    delta: float = 0.0
    per: str | None = None
    """With none, the stretch is all time."""
    timezone: str = "UTC"
    shares: Mapping[str, float] = field(default_factory=dict)
    """Of the statistics whose noise it sets."""
    reserved: float = 0.0
    """Of epsilon, for corrections, history, merges and `panpriv init`. The statistics share the rest."""

    def __str__(self) -> str:
        delta = f" and delta {self.delta:g}" if self.delta else ""
        return f"epsilon {self.epsilon:g}{delta} " + (f"in any {self.per}" if self.per else "over all windows")

    def counts(self, release: Release) -> bool:
        """A statistic that protects events is counted only if it takes a share."""
        return release.guarantee.numbers_protect_ids or release.statistic in self.shares

    def remedy_for(self, cost: float) -> str:
        """What would pay for a stretch that costs this much, and leave each window's noise as it is."""
        if not math.isfinite(cost):
            return "Finding keys has used up its delta, so no larger epsilon pays for it."
        unit = 10.0 ** (math.floor(math.log10(cost - self.epsilon)) - 1)
        more = math.ceil((cost - self.epsilon) / unit) * unit
        return (
            f"With the same noise as now, it needs epsilon: {self.epsilon + more:.9g} and reserved: "
            f"{self.reserved + more:.9g}, if such a budget is approved."
        )

    def ends_of_stretches(self, starts: np.ndarray) -> np.ndarray:
        """A stretch holds its start and not its end."""
        if self.per is None:
            return np.full(starts.size, 2 * LATEST)
        length = Windows.parse(self.per)
        if length.calendar == "month":
            return np.array([_months_on(start, length.size, self.timezone) for start in starts.tolist()], np.int64)
        return starts + (length.size * 7 * DAY if length.calendar else length.size)

    def releases_of(self, timeline: Timeline) -> int:
        """The most windows that end in one stretch. A window's running totals are one release."""
        whole = timeline.whole_windows
        if whole is None:
            return 1
        if self.per is None:
            if timeline.start is None or timeline.end is None:
                raise PanprivError(
                    "budget needs per, such as 365d. Or give window.start and window.end, to cover those."
                )
            return len(whole.between(timeline.start, timeline.end))
        starts = _FIRST_SAMPLED + DAY * np.arange(_SAMPLED_DAYS)
        longest = int((self.ends_of_stretches(starts) - starts).max())
        if whole.calendar is None:
            return -(-longest // whole.period)
        if whole.calendar == "clock":
            return -(-(longest + DAY // 24) // whole.period)
        sampled = whole.between(_FIRST_SAMPLED, min(int(starts[-1]) + longest, LATEST))
        ends = np.array([whole.bounds(window)[1] for window in sampled])
        return int((np.searchsorted(ends, self.ends_of_stretches(ends)) - np.arange(ends.size)).max())


def with_budget(statistics: Any, settings: Any, timezone: str) -> tuple[dict[str, Statistic], Budget | None]:
    """Checks both. A statistic that takes a share has a stand-in for its epsilon until `allotted` gives it its own."""
    by_name = dict(statistics) if isinstance(statistics, Mapping) else {}
    if settings is None:
        if sharing := [name for name, each in by_name.items() if isinstance(each, Mapping) and "share" in each]:
            raise PanprivError(
                f"statistics.{sharing[0]}: share is a part of the job's budget. Add budget, or give epsilon."
            )
        return named_statistics(statistics), None
    with about("budget"):
        epsilon, delta, per = _checked(settings)
        reserved = checks.real("reserved", settings.get("reserved") or 0, 0, epsilon * 0.999)
    shares = {}
    for name, each in by_name.items():
        if isinstance(each, Mapping) and "epsilon" not in each:
            with about(f"statistics.{name}"):
                shares[name] = checks.real("share", each.get("share", 1), 1e-6, 1e6)
                if "delta" in each:
                    raise PanprivError("The budget has the delta. Remove it here.")
            by_name[name] = {key: each[key] for key in each if key != "share"} | {"epsilon": 1, "delta": delta}
    named = named_statistics(by_name or statistics)
    if own := [name for name, each in named.items() if name not in shares and not each.protected_amount]:
        raise PanprivError(
            f"statistics.{own[0]}: The budget sets each statistic's epsilon. Give its settings with no epsilon, "
            "and with a share if it needs more or less than the others."
        )
    return named, Budget(epsilon, delta, per, timezone, shares, reserved)


def _checked(settings: Any) -> tuple[float, float, str | None]:
    if not isinstance(settings, Mapping) or "epsilon" not in settings:
        raise PanprivError("It needs epsilon, as in {epsilon: 1, delta: 1e-6, per: 365d}.")
    if unknown := [name for name in settings if name not in _SETTINGS]:
        raise PanprivError(f"{unknown[0]!r} is not a setting. {suggestion(str(unknown[0]), _SETTINGS)}")
    delta, per = settings.get("delta") or 0.0, settings.get("per")
    if per is not None:
        per = f"{per.total_seconds():.0f}s" if isinstance(per, dt.timedelta) else str(per)
        try:
            Windows.parse(per)
        except PanprivError:
            raise PanprivError(f"per must be a length of time such as 30d, 52w, 365d or 12mo, not {per!r}.") from None
    return (
        checks.real("epsilon", settings["epsilon"], 0.001, 1e9),
        delta and checks.real("delta", delta, 1e-20, 0.1),
        per,
    )


def _months_on(moment: int, months: int, timezone: str) -> int:
    local = (EPOCH + dt.timedelta(microseconds=max(moment, EARLIEST))).astimezone(windows.zone(timezone))
    year, month = divmod(local.year * 12 + local.month - 1 + months, 12)
    return windows.micros(local.replace(year, month + 1, min(local.day, calendar.monthrange(year, month + 1)[1])))
