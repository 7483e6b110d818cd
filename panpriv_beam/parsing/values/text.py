"""Makes a raw column of text fit to be read: checked to be UTF-8, and without the spaces around its values."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam import limits
from panpriv_beam.parsing.values.faults import Fault, Faults
from panpriv_beam.privacy.hashing import spans

_NOT_UTF8 = Fault("bad_text", "The text is not UTF-8. Set input.encoding, such as cp1252.", needs_setting=True)
_HALF_A_PAIR = Fault("bad_text", "The text has half of a surrogate pair, as when an emoji is cut in two. Mend it.")
_SURROGATE = re.compile(rb"\xed[\xa0-\xbf][\x80-\xbf]")
_TOO_LONG = Fault("bad_text", f"The value is longer than {limits.ID_BYTES:,} bytes. Check the column's name.")
_SPACES = " \t\r\n\x0b\x0c\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"


def tidied(column: pa.Array, faults: Faults) -> pa.Array:
    """Types other than text are left alone."""
    if pa.types.is_dictionary(column.type):
        column = _decoded(column, faults)
    if column.type in (pa.large_string(), pa.string_view(), pa.null()):
        column = column.cast(pa.string())
    if column.type not in (pa.string(), pa.binary()):
        return column
    data, edges = spans(column)
    is_ascii = data.max(initial=0) < 127
    column = column.view(pa.string()) if is_ascii else _checked(column.view(pa.binary()), faults)
    if data.size and (not is_ascii or (data.min() <= 32 and _any_at_an_end(data, edges))):
        column = pc.utf8_trim(column, _SPACES)
    return column


def _any_at_an_end(data: np.ndarray, edges: np.ndarray) -> bool:
    return bool(min(data.take(edges[:-1], mode="clip").min(), data.take(edges[1:] - 1, mode="clip").min()) <= 32)


def _checked(column: pa.Array, faults: Faults) -> pa.Array:
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        values = column.to_pylist()
        broken = np.array([value is not None and value.decode(errors="ignore").encode() != value for value in values])
        is_half = np.array([bool(value and _SURROGATE.search(value)) for value in values])
        faults += [(_HALF_A_PAIR, broken & is_half), (_NOT_UTF8, broken & ~is_half)]
        return pc.if_else(broken, None, column).cast(pa.string())


def _decoded(column: pa.DictionaryArray, faults: Faults) -> pa.Array:
    """A long value that stands in every row would fill the memory, so it is never written out."""
    values = column.dictionary
    if values.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        too_long = pc.greater(pc.binary_length(values), limits.ID_BYTES)
        if pc.any(too_long).as_py():
            faults.append((_TOO_LONG, np.asarray(too_long.take(column.indices).fill_null(False))))
            values = pc.if_else(too_long, None, values)
    return values.take(column.indices)
