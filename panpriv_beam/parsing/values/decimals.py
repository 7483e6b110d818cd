"""Reads a column of numbers as floats. Plain ones are read at once, and give what `amounts.py` would, one by one."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.parsing.values.amounts import INFINITE, NO_AMOUNT, exact_number
from panpriv_beam.parsing.values.faults import Fault, Faults, each_distinct
from panpriv_beam.privacy.hashing import spans

_LONGEST_PLAIN = 24
_LARGEST = 10**300


def read_decimals(column: pa.Array, decimal: str | None, is_sql: bool = False) -> tuple[np.ndarray, Faults]:
    """A row with a fault has 0. With no `decimal`, 1.200 is in doubt; but to SQL it is 1.2."""
    if pa.types.is_float32(column.type) or pa.types.is_decimal(column.type):  # As they are written.
        column, decimal = column.cast(pa.string()), "."
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if (is_finite := np.isfinite(values)).all():
            return values, []
        return np.where(is_finite, values, 0), [(NO_AMOUNT, np.isnan(values)), (INFINITE, np.isinf(values))]
    text = column.cast(pa.string())
    values, is_plain = _plain(text, decimal or ("." if is_sql else None))
    if is_plain.all():
        return values, []
    others = np.flatnonzero(~is_plain)
    bits, faults = each_distinct(text.take(others), lambda each: _bits(each, decimal))
    values = values.copy()
    values[others] = bits.view(np.float64)
    return values, [(fault, np.isin(np.arange(len(text)), others[rows])) for fault, rows in faults]


def with_a_doubtful_point(column: pa.Array) -> int:
    """How many values have a point that could be a thousands separator."""
    if column.type not in (pa.string(), pa.binary()):
        return 0
    data, edges = spans(column)
    if not data.size or not (data.take(edges[1:] - 4, mode="clip") == ord(".")).any():
        return 0
    return int(pc.match_substring_regex(column, r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$").true_count)


def _plain(text: pa.Array, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Digits with a sign and a mark at most. With no `decimal`, not a mark before three digits."""
    mark = decimal or "."
    data, edges = spans(text)
    lengths = np.diff(edges)
    is_plain = (lengths > 0) & (lengths <= _LONGEST_PLAIN)
    if text.null_count:
        is_plain &= text.is_valid().to_numpy(zero_copy_only=False)
    if decimal is None and data.size:
        is_plain &= (lengths < 5) | (data.take(edges[1:] - 4, mode="clip") != ord("."))
    pointed = text if mark == "." else pc.replace_substring(text, mark, ".")
    if ((data - ord("0") < 10) | (data == ord(mark)) | (data == ord("-"))).all():
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(pointed, is_plain), is_plain
    pattern = rf"^-?([0-9]+\{mark}?[0-9]*|\{mark}[0-9]+)$"
    is_plain &= pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)
    return _floats(pointed, is_plain), is_plain


def _floats(text: pa.Array, rows: np.ndarray) -> np.ndarray:
    return np.asarray((text if rows.all() else pc.if_else(rows, text, "0")).cast(pa.float64()).to_numpy())


def _bits(text: str | None, decimal: str | None) -> int | Fault:
    number = exact_number(text or "", decimal)
    if isinstance(number, Fault):
        return number
    return INFINITE if abs(number) > _LARGEST else int(np.float64(number).view(np.int64))
