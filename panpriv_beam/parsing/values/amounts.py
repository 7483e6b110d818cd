"""Reads a column of amounts as whole numbers, exactly. Under a scale they are rounded, halves to the even number."""

import contextlib
import functools
import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.parsing.values.faults import MISSING_WORDS, Fault, Faults, each_distinct

NO_AMOUNT = Fault("no_amount", "The row has no amount, so it adds nothing.")
COARSELY_ROUNDED = Fault("coarsely_rounded", "Rounding moved the amount by more than a hundredth of it.")
"""These two are counted for the operator. They make no row bad."""

FRACTIONAL = Fault(
    "fractional_amount",
    "The amount is not a whole number. Set input.amount_scale, such as 100 for cents, or 1 to round to whole units.",
    needs_setting=True,
)
_UNREADABLE = Fault("bad_amount", "The amount is not a number. Remove any unit; check input.decimal.")
INFINITE = Fault("bad_amount", "The amount is infinite. Give a finite number, or leave it blank.")
_TOO_LARGE = Fault("bad_amount", "The amount does not fit in 64 bits. Lower input.amount_scale.")
_BASE64 = Fault(
    "bad_amount",
    "The amount looks like a decimal in base64, as Kafka Connect writes them. Have it written as a number: for "
    "Debezium, set decimal.handling.mode to string.",
    needs_setting=True,
    may_be_stray=True,
)
_WHICH_MARK = Fault(
    "bad_amount",
    "The amount has a mark before three digits, which could be a decimal or a thousands separator. "
    "Set input.decimal to '.' or ','.",
    needs_setting=True,
)

_CURRENCY = (
    r"(?:[A-Z]{0,3}[$£¥]|[\u20a0-\u20c0฿￥円元]|kr\.?|zł|Kč|Ft|Fr\.|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|HKD|SGD|INR|KRW"
    r"|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|TRY|ZAR)"
)
_WITH_CURRENCY = re.compile(rf"^([-+−(]?)\s*{_CURRENCY}\s*|(?<=[0-9)-])\s*{_CURRENCY}(?=[)-]?$)")
_NUMBER = re.compile(r"([+-]?)([0-9.,'’ \xa0\u202f]{1,64})([eE][+-]?[0-9]{1,3})?")
_IN_BASE64 = re.compile(r"(?=.+[A-Z=])(?=.*[a-z0-9=])([A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}")
_COARSE = 0.01


def read_amounts(column: pa.Array, factor: Fraction | None, decimal: str | None) -> tuple[np.ndarray, Faults]:
    """With no `factor` to scale them by, they must be whole."""
    is_text = pa.types.is_string(column.type)
    if pa.types.is_floating(column.type):
        return _from_floats(column.to_numpy(zero_copy_only=False), factor)
    if pa.types.is_integer(column.type) or (is_text and _is_all_digits(column)):
        with contextlib.suppress(pa.ArrowInvalid):
            return _from_integers(column, factor or Fraction(1))
    read = functools.partial(_one, factor=factor, decimal=decimal if is_text else ".")
    return each_distinct(column.cast(pa.string()), read)


def is_a_number(text: str, decimal: str | None) -> bool:
    """Or a word for none."""
    return exact_number(text, decimal) not in (_UNREADABLE, _BASE64)


def _is_all_digits(text: pa.Array) -> bool:
    return bool(pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))).as_py())


def _from_integers(column: pa.Array, factor: Fraction) -> tuple[np.ndarray, Faults]:
    faults = [(NO_AMOUNT, np.asarray(column.is_null()))] if column.null_count else []
    scaled = pc.multiply_checked(column.cast(pa.int64()).fill_null(0), factor.numerator).to_numpy()
    if scaled.min(initial=0) == -(2**63):
        raise pa.ArrowInvalid("It has no opposite.")
    if factor.denominator == 1:
        return scaled, faults
    below, rest = np.divmod(scaled, factor.denominator)
    whole = below + (2 * rest + (below & 1) > factor.denominator)
    return whole, [*faults, (COARSELY_ROUNDED, _is_coarse(scaled / factor.denominator, whole))]


def _from_floats(values: np.ndarray, factor: Fraction | None) -> tuple[np.ndarray, Faults]:
    numerator, denominator = (factor or Fraction(1)).as_integer_ratio()
    is_blank, is_infinite = np.isnan(values), np.isinf(values)
    is_large = np.abs(values.astype(np.float64)) >= 2**53 * denominator / numerator
    scaled = np.where(is_blank | is_large, 0, values).astype(np.float64) * numerator / denominator
    # 0.575 is not a float, and 100 times it is a few steps of a float away from its decimal.
    slack = np.minimum(np.abs(scaled) * np.finfo(values.dtype).eps * (1 if factor else 4), 0.05)
    halves = np.floor(scaled) + 0.5
    whole = np.rint(np.where(abs(scaled - halves) <= slack, halves, scaled))
    remark = (COARSELY_ROUNDED, _is_coarse(scaled, whole)) if factor else (FRACTIONAL, abs(scaled - whole) > slack)
    return whole.astype(np.int64), [(NO_AMOUNT, is_blank), (INFINITE, is_infinite), (_TOO_LARGE, is_large), remark]


def _is_coarse(exact: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(exact - whole) > _COARSE * np.abs(exact))


def _one(text: str | None, factor: Fraction | None, decimal: str | None) -> int | Fault | tuple[int, Fault]:
    number = exact_number(text or "", decimal)
    if isinstance(number, Fault):
        return number
    exact = number * factor if factor else number
    whole = round(exact)
    if abs(whole) >= 2**63:
        return _TOO_LARGE
    if whole == exact:
        return whole
    if factor:
        return (whole, COARSELY_ROUNDED) if abs(exact - whole) > _COARSE * abs(exact) else whole
    # Text written from a float, such as 7.000000000000001, is off in its sixteenth digit.
    return whole if abs(exact - whole) <= min(abs(exact) / 10**15, Fraction(1, 1000)) else FRACTIONAL


def exact_number(text: str, decimal: str | None) -> Fraction | Fault:
    bare = _WITH_CURRENCY.sub(r"\1", text, count=1)
    if bare == "-" != text:  # A spreadsheet's accounting format writes zero as "$ -".
        return Fraction(0)
    if not bare or bare.lower() in MISSING_WORDS:
        return NO_AMOUNT
    if not (match := _NUMBER.fullmatch(_with_plain_sign(bare))):
        if bare.lstrip("+-−").lower() in ("inf", "infinity", "∞"):
            return INFINITE
        return _BASE64 if _IN_BASE64.fullmatch(text[:100]) else _UNREADABLE
    # Scientific notation has no thousands separators.
    marks = decimal or (".," if not match[3] else "," if "," in match[2] else ".")
    readings = {_with_mark(match[2], mark) for mark in marks} - {None}
    if len(readings) != 1:
        return _WHICH_MARK if readings else _UNREADABLE
    return Fraction(Decimal(f"{match[1]}{readings.pop()}{match[3] or ''}"))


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
