"""The coder of everything that `Aggregate` gives a runner to shuffle or store.

Why this is safe: whoever can write a checkpoint must not be able to run code where the secret is. So nothing here is
pickled. It writes numbers, text, bytes and their containers as Beam's FastPrimitivesCoder does, and our few tuples
and arrays under tags of their own.
"""

import pickle
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders.coder_impl import StreamCoderImpl

from panpriv_beam.aggregation.message import Message, SealedMessage
from panpriv_beam.aggregation.result import Result
from panpriv_beam.aggregation.shard import FinishedShard
from panpriv_beam.cells.tally import Updates
from panpriv_beam.compat import format_1
from panpriv_beam.errors import PanprivError
from panpriv_beam.tables import packing
from panpriv_beam.tables.table import Table

_NONE, _INT, _FLOAT, _BYTES, _TEXT, _LIST, _TUPLE, _DICT = range(8)
_BOOL, _ARRAY, _TABLE, _PICKLE = 9, 0x40, 0x46, 0xFF
_OUR_TUPLES: dict[int, Any] = {0x41: Updates, 0x42: Message, 0x43: SealedMessage, 0x44: FinishedShard, 0x45: Result}
_TAGS = {list: _LIST, tuple: _TUPLE} | {kind: tag for tag, kind in _OUR_TUPLES.items()}
_FOREIGN = "The stored state holds something that no release of this job wrote. Restore it from a good copy."


class _WhatItCanWrite(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return value is None or type(value) in _TAGS or isinstance(value, int | float | bytes | str | dict | Table)


class Plain(metaclass=_WhatItCanWrite):
    """The type of all that `PlainCoder` writes, and the hint that selects it."""


ADDRESSED = tuple[str, Plain]


class _PlainImpl(StreamCoderImpl):
    """Within a stream a value has no length before it, as in the state that earlier releases stored."""

    def encode_to_stream(self, value: Any, stream: Any, nested: bool) -> None:
        _write(stream, value, nested)

    def decode_from_stream(self, stream: Any, nested: bool) -> Any:
        try:
            return _read(stream, nested)
        except (ValueError, TypeError, LookupError, EOFError, RuntimeError, AttributeError, pickle.UnpicklingError):
            raise PanprivError(_FOREIGN) from None

    def estimate_size(self, value: Any, nested: bool = False) -> int:
        return len(self.encode(value))


class PlainCoder(beam.coders.Coder):
    def _create_impl(self) -> Any:
        return _PlainImpl()

    def encode(self, value: Any) -> bytes:
        return bytes(self.get_impl().encode(value))

    def decode(self, encoded: bytes) -> Any:
        return self.get_impl().decode(encoded)

    @classmethod
    def from_type_hint(cls, typehint: Any, registry: Any) -> "PlainCoder":
        return cls()

    def to_type_hint(self) -> Any:
        return Plain


beam.coders.registry.register_coder(Plain, PlainCoder)


def _write(stream: Any, value: Any, nested: bool) -> None:
    if value is None:
        stream.write_byte(_NONE)
    elif isinstance(value, bool):
        stream.write(bytes([_BOOL, value]))
    elif isinstance(value, int | np.integer):
        stream.write_byte(_INT)
        stream.write_var_int64(int(value))
    elif isinstance(value, float):
        stream.write_byte(_FLOAT)
        stream.write_bigendian_double(value)
    elif isinstance(value, bytes | str):
        stream.write_byte(_BYTES if isinstance(value, bytes) else _TEXT)
        stream.write(value if isinstance(value, bytes) else value.encode(), nested)
    elif isinstance(value, Table):
        stream.write_byte(_TABLE)
        stream.write(packing.packed([value]), True)
    elif isinstance(value, np.ndarray):
        stream.write_byte(_ARRAY)
        stream.write(value.dtype.str.encode(), True)
        stream.write(value.tobytes(), True)
    else:
        is_dict = isinstance(value, dict)
        stream.write_byte(_DICT if is_dict else _TAGS[type(value)])
        stream.write_var_int64(len(value))
        for member in [each for pair in value.items() for each in pair] if is_dict else value:
            _write(stream, member, nested=True)


def _read(stream: Any, nested: bool) -> Any:
    if stream.size() <= 0:
        raise EOFError
    tag = stream.read_byte()
    if tag == _NONE:
        return None
    if tag == _BOOL:
        return bool(stream.read_byte())
    if tag == _INT:
        return stream.read_var_int64()
    if tag == _FLOAT:
        return stream.read_bigendian_double()
    if tag in (_BYTES, _TEXT, _PICKLE):
        data = stream.read(_length(stream) if nested else stream.size())
        if tag == _PICKLE:
            return format_1.unpickled(data, _OUR_TUPLES.values())
        return data if tag == _BYTES else data.decode()
    if tag == _ARRAY:
        dtype = stream.read(_length(stream)).decode()
        return np.frombuffer(stream.read(_length(stream)), dtype)  # It refuses a type that holds objects.
    if tag == _TABLE:
        return packing.unpacked(stream.read(_length(stream)))[0]
    if tag == _DICT:
        return {_read(stream, True): _read(stream, True) for _ in range(_length(stream))}
    if tag not in (_LIST, _TUPLE, *_OUR_TUPLES):
        raise ValueError
    members = [_read(stream, True) for _ in range(_length(stream))]
    return members if tag == _LIST else tuple(members) if tag == _TUPLE else _OUR_TUPLES[tag](*members)


def _length(stream: Any) -> int:
    """Beam's compiled stream does not check that a read stays within its bytes."""
    length = int(stream.read_var_int64())
    if not 0 <= length <= stream.size():
        raise ValueError
    return length
