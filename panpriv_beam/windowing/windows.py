"""Window arithmetic on whole columns of times. Times are microseconds since the epoch."""

import datetime as dt
import functools
import math
import numbers
import re
import zoneinfo
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from panpriv_beam import limits
from panpriv_beam.clock import HOST
from panpriv_beam.errors import PanprivError, suggestion

SECOND = 10**6
DAY = 86_400 * SECOND
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
EARLIEST, LATEST = -2_208_988_800 * SECOND, 7_258_118_400 * SECOND
"""Event times lie between the years 1900 and 2200."""

_MICROS = {
    "millisecond": 1000,
    "second": SECOND,
    "minute": 60 * SECOND,
    "hour": 3600 * SECOND,
    "day": DAY,
    "week": 7 * DAY,
}
_SHORT = {"ms": "millisecond", "s": "second", "sec": "second", "m": "minute", "min": "minute", "h": "hour"}
_SHORT |= {"d": "day", "w": "week", "mo": "month", "y": "year", "yr": "year"}
_FIRST_MONDAY = dt.date(1969, 12, 29)


def micros(moment: dt.datetime) -> int:
    return (moment - EPOCH) // dt.timedelta(microseconds=1)


def now() -> int:
    return HOST.now()


@functools.lru_cache(maxsize=1024)
def iso(moment: int) -> str:
    return (EPOCH + dt.timedelta(microseconds=moment)).isoformat().replace("+00:00", "Z")


def zone(name: str) -> dt.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        hint = suggestion(name, zoneinfo.available_timezones(), otherwise="Use a name such as Europe/Berlin.")
        raise PanprivError(f"timezone {name!r} is not known. {hint}") from None


def instant(setting: str, value: Any, timezone: str = "UTC") -> int:
    """From ISO 8601 text, a date, a datetime, a Beam Timestamp or seconds since the epoch."""
    try:
        if isinstance(value, numbers.Real):
            result = round(float(value) * SECOND)
        elif hasattr(value, "micros"):
            result = int(value.micros)
        else:
            moment = value if isinstance(value, dt.datetime) else dt.datetime.fromisoformat(str(value))
            result = micros(moment if moment.tzinfo else moment.replace(tzinfo=zone(timezone)))
    except (ValueError, OverflowError):
        result = LATEST
    if not EARLIEST <= result < LATEST:
        raise PanprivError(f"{setting} must be a time between 1900 and 2200, such as 2024-03-01T00:00:00Z.")
    return result


def duration(setting: str, value: Any) -> int:
    """From text such as 90s or 2h, a timedelta, a Beam Duration or seconds."""
    count, unit = _span(setting, value)
    if unit == "month":
        raise PanprivError(f"{setting} cannot be in months or years. Give it in days.")
    result = count * _MICROS[unit]
    if result % 1000 or result > LATEST:
        raise PanprivError(f"{setting} must be a whole number of milliseconds, and under 200 years.")
    return int(result)


def _span(setting: str, value: Any) -> tuple[Fraction, str]:
    if isinstance(value, dt.timedelta):
        value = value.total_seconds()
    elif hasattr(value, "micros"):
        value = value.micros / SECOND
    match = re.fullmatch(r"(\d{1,15}(?:\.\d{1,9})?)?\s*([A-Za-z]*)", str(value).strip())
    if match and match[0] and match[2] != "M":  # To some people M is a month, to others a minute.
        word = match[2].lower() or "s"
        unit = _SHORT.get(word, word.removesuffix("s"))
        if unit in (*_MICROS, "month", "year") and (match[1] or len(word) > 2):
            count = Fraction(match[1] or 1)
            return (12 * count, "month") if unit == "year" else (count, unit)
    raise PanprivError(f"{setting} must be a length of time such as 30s, 5m, 1h, 7d, 1w, 1mo or 1y, not {value!r}.")


