"""Reads a column of amounts as whole numbers, exactly."""

import contextlib
import functools
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.sources.values.faults import Fault, Faults, each_distinct

_MISSING = Fault("bad_amount", "The amount is missing.")
_UNREADABLE = Fault("bad_amount", "The amount is not a number. Remove any unit or currency sign; check input.decimal.")
_TOO_LARGE = Fault("bad_amount", "The amount does not fit in 64 bits. Lower input.amount_scale.")
_FRACTIONAL = Fault(
    "bad_amount",
    "The amount is not a whole number. Set input.amount_scale, such as 100 for cents; if it is set, raise it tenfold.",
)
_WHICH_MARK = Fault(
    "bad_amount",
    "The amount has a mark before three digits, which could be a decimal or a thousands separator. "
    "Set input.decimal to '.' or ','; amounts must be whole after input.amount_scale.",
    needs_setting=True,
)


def read_amounts(column: pa.Array, scale: int, decimal: str | None) -> tuple[np.ndarray, Faults]:
    is_text = pa.types.is_string(column.type)
    if pa.types.is_floating(column.type):
        return _from_floats(column.to_numpy(zero_copy_only=False), scale)
    if pa.types.is_integer(column.type) or (
        is_text and pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(column, "-"))).as_py()
    ):
        with contextlib.suppress(pa.ArrowInvalid):
            scaled = pc.multiply_checked(column.cast(pa.int64()), scale)
            if not scaled.null_count and pc.min(scaled).as_py() != -(2**63):
                return scaled.to_numpy(), []
    read = functools.partial(_one, scale=scale, decimal=decimal if is_text else ".")
    return each_distinct(column.cast(pa.string()), read)


def _from_floats(values: np.ndarray, scale: int) -> tuple[np.ndarray, Faults]:
    missing = np.isnan(values)
    large = np.abs(values.astype(np.float64)) >= 2**53 / scale
    scaled = np.where(missing | large, 0, values).astype(np.float64) * scale
    whole = np.rint(scaled)
    # 0.07 is not a float, and a product such as 3 × 0.07 is a few more steps away from its decimal.
    slack = np.minimum(np.abs(scaled) * np.finfo(values.dtype).eps * 4, 0.05)
    return whole.astype(np.int64), [
        (_MISSING, missing),
        (_TOO_LARGE, large),
        (_FRACTIONAL, abs(scaled - whole) > slack),
    ]


def _one(text: str | None, scale: int, decimal: str | None) -> int | Fault:
    if not text:
        return _MISSING
    match = re.fullmatch(r"([+-]?)([0-9.,'’ \xa0\u202f]{1,64})([eE][+-]?[0-9]{1,2})?", _with_plain_sign(text))
    if not match:
        return _UNREADABLE
    # Scientific notation has no thousands separators.
    marks = decimal or (".," if not match[3] else "," if "," in match[2] else ".")
    readings = {_with_mark(match[2], mark) for mark in marks} - {None}
    if len(readings) != 1:
        return _WHICH_MARK if readings else _UNREADABLE
    number = Fraction(Decimal(f"{match[1]}{readings.pop()}{match[3] or ''}")) * scale
    if abs(number) >= 2**63:
        return _TOO_LARGE
    # Text written from a float, such as 0.21000000000000002, is off in its sixteenth digit.
    return round(number) if abs(number - round(number)) <= min(abs(number) / 10**15, Fraction(1, 1000)) else _FRACTIONAL


def _with_plain_sign(text: str) -> str:
    """Accountants write −5 as (5) or 5-."""
    match = re.fullmatch(r"\((.*)\)|(.*)-|−(.*)", text)
    return "-" + (match[1] or match[2] or match[3] or "") if match else text


def _with_mark(text: str, mark: str) -> str | None:
    """The plain digits of the text if `mark` is its decimal mark, or None if it cannot be."""
    whole, _, fraction = text.partition(mark)
    grouped = re.fullmatch(r"[1-9][0-9]{0,2}([^0-9])([0-9]{2,3}\1)*[0-9]{3}", whole)
    if not (grouped or re.fullmatch("[0-9]*", whole)) or not re.fullmatch("[0-9]*", fraction) or not whole + fraction:
        return None
    return f"{re.sub('[^0-9]', '', whole) or 0}.{fraction.rstrip('0') or 0}"
