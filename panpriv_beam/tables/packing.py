"""Tables as bytes, and the padding that goes under the seal with them.

Why this is private: a seal hides all but the length. A stored table's length is a power of two, and the size at which
it doubles is drawn at random and kept under the seal. A shard's least length has room for 16 IDs that each take all the
bytes that one can. So one ID changes the length with a chance of one in eight at most, and a usual one with far less.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from panpriv_beam import limits
from panpriv_beam.privacy.hashing import spans
from panpriv_beam.tables.table import Table

LEAST_BYTES = 2**15
_IDS_TO_FILL, _MOST_LEAST_BYTES = 16, 2**22
MOST_HIDDEN = _MOST_LEAST_BYTES // _IDS_TO_FILL
"""One ID that can add more bytes to a shard than this can make it double."""


def packed(tables: Sequence[Table]) -> bytes:
    parts = [np.array([len(tables)], "<i8")]
    for table in tables:
        labels = -1 if table.labels is None else len(table.labels)
        extra = -table.most_samples if table.samples is not None else table.steps is not None  # No table has both.
        parts.append(np.array([table.size, len(table.totals), extra, labels], "<i8"))
        parts += [table.ids.astype("<u8", copy=False), table.totals.astype("<i8", copy=False)]
        parts += [table.keys.astype("<i4", copy=False), table.more]
        parts += [] if table.steps is None else [table.steps.astype("<i4", copy=False)]
        parts += [] if table.samples is None else [table.samples.astype("<i8", copy=False)]
        if table.labels is not None:
            text, edges = spans(table.labels)
            parts += [edges.astype("<i4"), text]
    return b"".join(part.tobytes() for part in parts)


def array_reader(data: bytes | memoryview) -> Callable[[Any, int], np.ndarray]:
    """Gives a function that takes the next array, by its type and length. That raises ValueError past the end."""
    at = 0

    def array(kind: Any, count: int) -> np.ndarray:
        nonlocal at
        if count < 0:
            raise ValueError
        values = np.frombuffer(data, kind, count, at).copy()
        at += values.nbytes
        return values

    return array


def unpacked(data: bytes | memoryview) -> list[Table]:
    """Whatever follows the tables is padding. Raises ValueError if the bytes are not tables."""
    array, tables = array_reader(data), []
    for _ in range(array("<i8", 1)[0]):
        rows, columns, extra, count = array("<i8", 4).tolist()
        ids, totals = array("<u8", rows), array("<i8", columns * rows).reshape(columns, rows)
        keys, more, steps = array("<i4", rows), array("?", rows), array("<i4", rows) if extra > 0 else None
        samples, labels = array("<i8", rows) if extra < 0 else None, None
        if count >= 0:
            edges = array("<i4", count + 1)
            labels = pa.Array.from_buffers(
                pa.string(), count, [None, *map(pa.py_buffer, (edges, array("u1", edges[-1])))]
            )
            labels.view(pa.binary()).validate(full=True)
        tables.append(Table(ids, keys, more, totals, steps, labels, samples, max(-extra, 0)))
    return tables


def most_bytes_of_an_id(rows: int, words: int, has_labels: bool) -> int:
    return rows * (17 + 8 * words + has_labels * (4 + limits.ID_BYTES))


def least_length(bytes_of_an_id: int) -> int:
    return min(max(LEAST_BYTES, 1 << (_IDS_TO_FILL * bytes_of_an_id - 1).bit_length()), _MOST_LEAST_BYTES)


def padded(data: bytes, seed: int, least: int = LEAST_BYTES) -> bytes:
    """Each length serves up to a size between its half and its whole, which the secret `seed` picks."""
    length = least
    while len(data) > length // 2 + int.from_bytes(hashlib.sha256(f"{seed}/{length}".encode()).digest()) % (
        length // 2
    ):
        length *= 2
    return data.ljust(length, b"\0")
