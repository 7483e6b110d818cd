"""What reading a column of values can find wrong, and the slow path that reads each distinct value by itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

MISSING_WORDS = ("null", "nan", "n/a", "na", "none", "nil", "undefined", "#n/a", "<na>", "(null)", "<null>", "\\n", "-")
"""What tools write for no value, in lower case."""


class Fault(NamedTuple):
    """Why a value cannot be used. It never quotes the value."""

    cause: str
    """The counter that it goes into."""
    advice: str
    needs_setting: bool = False
    """The data may be right but is ambiguous, so skipping such rows would lose good ones."""
    may_be_stray: bool = False
    """Unless only a few rows have it, as from one device's bad clock."""


Faults = list[tuple[Fault, np.ndarray]]
"""Each with a mask of its rows."""


def each_distinct(
    column: pa.Array, read: Callable[[Any], int | Fault | tuple[int, Fault]]
) -> tuple[np.ndarray, Faults]:
    """`read` gives a value, a fault, or both."""
    encoded = column.dictionary_encode(null_encoding="encode")
    results, rows = [_as_pair(read(value)) for value in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()
    values = np.array([value for value, _ in results], np.int64)
    faults = dict.fromkeys(fault for _, fault in results if fault)
    return values[rows], [(fault, np.array([each == fault for _, each in results])[rows]) for fault in faults]


def _as_pair(result: int | Fault | tuple[int, Fault]) -> tuple[int, Fault | None]:
    if isinstance(result, Fault):
        return 0, result
    return result if isinstance(result, tuple) else (result, None)
