"""Reads a column of times, as microseconds since the epoch. What a value means never depends on its neighbours."""

import contextlib
import datetime as dt
import functools
import re
import time
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.values.faults import Fault, Faults, each_distinct
from panpriv_beam.parsing.values.time_patterns import EPOCH_UNITS, NAMED
from panpriv_beam.windowing.windows import EARLIEST, LATEST, micros, zone

_UNIT_BY_DIGITS = {9: 10**9, 10: 10**9, 12: 10**6, 13: 10**6, 15: 10**3, 16: 10**3, 18: 1, 19: 1}
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_ZONED_CLOCKS = (":%H:%M:%S %z", " %H:%M:%S %z", " %H:%M %z", " %H:%M:%S.%f %z")
_DATES = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
)
_UNAMBIGUOUS = [date + clock for date in _DATES for clock in _CLOCKS + _ZONED_CLOCKS]
_UNAMBIGUOUS += ["%b %d %H:%M:%S %Y", "%b %d %H:%M:%S %z %Y", "%b %d %H:%M:%S %Y %z"]
_RESPELLINGS = [
    (r"^\[(.*)\]$", r"\1"),  # Web servers' logs.
    (r"^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? ", ""),
    (r"(?<=[+-][0-9]{4}) (\([^()]*\)|[A-Z]{3,5})$|(?<=[0-9Z])\[[\w/+-]+\]$", ""),  # A zone's name behind its offset.
    (r"(UTC|GMT)(?=[+-][0-9]{2}:?[0-9]{2}$)", ""),
    (r"(?<=[0-9])( ?(UTC|GMT)|z|Z)(?=$| [0-9]{4}$)", " +0000"),
]
_SAYS_UTC = re.compile(r"(?<![%A-Za-z])(Z|UTC|GMT)(?![A-Za-z])|(?<=%[A-Za-z])(Z|UTC|GMT)(?![A-Za-z])|\+00:?00")
_SECONDS = r"[1-7][0-9]{9}(\.[0-9]{1,9})?"
_ZONE_NAME = r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]*){1,2}"
_IN_A_ZONE = re.compile(rf"(?P<time>.*?[0-9M])(?: +| ?\[)(?P<zone>{_ZONE_NAME})\]?")
_ABBREVIATED = re.compile(r"\b(?!UTC|GMT|OCT|SAT|SEPT)[A-Z]{2,4}T\b")
_MONTH_AND_DAY = "(0[1-9]|1[012])(0[1-9]|[12][0-9]|3[01])"
_COMPACT_DATE = re.compile(rf"((19|20|21)[0-9]{{2}}|[23][0-9]){_MONTH_AND_DAY}|20[0-9]{{2}}[0-3][0-9]{{4}}$")
_LEAST_DECIMALS = 7  # Spreadsheets and printf keep five or six.
_COUNTS_OF_DAYS = {
    "excel": (dt.datetime(1899, 12, 30), range(61, 120_000)),
    "epoch_days": (dt.datetime(1970, 1, 1), range(-30_000, 90_000)),
}
"""Each with its day zero, and the numbers that it can have. Like dates, they are in the local time."""
_END_OF_1970 = 365 * 86_400 * 10**6

_MISSING = Fault("bad_time", "The time is missing.")
_UNREADABLE = Fault("bad_time", "The time cannot be read. Use ISO 8601, or set input.time_format to its pattern.")
_NO_MATCH = Fault("bad_time", "The time does not match input.time_format.")
ABSURD = Fault("absurd_time", "The time is not between the years 1900 and 2200. Check input.time_format.")
_DAY_OR_MONTH = Fault(
    "bad_time",
    "The time could be day-first or month-first. Set input.time_format, such as '%d/%m/%Y %H:%M' or '%m/%d/%Y'.",
    needs_setting=True,
)
_WHICH_UNIT = Fault(
    "bad_time",
    f"The time is a number whose unit is not clear. Set input.time_format to {', '.join(NAMED)} or a pattern.",
    needs_setting=True,
    may_be_stray=True,
)
_OTHER_ZONE = Fault(
    "bad_time",
    "The time names a zone other than UTC, and such names are ambiguous. Write that name in input.time_format in place "
    "of %Z, and set input.timezone.",
    needs_setting=True,
)
_WRONG_UNIT = Fault(
    "bad_time",
    "In the unit of input.time_format the time lies in 1970, and it looks like another unit or a date. "
    "Correct input.time_format.",
    needs_setting=True,
    may_be_stray=True,
)
_ROUNDED = Fault(
    "bad_time",
    "The time is a number that a spreadsheet has rounded, by up to weeks. Export it again with all its digits.",
    needs_setting=True,
    may_be_stray=True,
)


