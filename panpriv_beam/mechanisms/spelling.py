"""An item's text as a row of half-bytes, with a check, and back.

    the text, padded with 0xFF to `length` bytes | 15 check bits and 1 bit for "cut" | as 2·length + 4 half-bytes

A longer item is cut at the last whole character that fits, before anything is hashed.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from panpriv_beam.privacy import hashing

CUT_MARK = "…"
_PADDING = 0xFF  # No UTF-8 text holds it.


@dataclass(frozen=True, eq=False)
class Spelt:
    padded: np.ndarray
    """One row of bytes for each item."""
    cut: np.ndarray

    @classmethod
    def of(cls, text: pa.Array, length: int) -> "Spelt":
        data, edges = hashing.spans(text)
        data, starts, lengths = np.append(data, np.zeros(length, np.uint8)), edges[:-1].astype(np.int64), np.diff(edges)
        cut, kept = lengths > length, np.minimum(lengths, length)
        if cut.any():
            for _ in range(3):  # A character has up to three bytes that go on from its first.
                kept -= cut & (kept > 0) & (data[starts + kept] >> 6 == 0b10)
        from_each_byte = np.ndarray((data.size - length + 1,), f"V{length}", data, strides=(1,))
        padded = from_each_byte[starts].view(np.uint8).reshape(-1, length)
        padding_after = np.triu(np.full((length + 1, length), _PADDING, np.uint8))
        return cls(padded | padding_after.take(kept, axis=0), cut)

    @classmethod
    def from_symbols(cls, symbols: np.ndarray) -> "Spelt":
        """The check is not looked at: compare the result's own `symbols`."""
        data = (symbols[:, 0::2] << 4 | symbols[:, 1::2]).astype(np.uint8)
        return cls(data[:, :-2], data[:, -1] & 1 == 1)

    @functools.cached_property
    def fingerprints(self) -> np.ndarray:
        rows = np.column_stack([self.padded, self.cut.astype(np.uint8)])
        edges = np.arange(len(rows) + 1, dtype=np.int32) * np.int32(rows.shape[1])
        buffers = [None, pa.py_buffer(edges), pa.py_buffer(np.ascontiguousarray(rows))]
        return hashing.fingerprints(pa.Array.from_buffers(pa.string(), len(rows), buffers))

    def symbols(self, hashes: np.ndarray) -> np.ndarray:
        """The check is the low bits of `hashes`."""
        check = [(hashes >> 8).astype(np.uint8), hashes.astype(np.uint8) & 0xFE | self.cut]
        by_place = np.array([*self.padded.T, *check])  # So that one place of every item lies together in memory.
        return np.stack([by_place >> 4, by_place & 15], axis=1).reshape(2 * len(by_place), len(hashes)).T

    def text(self, row: int) -> str:
        data = self.padded[row].tobytes().rstrip(bytes([_PADDING]))
        return data.decode(errors="backslashreplace") + (CUT_MARK if self.cut[row] else "")
