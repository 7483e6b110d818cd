"""Checks `time_format` when a job is read. strptime takes many patterns that cannot be meant."""

import contextlib
import datetime as dt
import re

from panpriv_beam.errors import PanprivError, suggestion

EPOCH_UNITS = {"epoch_seconds": 10**9, "epoch_millis": 10**6, "epoch_micros": 10**3, "epoch_nanos": 1}
NAMED = (*EPOCH_UNITS, "epoch_days", "excel")

_NEEDS = [
    ("p", "I", "%p is ignored without %I. Write %I for the hour from 1 to 12, in place of %H"),
    ("I", "p", "%I is the hour from 1 to 12, and needs %p. Write %H for the hour from 0 to 23"),
    ("M", "HI", "%M is the minute, and there is no hour. Write %m for the month"),
    ("S", "M", "%S is the second, and there is no minute. Write %M for the minute; %m is the month"),
    ("d", "mbBj", "%d is the day of a month, and there is no month. Write %m for it; %M is the minute"),
    ("UWV", "aAwu", "a week is ignored without its day. Add %u or %a, or give dates"),
    ("HIX", "djxUWV", "there is an hour and no day. Write %d for it"),
    ("f", "SX", "%f is the fraction of a second, and there is no second. Add %S"),
]
"""A pattern that has one of the first letters needs one of the second."""


def check_time_format(pattern: str | None) -> None:
    if pattern is None or pattern in NAMED:
        return
    if "%" not in pattern:
        raise PanprivError(f"time_format must be a pattern such as '%d/%m/%Y', or a name. {suggestion(pattern, NAMED)}")
    letters = [each for each in re.findall("%(.)", pattern) if each != "%"]
    if len(set(letters)) < len(letters) or re.search(r"%[HI]:%m|%m:%S", pattern):
        raise PanprivError(
            "time_format names one thing twice, or in the wrong place. %m is the month, and %M the minute."
        )
    for given, needed, advice in _NEEDS:
        if set(given) & set(letters) and not set(needed) & set(letters):
            raise PanprivError(f"In time_format, {advice}.")
    with contextlib.suppress(ValueError, re.error):
        if dt.datetime.strptime(dt.datetime(2001, 2, 3, tzinfo=dt.UTC).strftime(pattern), pattern).year == 2001:
            return
    raise PanprivError("time_format must be a strptime pattern with a year in it, such as '%d/%m/%Y %H:%M'.")
