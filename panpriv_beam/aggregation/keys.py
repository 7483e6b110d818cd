"""The public keys, of one column or several, and where a row's key stands among them."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.ids import canonical_text
from panpriv_beam.privacy.hashing import spans

SEPARATOR = "|"
_ESCAPED_PART = re.compile(r"((?:\\[\\|]|[^|])*)\|")


def whole_key(parts: Sequence[str]) -> str:
    """Of several columns. If a part holds a bar, that is written \\|, and the key's backslashes are doubled.

    Such a key has more bars than any other, so no two keys are written alike.
    """
    if len(parts) > 1 and any(SEPARATOR in part for part in parts):
        parts = [part.replace("\\", "\\\\").replace(SEPARATOR, "\\|") for part in parts]
    return SEPARATOR.join(parts)


def parts_of(key: str, columns: int) -> list[str]:
    if columns == 1:
        return [key]
    if key.count(SEPARATOR) < columns:
        return key.split(SEPARATOR)
    return [re.sub(r"\\([\\|])", r"\1", part) for part in _ESCAPED_PART.findall(key + SEPARATOR)]


def public_keys(keys: Any, columns: int = 1) -> tuple[str, ...] | None:
    """For several columns, `keys` is a list of values for each, or else lists whole keys such as "DE|phone"."""
    if keys is None:
        return None
    if isinstance(keys, Iterable) and not isinstance(keys, str | bytes):
        keys = list(keys)
        if keys and all(isinstance(each, list | tuple | range) for each in keys):
            keys = _every_combination(keys, columns)
    listed = canonical_text(keys, "keys")
    _check_count(len(listed))
    for key in listed if columns > 1 else ():
        if len(parts := parts_of(key, columns)) != columns or whole_key(parts) != key:
            raise PanprivError(
                f"key names {columns} columns, so keys must hold {columns} lists, one for each, or whole keys such as "
                "DE|phone. In a whole key, write a bar within a value as \\|, and then each backslash twice."
            )
    return listed


def positions(columns: Sequence[pa.Array], keys: pa.Array) -> np.ndarray:
    """Of each row's key, given its columns as canonical text; −1 if it is not listed."""
    return np.asarray(pc.index_in(_whole_keys(columns), keys).fill_null(-1).to_numpy(), np.int64)


def placed(columns: Sequence[pa.Array], keys: pa.Array | None) -> tuple[np.ndarray, pa.Array | None]:
    """Each row's position. With no list of keys, it is among the labels that come too; −1 if the row has no key."""
    if keys is not None:
        return positions(columns, keys), None
    text = _whole_keys(columns)
    lengths, separators = pc.binary_length(text), len(columns) - 1
    is_a_key = pc.and_(pc.greater(lengths, separators), pc.less_equal(lengths, limits.ID_BYTES))
    encoded = pc.if_else(is_a_key, text, None).dictionary_encode()
    return np.asarray(encoded.indices.fill_null(-1).to_numpy(), np.int64), encoded.dictionary


def _whole_keys(columns: Sequence[pa.Array]) -> pa.Array:
    """As `whole_key`, for each row. A null is an empty value, as CSV would write it."""
    parts = [column.fill_null("") if column.null_count else column for column in columns]
    if len(parts) == 1:
        return parts[0]
    plain = pc.binary_join_element_wise(*parts, SEPARATOR)
    if not any((spans(part)[0] == ord(SEPARATOR)).any() for part in parts):
        return plain
    escaped = (pc.replace_substring(pc.replace_substring(part, "\\", "\\\\"), SEPARATOR, "\\|") for part in parts)
    has_a_bar = pc.greater_equal(pc.count_substring(plain, SEPARATOR), len(parts))
    return pc.if_else(has_a_bar, pc.binary_join_element_wise(*escaped, SEPARATOR), plain)


def _every_combination(lists: list[Any], columns: int) -> list[str]:
    if len(lists) != columns:
        raise PanprivError(f"keys holds {len(lists)} lists and key names {columns}. Give one list for each column.")
    values = [canonical_text(each, "keys") for each in lists]
    _check_count(math.prod(map(len, values)))
    return list(map(whole_key, itertools.product(*values)))


def _check_count(count: int) -> None:
    if count > limits.KEYS:
        raise PanprivError(f"keys lists more than {limits.KEYS:,} keys. For many items, use Frequencies.")