def read_times(column: pa.Array, pattern: str | None, timezone: str) -> tuple[np.ndarray, Faults]:
    """`timezone` is for times that name none."""
    faults: Faults = []
    if pa.types.is_floating(column.type):  # Arrow would write these with an exponent.
        column = pa.array([None if value is None else f"{value:.6f}" for value in column.to_pylist()], pa.string())
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        times = _from_timestamps(column, timezone)
        faults.append((_MISSING, column.is_null().to_numpy(zero_copy_only=False)))
    elif (quick := _all_at_once(column, pattern, timezone)) is not None:
        times = quick
    else:
        read = functools.partial(_one, pattern=pattern, timezone=timezone)
        times, faults = each_distinct(column.cast(pa.string()), read)
    return times, [*faults, (ABSURD, (times < EARLIEST) | (times >= LATEST))]


def is_a_time(text: str, pattern: str | None) -> bool:
    return not isinstance(_one(text, pattern, "UTC"), Fault)


def _from_timestamps(column: pa.Array, timezone: str) -> np.ndarray:
    named = getattr(column.type, "tz", None)
    times = pc.cast(column, pa.timestamp("us", named), safe=False).cast(pa.int64()).fill_null(0).to_numpy()
    if named or timezone == "UTC":
        return np.asarray(times)
    # Clocks change on whole minutes, and nearly always on quarters of an hour, so few distinct offsets are looked up.
    step = 900 * 10**6
    quarters, rows = np.unique(np.clip(times, EARLIEST, LATEST) // step, return_inverse=True)
    wall = (quarters * step).astype("datetime64[us]").tolist()
    offsets = np.array([_instant(moment, timezone) for moment in wall], np.int64) - quarters * step
    return np.asarray(times + offsets[rows])


def _all_at_once(column: pa.Array, pattern: str | None, timezone: str) -> np.ndarray | None:
    """For a column that is all ISO 8601 of one kind, or all numbers of one length."""
    if column.null_count or not len(column) or (pattern and pattern not in EPOCH_UNITS):
        return None
    is_text = pa.types.is_string(column.type)
    if pa.types.is_integer(column.type) or (is_text and pc.all(pc.ascii_is_decimal(column)).as_py()):
        with contextlib.suppress(pa.ArrowInvalid):
            numbers = column.cast(pa.int64()).to_numpy()
            digits = {len(str(numbers.min())), len(str(numbers.max()))}
            unit = EPOCH_UNITS.get(pattern or "") or _UNIT_BY_DIGITS.get(0 if digits & {12} else max(digits))
            is_plain = unit and len(digits) == 1 and int(numbers.min()) * unit // 1000 >= _END_OF_1970
            is_sure = pattern or (unit and all(_is_recent(int(each), unit) for each in (numbers.min(), numbers.max())))
            if unit and is_plain and (is_sure or str(numbers.min()) > "4") and int(numbers.max()) * unit < 2**63:
                return np.asarray(numbers * unit // 1000)
    elif is_text and pattern in (None, "epoch_seconds") and re.fullmatch(_SECONDS, column[0].as_py()):
        if pc.all(pc.match_substring_regex(column, f"^{_SECONDS}$")).as_py():
            nanos = pc.multiply(column.cast(pa.decimal128(19, 9)), pa.scalar(Decimal(10**9))).cast(pa.int64())
            if pattern or _is_recent(pc.max(nanos).as_py(), 1):
                return np.asarray(nanos.to_numpy() // 1000)
    elif is_text and not pattern:
        for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
            with contextlib.suppress(pa.ArrowInvalid):
                column[:1].cast(kind)  # A failing cast is slow, so try one value first.
                return _from_timestamps(column.cast(kind), timezone)
    return None


def _one(text: str | None, pattern: str | None, timezone: str) -> int | Fault:
    if not text:
        return _MISSING
    if len(text) > 96:
        return _UNREADABLE
    if pattern and pattern not in NAMED:
        return _by_declared_pattern(text, pattern, timezone)
    if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", text):
        return _from_number(Decimal(text), pattern, timezone)
    if match := re.fullmatch(r"[1-9](?:[.,]([0-9]*))?[eE]\+?[0-9]{1,2}", text):
        has_its_digits = len(match[1] or "") >= _LEAST_DECIMALS
        return _from_number(Decimal(text.replace(",", ".")), pattern, timezone) if has_its_digits else _ROUNDED
    if pattern:
        return _NO_MATCH
    if match := _IN_A_ZONE.fullmatch(text):
        with contextlib.suppress(PanprivError):
            return _one(match["time"], None, str(zone(match["zone"])))
    if re.match(r"[0-9]{1,2}([/.-]) ?[0-9]{1,2}\1 ?[0-9]{2,4}", text):
        return _DAY_OR_MONTH
    text = " ".join(text.split())
    for spelling, plainer in _RESPELLINGS:
        text = re.sub(spelling, plainer, text)
    with contextlib.suppress(ValueError):
        return _instant(dt.datetime.fromisoformat(re.sub(r" (?=[+-][0-9:]+$)", "", text)), timezone)
    return _by_patterns(text, _UNAMBIGUOUS, timezone, _OTHER_ZONE if _ABBREVIATED.search(text) else _UNREADABLE)


def _from_number(number: Decimal, pattern: str | None, timezone: str) -> int | Fault:
    if abs(number) >= 10**19:
        return ABSURD
    if pattern in _COUNTS_OF_DAYS:
        day_zero, days = _COUNTS_OF_DAYS[pattern]
        if not days.start <= number < days.stop:
            return ABSURD
        return _instant(day_zero + dt.timedelta(milliseconds=round(number * 86_400_000)), timezone)
    digits = str(int(number))
    unit = EPOCH_UNITS.get(pattern or "")
    if unit and _looks_misread(digits, unit):
        return _WRONG_UNIT
    if not unit and number > 0:
        unit = _UNIT_BY_DIGITS.get(len(digits))
        compact = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(len(digits))
        if compact and digits[:2] in ("19", "20", "21") and number == int(number):
            # Twelve digits may equally be milliseconds in the 1970s.
            return _WHICH_UNIT if unit else _by_patterns(digits, [compact], timezone, _UNREADABLE)
        if unit and not _is_recent(int(number), unit) and _COMPACT_DATE.match(digits):
            return _WHICH_UNIT
    return max(min(int(number * unit // 1000), LATEST), EARLIEST - 1) if unit else _WHICH_UNIT


def _is_recent(number: int, unit: int) -> bool:
    """From 2001, when epoch seconds got their tenth digit, to a year from now."""
    return 10**9 <= number * unit // 10**9 < time.time() + 365 * 86_400


def _looks_misread(digits: str, unit: int) -> bool:
    """Whether a declared unit puts in 1970 a number that has the form of a later time."""
    is_date = re.fullmatch(r"(19|20)[0-9]{2}(0[1-9]|1[012])[0-3][0-9]([0-9]{6})?", digits)
    return 0 < int(digits) * unit // 1000 < _END_OF_1970 and bool(is_date or len(digits) in _UNIT_BY_DIGITS)


def _by_declared_pattern(text: str, pattern: str, timezone: str) -> int | Fault:
    """strptime takes the machine's own zone names for %Z, and then forgets which it was."""
    if "%Z" in pattern and "%z" not in pattern:
        in_utc = [pattern.replace("%Z", name) for name in ("UTC", "GMT", "Z")]
        if named := re.search(_ZONE_NAME, text):
            with contextlib.suppress(PanprivError):
                return _by_patterns(text, [pattern.replace("%Z", named[0])], str(zone(named[0])), _NO_MATCH)
        return _by_patterns(text, in_utc, "UTC", _OTHER_ZONE if _ABBREVIATED.search(text) else _NO_MATCH)
    return _by_patterns(text, [pattern], "UTC" if _SAYS_UTC.search(pattern) else timezone, _NO_MATCH)


def _by_patterns(text: str, patterns: list[str], timezone: str, otherwise: Fault) -> int | Fault:
    for pattern in patterns:
        with contextlib.suppress(ValueError):
            return _instant(dt.datetime.strptime(text, pattern), timezone)
    return otherwise


def _instant(moment: dt.datetime, timezone: str) -> int:
    """A local time that a clock change repeats or skips takes the offset from before the change."""
    return micros(moment if moment.tzinfo else moment.replace(tzinfo=zone(timezone)))
