"""The envelope of a saved sketch: versioned, checksummed, and free of pickle.

docs/reference/saved-sketches.md describes it.

Why this is private: the header holds settings alone and the body holds the noisy cells, in full. Neither the length
nor the header depends on the data.
"""

import hashlib
import json
import struct
from collections.abc import Sequence
from typing import Any

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError

MAGIC = b"PANPRIV\x00"
VERSION = 3
_PREFIX = struct.Struct("<8sIIQ")  # Magic, version, header length, body length.
PREFIX_BYTES = _PREFIX.size
_DIGEST_BYTES = 32
_GET_ANOTHER = "Copy it again from where it was saved."


def encode(header: dict[str, Any], body: Sequence[bytes | memoryview]) -> bytes:
    text = json.dumps(header, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()
    data = b"".join([_PREFIX.pack(MAGIC, VERSION, len(text), sum(map(len, body))), text, *body])
    return data + hashlib.sha256(data).digest()


def declared_length(prefix: bytes | memoryview) -> int:
    """How long the sketch that starts with these bytes is. Lets a caller refuse a file before reading it."""
    if bytes(prefix[: len(MAGIC)]) != MAGIC[: len(prefix)] or not prefix:
        raise PanprivError("This is not a saved sketch. Give what to_bytes() returned, or a file that a job saved.")
    if len(prefix) < PREFIX_BYTES:
        raise PanprivError(f"The saved sketch is cut short. {_GET_ANOTHER}")
    _, version, header_bytes, body_bytes = _PREFIX.unpack_from(prefix)
    if version > VERSION:
        raise PanprivError(
            f"The sketch was saved in format {version}; this release reads up to {VERSION}. Upgrade panpriv-beam."
        )
    if version < 1 or header_bytes > limits.HEADER_BYTES or body_bytes > limits.SKETCH_BYTES + limits.HEADER_BYTES:
        raise PanprivError(f"The saved sketch is damaged: it declares an impossible size or version. {_GET_ANOTHER}")
    return int(PREFIX_BYTES + header_bytes + body_bytes + _DIGEST_BYTES)


def version_of(data: bytes | bytearray | memoryview) -> int:
    return int(_PREFIX.unpack_from(data)[1])


def decode(data: bytes | bytearray | memoryview) -> tuple[bytes, memoryview]:
    """The header's JSON text and the body, once the length and the checksum are right."""
    view = memoryview(data).cast("B")
    length = declared_length(view)
    if len(view) != length:
        problem = "is cut short" if len(view) < length else "has extra bytes at its end"
        raise PanprivError(f"The saved sketch {problem}. {_GET_ANOTHER}")
    if hashlib.sha256(view[:-_DIGEST_BYTES]).digest() != view[-_DIGEST_BYTES:]:
        raise PanprivError(f"The saved sketch was altered or damaged: its checksum is wrong. {_GET_ANOTHER}")
    end = PREFIX_BYTES + _PREFIX.unpack_from(view)[2]
    return bytes(view[PREFIX_BYTES:end]), view[end:-_DIGEST_BYTES]


def split(data: bytes) -> list[bytes]:
    """Sketches that were joined end to end."""
    sketches, at = [], 0
    while at < len(data):
        length = declared_length(data[at : at + PREFIX_BYTES])
        sketches.append(data[at : at + length])
        at += length
    return sketches
