"""Turns values of one kind into another, row by row. It gives null where that fails.

A column's type in its file decides nothing: a number means the same as the text that spells it. Blank text is null.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.parsing.expressions.tree import Kind
from panpriv_beam.parsing.values.amounts import NO_AMOUNT
from panpriv_beam.parsing.values.decimals import read_decimals
from panpriv_beam.parsing.values.faults import Faults
from panpriv_beam.parsing.values.text import tidied
from panpriv_beam.parsing.values.times import read_times

LARGEST_EXACT = 2**53
"""Past this, a float stands for several whole numbers, so a long ID would equal its neighbours."""
_TRUE, _FALSE = pa.array(["true", "t", "yes", "y"]), pa.array(["false", "f", "no", "n"])


class Converted(NamedTuple):
    values: pa.Array
    failed: np.ndarray | bool = False
    """The rows with a value that could not be read."""
    undefined: np.ndarray | bool = False
    """Those with a step that has no result, such as a division by zero. A `case` may have provided for that."""


class Converter(NamedTuple):
    timezone: str
    """Of the calendar."""
    input_timezone: str
    """Of the times in the input that name none."""
    time_format: str | None = None
    decimal: str | None = None

    def type_of(self, kind: Kind | None) -> pa.DataType:
        types = {Kind.NUMBER: pa.float64(), Kind.TRUTH: pa.bool_(), Kind.TIME: pa.timestamp("us", self.timezone)}
        return types.get(kind, pa.string()) if kind else pa.string()

    def from_input(self, column: pa.Array, kind: Kind | None) -> Converted:
        faults: Faults = []
        column = tidied(column.cast(pa.binary()) if column.type == pa.large_binary() else column, faults)
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        if pa.types.is_string(column.type) and len(column) and not pc.min(pc.binary_length(column)).as_py():
            column = pc.if_else(pc.equal(column, ""), None, column)
        values, failed, _ = self.converted(column, kind)
        return Converted(values, failed | _any_of(faults))

    def converted(self, values: pa.Array, kind: Kind | None) -> Converted:
        if kind is Kind.NUMBER:
            return self._number(values)
        if kind is Kind.TRUTH:
            return self._truth(values)
        return self._time(values) if kind is Kind.TIME else Converted(self._text(values))

    def _text(self, values: pa.Array) -> pa.Array:
        if pa.types.is_floating(values.type):
            floats = pc.add(values.cast(pa.float64()), 0.0)  # That makes −0 into 0.
            is_whole = pc.and_(pc.equal(floats, pc.floor(floats)), pc.less(pc.abs(floats), float(LARGEST_EXACT)))
            digits = pc.if_else(is_whole, floats, None).cast(pa.int64(), safe=False).cast(pa.string())
            return pc.coalesce(digits, values.cast(pa.string()))
        if pa.types.is_timestamp(values.type):
            wall = pc.local_timestamp(self._time(values).values).cast(pa.string())
            return pc.replace_substring_regex(wall, r"\.000000$", "")
        return values.cast(pa.string())

    def _number(self, values: pa.Array) -> Converted:
        if pa.types.is_boolean(values.type):
            return Converted(values.cast(pa.float64()))
        numbers, faults = read_decimals(values, self.decimal, is_sql=True)
        failed = _any_of([(fault, rows) for fault, rows in faults if fault != NO_AMOUNT])
        failed = failed | (np.abs(numbers) >= LARGEST_EXACT)
        result = pa.array(numbers, mask=failed | _any_of(faults))
        if np.any(failed) and pa.types.is_string(values.type):
            result = pc.coalesce(result, _of_words(values).cast(pa.float64()))
            failed = failed & _is_null(result)
        return Converted(result, failed)

    def _truth(self, values: pa.Array) -> Converted:
        if pa.types.is_boolean(values.type):
            return Converted(values)
        numbers, failed, _ = self._number(values)
        return Converted(pc.not_equal(numbers, 0), failed)

    def _time(self, values: pa.Array) -> Converted:
        times, faults = read_times(values, self.time_format, self.input_timezone)
        is_null = _is_null(values)
        failed = _any_of(faults) & ~is_null
        return Converted(pa.array(times, self.type_of(Kind.TIME), mask=failed | is_null), failed)


def _of_words(text: pa.Array) -> pa.Array:
    words = pc.ascii_lower(text)
    return pc.if_else(pc.is_in(words, _TRUE), True, pc.if_else(pc.is_in(words, _FALSE), False, None))


def _is_null(values: pa.Array) -> np.ndarray:
    return np.asarray(values.is_null().to_numpy(zero_copy_only=False))


def _any_of(faults: Faults) -> np.ndarray | bool:
    result: np.ndarray | bool = False
    for _, rows in faults:
        result = result | rows
    return result
