"""Every operator and function that an expression may use. Each means what it does in DuckDB.

Why privacy needs it: each of these gives a row's value from that row's arguments alone. Nothing else can be named, so
no expression reads another row, a file, the clock or a random number.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.parsing.expressions.tree import Kind

TEXT, NUMBER, TRUTH, TIME = Kind.TEXT, Kind.NUMBER, Kind.TRUTH, Kind.TIME
SAME = None
"""Arguments of any one kind, or a result of that kind."""
_SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86_400}


class Function(NamedTuple):
    result: Kind | None
    takes: tuple[Kind | type | None, ...]
    """`str` and `int` stand for constants. `call` gets the arrays first, and then those."""
    call: Callable[..., Any]
    optional: int = 0
    """How many of the last may be left out."""
    repeats: bool = False
    """Whether the last may come any number of times."""


def _of_floats(operation: Callable[..., np.ndarray]) -> Callable[..., pa.Array]:
    def call(*arguments: Any) -> pa.Array:
        arrays = [each for each in arguments if isinstance(each, pa.Array)]
        values = [each.to_numpy(zero_copy_only=False) if isinstance(each, pa.Array) else each for each in arguments]
        is_null = functools.reduce(pc.or_, map(pc.is_null, arrays)).to_numpy(zero_copy_only=False)
        with np.errstate(all="ignore"):
            return pa.array(operation(*values), mask=is_null)

    return call


def _round(values: np.ndarray, digits: int = 0) -> np.ndarray:
    """Halves go away from zero."""
    scale = 10.0 ** min(max(digits, -20), 20)
    scaled = values * scale
    whole = np.trunc(scaled)
    return np.asarray((whole + np.sign(scaled) * (np.abs(scaled - whole) >= 0.5)) / scale)


def _split_part(text: pa.Array, separator: str, position: int) -> pa.Array:
    parts = pc.split_pattern(text, separator, max_splits=position if position > 0 else None)
    edges = parts.offsets.to_numpy().astype(np.int64)
    at = edges[:-1] + position - 1 if position >= 0 else edges[1:] + position
    found = parts.values.take(pa.array(at, mask=(at < edges[:-1]) | (at >= edges[1:])))
    return pc.if_else(text.is_valid(), found.fill_null(""), None)


def _substring(text: pa.Array, start: int, length: int = 2**30) -> pa.Array:
    """It counts from 1, or back from the end."""
    if start == 0 or length < 0:
        raise ValueError("It counts from 1, and takes no negative length.")
    first = start - 1 if start > 0 else start
    return pc.utf8_slice_codeunits(text, first, None if first < 0 <= first + length else first + length)


def _left(text: pa.Array, length: int) -> pa.Array:
    return pc.utf8_slice_codeunits(text, 0, length)


def _right(text: pa.Array, length: int) -> pa.Array:
    return pc.utf8_slice_codeunits(text, -length) if length else _left(text, 0)


def _replace(text: pa.Array, old: str, new: str) -> pa.Array:
    return pc.replace_substring(text, old, new) if old else text


def _like(text: pa.Array, pattern: str, ignore_case: bool = False) -> pa.Array:
    wildcards = {"%": ".*", "_": "."}
    parts = (wildcards.get(letter) or rf"\x{{{ord(letter):x}}}" for letter in pattern)
    return pc.match_substring_regex(text, f"(?s)^{''.join(parts)}$", ignore_case=ignore_case)


def _regexp_extract(text: pa.Array, pattern: str, group: int = 0) -> pa.Array:
    if not 0 <= group <= 8:
        raise ValueError("Its group must be from 0 to 8.")
    found = pc.replace_substring_regex(text, f"^(?s:.*?)({pattern})(?s:.*)$", rf"\{group + 1}")
    return pc.if_else(pc.match_substring_regex(text, pattern), found, "")


def _regexp_replace(text: pa.Array, pattern: str, new: str, options: str = "") -> pa.Array:
    """Without the option g, only the first match."""
    if set(options) - set("gi"):
        raise ValueError("Its options are g and i.")
    pattern = f"(?i){pattern}" if "i" in options else pattern
    if "g" in options:
        return pc.replace_substring_regex(text, pattern, new)
    shifted = re.sub(r"\\\\|\\([0-7])", lambda found: rf"\{int(found[1]) + 2}" if found[1] else found[0], new)
    return pc.replace_substring_regex(text, f"^((?s:.*?))({pattern})", rf"\1{shifted}")


def _case(*arguments: pa.Array) -> pa.Array:
    """Conditions and values in turn, and then the value for no condition."""
    result = arguments[-1]
    for condition, value in zip(arguments[-3::-2], arguments[-2::-2], strict=True):
        result = pc.if_else(condition.fill_null(False), value, result)
    return result


def _is_not_distinct(left: pa.Array, right: pa.Array) -> pa.Array:
    return pc.coalesce(pc.equal(left, right), pc.and_(left.is_null(), right.is_null()))


def _is_in(values: pa.Array, *listed: pa.Array) -> pa.Array:
    return functools.reduce(pc.or_kleene, (pc.equal(values, each) for each in listed))


def _date_trunc(times: pa.Array, unit: str) -> pa.Array:
    wall = pc.floor_temporal(pc.local_timestamp(times), unit=unit.lower())
    return pc.assume_timezone(wall, times.type.tz, ambiguous="earliest", nonexistent="latest")


def _date_diff(start: pa.Array, end: pa.Array, unit: str) -> pa.Array:
    """How many edges of that unit lie between them."""
    if (seconds := _SECONDS.get(unit.lower().removesuffix("s"))) is None:
        raise ValueError(f"Its unit must be one of {', '.join(_SECONDS)}.")
    clocks = map(pc.local_timestamp, (start, end)) if seconds == _SECONDS["day"] else (start, end)
    first, last = (pc.floor(pc.divide(_micros(each), seconds * 1e6)) for each in clocks)
    return pc.subtract(last, first)


def _micros(times: pa.Array) -> pa.Array:
    return times.cast(pa.int64()).cast(pa.float64(), safe=False)


def _strftime(times: pa.Array, pattern: str) -> pa.Array:
    seconds = pc.floor_temporal(pc.local_timestamp(times), unit="second")
    return pc.strftime(seconds.cast(pa.timestamp("s")), pattern)


def _arithmetic(operation: Callable[..., np.ndarray], arguments: int = 2) -> Function:
    return Function(NUMBER, (NUMBER,) * arguments, _of_floats(operation))


def _comparison(call: Callable[..., Any]) -> Function:
    return Function(TRUTH, (SAME, SAME), call)


def _trimming(call: Callable[..., Any]) -> Function:
    return Function(TEXT, (TEXT, str), lambda text, letters=" ": call(text, letters), optional=1)


def _part_of_a_time(call: Callable[..., Any]) -> Function:
    return Function(NUMBER, (TIME,), call)


ORDERINGS = {
    "<": _comparison(pc.less),
    "<=": _comparison(pc.less_equal),
    ">": _comparison(pc.greater),
    ">=": _comparison(pc.greater_equal),
    "least": Function(SAME, (SAME,), pc.min_element_wise, repeats=True),
    "greatest": Function(SAME, (SAME,), pc.max_element_wise, repeats=True),
}
"""These give other answers for text than for numbers."""

FUNCTIONS = ORDERINGS | {
    "=": _comparison(pc.equal),
    "is not distinct from": _comparison(_is_not_distinct),
    "in": Function(TRUTH, (SAME, SAME), _is_in, repeats=True),
    "is null": Function(TRUTH, (SAME,), pc.is_null),
    "and": Function(TRUTH, (TRUTH, TRUTH), pc.and_kleene),
    "or": Function(TRUTH, (TRUTH, TRUTH), pc.or_kleene),
    "not": Function(TRUTH, (TRUTH,), pc.invert),
    "case": Function(SAME, (), _case),
    "coalesce": Function(SAME, (SAME,), pc.coalesce, repeats=True),
    "ifnull": Function(SAME, (SAME, SAME), pc.coalesce),
    "try": Function(SAME, (SAME,), lambda values: values),  # Its failures are not counted.
    # Numbers.
    "+": Function(NUMBER, (NUMBER, NUMBER), pc.add),
    "-": Function(NUMBER, (NUMBER, NUMBER), pc.subtract),
    "*": Function(NUMBER, (NUMBER, NUMBER), pc.multiply),
    "/": _arithmetic(np.divide),
    "//": _arithmetic(lambda left, right: np.trunc(left / right)),
    "%": _arithmetic(np.fmod),
    "pow": _arithmetic(np.power),
    "power": _arithmetic(np.power),
    "round": Function(NUMBER, (NUMBER, int), _of_floats(_round), optional=1),
    **{name: _arithmetic(getattr(np, name), 1) for name in ("abs", "ceil", "exp", "floor", "log10", "sign", "sqrt")},
    "ln": _arithmetic(np.log, 1),
    # Text.
    "||": Function(TEXT, (TEXT, TEXT), lambda left, right: pc.binary_join_element_wise(left, right, "")),
    "concat": Function(
        TEXT, (TEXT,), lambda *parts: pc.binary_join_element_wise(*parts, "", null_handling="replace"), repeats=True
    ),
    "lower": Function(TEXT, (TEXT,), pc.utf8_lower),
    "upper": Function(TEXT, (TEXT,), pc.utf8_upper),
    "length": Function(NUMBER, (TEXT,), pc.utf8_length),
    "trim": _trimming(pc.utf8_trim),
    "ltrim": _trimming(pc.utf8_ltrim),
    "rtrim": _trimming(pc.utf8_rtrim),
    "left": Function(TEXT, (TEXT, int), _left),
    "right": Function(TEXT, (TEXT, int), _right),
    "substr": Function(TEXT, (TEXT, int, int), _substring, optional=1),
    "substring": Function(TEXT, (TEXT, int, int), _substring, optional=1),
    "replace": Function(TEXT, (TEXT, str, str), _replace),
    "split_part": Function(TEXT, (TEXT, str, int), _split_part),
    "starts_with": Function(TRUTH, (TEXT, str), pc.starts_with),
    "ends_with": Function(TRUTH, (TEXT, str), pc.ends_with),
    "contains": Function(TRUTH, (TEXT, str), pc.match_substring),
    "like": Function(TRUTH, (TEXT, str), _like),
    "ilike": Function(TRUTH, (TEXT, str), functools.partial(_like, ignore_case=True)),
    "regexp_matches": Function(TRUTH, (TEXT, str), pc.match_substring_regex),
    "regexp_extract": Function(TEXT, (TEXT, str, int), _regexp_extract, optional=1),
    "regexp_replace": Function(TEXT, (TEXT, str, str, str), _regexp_replace, optional=1),
    # Times.
    **{name: _part_of_a_time(getattr(pc, name)) for name in ("year", "quarter", "month", "day", "hour", "minute")},
    "dayofweek": _part_of_a_time(functools.partial(pc.day_of_week, week_start=7)),
    "isodow": _part_of_a_time(functools.partial(pc.day_of_week, count_from_zero=False)),
    "epoch": _part_of_a_time(lambda times: pc.divide(_micros(times), 1e6)),
    "date_trunc": Function(TIME, (str, TIME), _date_trunc),
    "date_diff": Function(NUMBER, (str, TIME, TIME), _date_diff),
    "strftime": Function(TEXT, (TIME, str), _strftime),
}
