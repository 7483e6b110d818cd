"""One canonical form for each ID: UTF-8 text, with whole numbers written in plain digits.

Why privacy needs it: an ID that reached two cells, as 17850 and as "17850.0", would spend its budget twice.
"""

import functools
import math
import numbers
import uuid
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.frames import as_arrow, is_frame, is_missing
from panpriv_beam.privacy import hashing

_WHOLE = r"(0|-?[1-9][0-9]*)"
_LOST_DIGITS = "An ID is a floating-point number too large to have kept all its digits. Give IDs as text or integers."


class Ids:
    """A column of IDs with no missing value, in the forms that statistics ask for."""

    def __init__(self, column: pa.Array) -> None:
        self.column = column  # From `canonical`.

    def __len__(self) -> int:
        return len(self.column)

    def take(self, rows: slice | np.ndarray) -> "Ids":
        """The rows of a slice, a mask or a list of positions. Fingerprints that are known already go along."""
        if isinstance(rows, slice):
            result = Ids(self.column[rows])
        else:
            result = Ids(self.column.filter(rows) if rows.dtype == bool else self.column.take(rows))
        if "fingerprints" in vars(self):
            result.fingerprints = self.fingerprints[rows]
        return result

    @functools.cached_property
    def text(self) -> pa.Array:
        return self.column.cast(pa.string())

    @functools.cached_property
    def fingerprints(self) -> np.ndarray:
        return hashing.fingerprints(self.text)

    @functools.cached_property
    def integers(self) -> np.ndarray:
        """Each ID as a number; negative where it is not a whole number from 0 to 10^18."""
        if pa.types.is_integer(self.column.type):
            return self.column.to_numpy().astype(np.int64, copy=False)
        plain = pc.and_(pc.ascii_is_decimal(self.text), pc.less_equal(pc.binary_length(self.text), 18))
        plain = pc.and_not(plain, pc.and_not(pc.starts_with(self.text, "0"), pc.equal(self.text, "0")))
        return pc.if_else(plain, self.text, "-1").cast(pa.int64()).to_numpy()


def canonical(values: Any) -> pa.Array:
    """Turns a list, NumPy array or Arrow column into integers or canonical text. None and NaN become null."""
    column = _arrow(values)
    kind = column.type
    if pa.types.is_dictionary(kind):
        return canonical(column.dictionary).take(column.indices)
    if pa.types.is_integer(kind):
        return column
    if pa.types.is_floating(kind):
        return _from_floats(column)
    if pa.types.is_null(kind):
        return column.cast(pa.string())
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return _without_zero_fraction(column.cast(pa.string()))
    if kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return _without_zero_fraction(column.cast(pa.binary()).view(pa.string()))
    return _without_zero_fraction(_one_by_one(column.to_pylist()))


def canonical_text(values: Iterable[Any], setting: str) -> tuple[str, ...]:
    """A setting that lists keys or items, as distinct canonical strings."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise PanprivError(f"{setting} must be a list, such as ['a', 'b'].")
    try:
        column = canonical(list(values)).cast(pa.string())
        text = tuple(column.to_pylist())
    except (PanprivError, UnicodeError):
        raise PanprivError(f"{setting} must list text or whole numbers.") from None
    if not text or column.null_count:
        raise PanprivError(f"{setting} must list at least one value, and no missing one. For an empty one, write ''.")
    if len(set(text)) < len(text):
        raise PanprivError(f"{setting} lists a value twice (7, '7' and '7.0' are the same). Remove the repeat.")
    return text


def _arrow(values: Any) -> pa.Array:
    values = as_arrow(values)
    if isinstance(values, pa.ChunkedArray):
        return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if isinstance(values, pa.Array):
        return values
    if (
        isinstance(values, str | bytes)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) != 1
        or is_frame(values)
    ):
        raise PanprivError("IDs must come as a list, a one-dimensional NumPy array or an Arrow column, as in [id].")
    if not isinstance(values, np.ndarray) and hasattr(values, "to_numpy"):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))
    values = values.tolist() if isinstance(values, np.ndarray) else list(values)
    kinds = set(map(type, values)) - {type(None)}
    if kinds in ({str}, {int}, {float}):  # Arrow must not reconcile mixed types: it would round or retype.
        try:
            return pa.array(values)
        except (OverflowError, UnicodeError, pa.ArrowException):
            pass
    return _one_by_one(values)


def _one_by_one(values: list[Any]) -> pa.Array:
    return pa.array([_one(value) for value in values], pa.binary()).view(pa.string())


def _one(value: Any) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    if isinstance(value, str):
        return value.encode("utf-8", "surrogatepass")
    if isinstance(value, numbers.Integral | uuid.UUID) and not isinstance(value, bool):
        return str(value if isinstance(value, uuid.UUID) else int(value)).encode()
    if isinstance(value, Decimal) and value.is_finite():
        return format(value, "f").encode()
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return None
        if abs(float(value)) >= 2.0 ** (np.finfo(type(value)).nmant + 1):
            raise PanprivError(_LOST_DIGITS)
        return str(int(value) if value == int(value) else float(value)).encode()
    if is_missing(value):
        return None
    raise PanprivError(f"An ID has the type {type(value).__name__}. Give IDs as text, bytes or whole numbers.")


def _from_floats(column: pa.Array) -> pa.Array:
    values = column.to_numpy(zero_copy_only=False)
    missing = np.isnan(values)
    present = np.where(missing, 0, values)
    if np.abs(present).max(initial=0) >= 2.0 ** (np.finfo(values.dtype).nmant + 1):
        raise PanprivError(_LOST_DIGITS)
    if (present == np.floor(present)).all():
        return pa.array(present.astype(np.int64), mask=missing)
    return _one_by_one(values.tolist())


def _without_zero_fraction(text: pa.Array) -> pa.Array:
    """Rewrites "17850.0" and "17850.00" as "17850". The pattern runs only where some value can match it."""
    data, edges = hashing.spans(text)
    dots = np.flatnonzero(data[:-1] == ord("."))
    if not (data[dots + 1] == ord("0")).any() or not (data[edges[1:] - 1] == ord("0")).any():
        return text
    encoded = text.view(pa.binary()).dictionary_encode()
    trimmed = pc.replace_substring_regex(encoded.dictionary, rf"^{_WHOLE}\.0+$", r"\1")
    return trimmed.take(encoded.indices).view(pa.string())