@dataclass(frozen=True)
class Windows:
    """Window k runs from tick k·period to tick k·period + size. A tick is a microsecond or a calendar unit.

    A pane is a stretch of time that no window's edge cuts.
    """

    size: int
    period: int
    offset: int = 0
    calendar: str | None = None
    timezone: str = "UTC"

    def __post_init__(self) -> None:
        if self.size <= 0 or self.period <= 0:
            raise PanprivError("A window's size and period must be more than zero.")
        if self.overlap > limits.WINDOWS_PER_EVENT:
            raise PanprivError(f"Each event would be in more than {limits.WINDOWS_PER_EVENT:,} windows. Raise period.")

    @classmethod
    def parse(cls, size: Any, period: Any = None, timezone: str = "UTC", is_local: bool = False) -> "Windows":
        """Weeks and months follow the calendar, and so do whole days outside UTC. The rest align to the epoch, or if
        `is_local`, to the zone's clock."""
        zone(timezone)
        period = size if period is None else period
        spans = [_span("size", size), _span("period", period)]
        units = {unit for _, unit in spans}
        if units == {"week", "day"}:
            spans, units = [(count * (7 if unit == "week" else 1), "day") for count, unit in spans], {"day"}
        whole = all(count.denominator == 1 and count <= 1000 for count, _ in spans)
        if whole and (units in ({"week"}, {"month"}) or (units == {"day"} and timezone != "UTC")):
            return cls(int(spans[0][0]), int(spans[1][0]), 0, units.pop(), timezone)
        if "month" in units:
            raise PanprivError("For months, give size and period both as whole months, such as 3mo and 1mo.")
        plain = cls(duration("size", size), duration("period", period))
        return plain.on_clock_of(timezone) if is_local else plain

    def on_clock_of(self, timezone: str) -> "Windows":
        """Where no clock change moves an edge, windows keep their length. Otherwise a tick is one of the wall clock."""
        days = (EPOCH.replace(year=2025, tzinfo=zone(timezone)) + dt.timedelta(days=day) for day in range(0, 730, 14))
        offsets = {-(day.utcoffset() or dt.timedelta()) // dt.timedelta(microseconds=1) for day in days}
        if self.calendar or offsets == {0}:
            return self
        if DAY % self.period and self.period % DAY:
            raise PanprivError("To follow the local clock, a window's period must divide a day, as 15m or 6h does.")
        if len({offset % self.period for offset in offsets}) == 1:
            return Windows(self.size, self.period, min(offsets) % self.period)
        return Windows(self.size, self.period, 0, "clock", timezone)

    @property
    def overlap(self) -> int:
        """The most windows that one event is in."""
        return -(-self.size // self.period)

    @property
    def shortest_period(self) -> int:
        """In microseconds. A clock change can take an hour from a day."""
        if not self.calendar:
            return self.period
        if self.calendar == "clock":
            return max(self.period - _MICROS["hour"], self.period // 4)
        return self.period * {"day": 1, "week": 7, "month": 28}[self.calendar] * DAY - _MICROS["hour"]

    def in_words(self, ticks: int) -> str:
        """Of its size or its period."""
        count, unit = ticks / SECOND, "second"
        if self.calendar and self.calendar != "clock":
            count, unit = ticks, self.calendar
        else:
            for name in ("minute", "hour", "day"):
                if ticks % _MICROS[name] == 0:
                    count, unit = ticks // _MICROS[name], name
        return f"one {unit}" if count == 1 else f"{count:g} {unit}s"

    def bounds(self, window: int) -> tuple[int, int]:
        return self._edge(window * self.period), self._edge(window * self.period + self.size)

    def bounds_of(self, windows: range) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the ends of many whole windows."""
        if self.calendar:
            starts, ends = np.array([self.bounds(each) for each in windows], np.int64).reshape(-1, 2).T.copy()
            return starts, ends
        starts = np.arange(windows.start, windows.stop, dtype=np.int64) * self.period + self.offset
        return starts, starts + self.size

    def panes(self, times: np.ndarray) -> np.ndarray:
        width = math.gcd(self.size, self.period)
        if not self.calendar:
            return (times - self.offset) // width
        if self.calendar == "clock":
            reach = DAY // width + 1
            panes = np.unique(np.unique(times // width // reach)[:, None] * reach + np.arange(-reach, 2 * reach + 1))
            edges = [self._edge(pane * width) for pane in panes.tolist()]
            return np.asarray(panes[np.searchsorted(edges, times, side="right") - 1])
        rough = {"day": DAY, "week": 7 * DAY, "month": 2_629_746 * SECOND}[self.calendar]
        first, last = int(times.min()) // rough - 2, int(times.max()) // rough + 3
        edges = [self._edge(tick) for tick in range(first, last)]
        return (np.searchsorted(edges, times, side="right") - 1 + first) // width

    def covering(self, pane: int) -> range:
        tick = pane * math.gcd(self.size, self.period)
        return range((tick - self.size) // self.period + 1, tick // self.period + 1)

    def first_alike(self, pane: int) -> int:
        """The first of the panes that lie in the same windows as this one. A period has one such run, or two."""
        width = math.gcd(self.size, self.period)
        into_period, end = pane * width % self.period, self.size % self.period
        return pane - (into_period - (end if into_period >= end else 0)) // width

    def panes_in(self, window: int) -> Sequence[int]:
        """In order, and each as `first_alike` gives it."""
        width, start = math.gcd(self.size, self.period), window * self.period
        if width == self.period:
            return range(window, window + self.overlap)
        periods, end = range(start, start + self.size, self.period), self.size % self.period
        return [tick // width for first in periods for tick in (first, first + end) if tick < start + self.size]

    def between(self, start: int, end: int) -> range:
        """The windows that overlap [start, end)."""
        first, last = self.panes(np.array([start, end - 1])).tolist()
        return range(self.covering(first).start, self.covering(last).stop)

    def pane_at(self, moment: int) -> int:
        return int(self.panes(np.array([moment]))[0])

    def number_of(self, start: int, end: int) -> int:
        """Of the window with these bounds."""
        return self.covering(self.pane_at(start))[-1]

    def holding(self, pane: int) -> range:
        """The windows whose states take a pane's events."""
        return self.covering(pane)

    def steps_of(self, number: int) -> range:
        """A plain window has one step, with the same number."""
        return range(number, number + 1)

    def _edge(self, tick: int) -> int:
        if self.calendar == "clock":
            return _by_the_clock(tick, self.timezone)
        return _midnight(self.calendar, tick, self.timezone) if self.calendar else tick + self.offset


@functools.lru_cache(maxsize=2**17)
def _midnight(unit: str, tick: int, timezone: str) -> int:
    if unit == "month":
        date = dt.date(1970 + tick // 12, tick % 12 + 1, 1)
    else:
        date = _FIRST_MONDAY + dt.timedelta(weeks=tick) if unit == "week" else EPOCH.date() + dt.timedelta(days=tick)
    return micros(dt.datetime.combine(date, dt.time(), zone(timezone)))


@functools.lru_cache(maxsize=2**17)
def _by_the_clock(tick: int, timezone: str) -> int:
    """The first moment at which the wall clock shows this time, or has jumped past it."""
    wall = (EPOCH + dt.timedelta(microseconds=tick)).replace(tzinfo=zone(timezone))
    late, early = micros(wall), micros(wall.replace(fold=1))
    while late - early > SECOND:  # The clock skips this time, somewhere between the two.
        middle = (early + late) // (2 * SECOND) * SECOND
        offset = (EPOCH + dt.timedelta(microseconds=middle)).astimezone(wall.tzinfo).utcoffset()
        early, late = (middle, late) if offset == wall.utcoffset() else (early, middle)
    return late


def latest(times: Iterable[int | None]) -> int | None:
    return max((each for each in times if each is not None), default=None)
