"""A batch of updates in columns, on its way to a state. It is raw data and is never stored."""

import contextlib
import enum
import itertools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.frames import as_arrow
from panpriv_beam.events.ids import Ids

CHUNK = 2**16
"""Rows worked on at once: few enough that the temporary arrays stay in the processor's cache."""

_NOT_WHOLE = "An amount is not a whole number. Scale amounts to whole units first, for example to cents."
_NOT_NUMBER = "An amount is missing or is not a number. Give a whole number for every ID."
_TOO_LARGE = "An amount does not fit in 64 bits. Use a larger unit."
_NOT_A_COLUMN = "amounts must be a list, a one-dimensional NumPy array or an Arrow column."
Rows = slice | np.ndarray


class Amounts(enum.Enum):
    """Which a statistic takes."""

    WHOLE = enum.auto()
    DECIMAL = enum.auto()
    NONE = enum.auto()
    """It does not look at them."""

    def read(self, values: Any) -> np.ndarray | None:
        if self is Amounts.NONE:
            return None
        return whole_amounts(values) if self is Amounts.WHOLE else _decimal_amounts(values)


@dataclass(frozen=True)
class Events:
    ids: Ids
    amounts: np.ndarray | None = None
    """Whole numbers, or floats for a statistic that takes decimals. None means 1 each."""
    keys: np.ndarray | int = 0
    """Positions in the public list of keys."""
    side: int = 0
    labels: pa.Array | None = None
    """Where keys are not listed: what `keys` are positions in."""

    def __len__(self) -> int:
        return len(self.ids)

    def amounts_or_ones(self) -> np.ndarray:
        return np.ones(len(self), np.int64) if self.amounts is None else self.amounts

    def chunks(self) -> Iterator[tuple[slice, "Events"]]:
        for start in range(0, len(self), CHUNK):
            rows = slice(start, start + CHUNK)
            yield rows, self.where(rows)

    def where(self, rows: slice | np.ndarray) -> "Events":
        """The rows of a slice, a mask or a list of positions."""
        amounts = None if self.amounts is None else self.amounts[rows]
        keys = self.keys if isinstance(self.keys, int) else self.keys[rows]
        return Events(self.ids.take(rows), amounts, keys, self.side, self.labels)


def whole_amounts(values: Any) -> np.ndarray:
    """A list, NumPy array or Arrow column as 64-bit integers. Nothing is rounded."""
    values = as_arrow(values)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        values = values.to_numpy(zero_copy_only=False)
    if isinstance(values, list | tuple) and len(set(map(type, values))) > 1:
        values = np.array(values, object)  # NumPy would round large integers that stand beside floats.
    array = np.asarray(values)
    if array.ndim != 1:
        raise PanprivError(_NOT_A_COLUMN)
    if array.dtype.kind == "O":
        return np.array([_whole(value) for value in array], np.int64)
    if array.dtype.kind not in "biuf" or (array.dtype.kind == "f" and not np.isfinite(array).all()):
        raise PanprivError(_NOT_NUMBER)
    if array.dtype.kind == "f" and (array != np.floor(array)).any():
        raise PanprivError(_NOT_WHOLE)
    if array.size and not -(2**63) < int(array.min()) <= int(array.max()) < 2**63:
        raise PanprivError(_TOO_LARGE)
    return array.astype(np.int64, copy=False)


def _decimal_amounts(values: Any) -> np.ndarray:
    values = as_arrow(values)
    array = np.asarray(
        values.to_numpy(zero_copy_only=False) if isinstance(values, pa.Array | pa.ChunkedArray) else values
    )
    if array.ndim != 1:
        raise PanprivError(_NOT_A_COLUMN)
    is_numeric = array.dtype.kind in "biuf" or all(isinstance(value, numbers.Real | Decimal) for value in array)
    with contextlib.suppress(OverflowError, ValueError):
        if is_numeric and np.isfinite(floats := array.astype(np.float64, copy=False)).all():
            return floats
    raise PanprivError("An amount is missing, is infinite or is not a number. Give a finite number for every event.")


def _whole(value: Any) -> int:
    if not isinstance(value, numbers.Real | Decimal) or value != value:
        raise PanprivError(_NOT_NUMBER)
    number: Any = value
    if not abs(number) < 2**63:
        raise PanprivError(_TOO_LARGE)
    if int(number) != number:
        raise PanprivError(_NOT_WHOLE)
    return int(number)


def groups(labels: np.ndarray | int, count: int) -> Iterator[tuple[int, Rows]]:
    """Each label with its rows."""
    if isinstance(labels, int) or labels.min() == labels.max():
        yield int(np.max(labels)), slice(0, count)
        return
    offsets = labels - labels.min()
    order = np.argsort(offsets.astype(np.uint16) if offsets.max() < 2**16 else offsets, kind="stable")
    ordered = labels[order]
    edges = [0, *(np.flatnonzero(np.diff(ordered)) + 1).tolist(), count]
    for first, last in itertools.pairwise(edges):
        yield int(ordered[first]), order[first:last]
