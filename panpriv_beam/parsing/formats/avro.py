"""Reads Avro's container files. Blocks are unpacked here and not by fastavro, which puts no limit on their size."""

import bz2
import functools
import io
import itertools
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import fastavro
import pyarrow as pa

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import compression
from panpriv_beam.parsing.formats.arrow_columns import BATCH_ROWS
from panpriv_beam.parsing.formats.avro_records import Schema
from panpriv_beam.parsing.formats.batch import Batch, Part, Request, by_row, no_column
from panpriv_beam.parsing.formats.records import RecordColumns

_DAMAGED = "The Avro data is damaged or cut short. Copy the file again."
_SYNC_BYTES = 16


def avro_parts(request: Request, head: bytes) -> list[Part]:
    with compression.opened(request.path) as file:
        _header(file)[0].check_has(request.columns)
    return [Part(functools.partial(_read, request), 16 * request.size)]


def _read(request: Request) -> Iterator[Batch]:
    columns, first = RecordColumns(request.columns, request.parsing.decimal), 1
    with compression.opened(request.path) as file:
        schema, unpack, sync = _header(file)
        schema.keep_to(request.columns)
        for count, data in _blocks(file, sync):
            block = io.BytesIO(_unpacked(unpack, data))
            for _ in range(count):
                if (record := schema.read(block)) is None:
                    raise PanprivError(_DAMAGED)
                if fault := columns.add(record):
                    raise PanprivError(f"Row {first + len(columns):,}: {fault.advice}")
            if len(columns) >= BATCH_ROWS or block.tell() > limits.MESSAGE_BYTES:
                place, first = by_row(first), first + len(columns)
                yield Batch(columns.take(), place)
    lacking = [
        each
        for each in request.columns
        if each not in columns.seen and "." in each.name and each.role in ("key", "value")
    ]
    if (
        lacking
        and first + len(columns) > 1
        and schema.is_in_a_map(lacking[0])
        and lacking[0].name not in request.optional
    ):
        raise no_column(lacking[0], [], "; no row has that key")
    yield Batch(columns.take(), by_row(first))


def _header(file: IO[bytes]) -> tuple[Schema, Callable[[bytes, int], bytes], bytes]:
    _exactly(file, 4)
    settings = {}
    while count := _long(file):
        if count < 0:
            _long(file)
        for _ in range(abs(count)):
            name = _exactly(file, _long(file))
            settings[name] = _exactly(file, _long(file))
    codec = settings.get(b"avro.codec", b"null")
    if codec not in _CODECS:
        raise PanprivError("Its Avro codec is not known here. Use deflate, snappy, zstandard, bzip2 or xz.")
    return Schema(settings.get(b"avro.schema", b"")), _CODECS[codec], _exactly(file, _SYNC_BYTES)


def _blocks(file: IO[bytes], sync: bytes) -> Iterator[tuple[int, bytes]]:
    while start := file.read(1):
        count, data = _long(file, start), _exactly(file, _long(file))
        if file.read(_SYNC_BYTES) != sync:
            raise PanprivError(_DAMAGED)
        yield count, data


def _long(file: IO[bytes], start: bytes = b"") -> int:
    data = start or _exactly(file, 1)
    while data[-1] & 0x80 and len(data) < 10:
        data += _exactly(file, 1)
    try:
        number: Any = fastavro.schemaless_reader(io.BytesIO(data), "long", None)
    except (EOFError, IndexError):
        raise PanprivError(_DAMAGED) from None
    return int(number)


def _exactly(file: IO[bytes], count: int) -> bytes:
    if count > limits.UNPACKED_BYTES:
        raise PanprivError(compression.TOO_LARGE)
    if count < 0 or len(data := file.read(count)) < count:
        raise PanprivError(_DAMAGED)
    return data


def _unpacked(unpack: Callable[[bytes, int], bytes], data: bytes) -> bytes:
    try:
        block = unpack(data, limits.UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException):
        raise PanprivError(_DAMAGED) from None
    if len(block) > limits.UNPACKED_BYTES:
        raise PanprivError(compression.TOO_LARGE)
    return block


def _snappy(data: bytes, most: int) -> bytes:
    """A block starts with its unpacked length, seven bits a byte, and ends with a CRC-32 of its content."""
    length_bytes = 1 + sum(1 for _ in itertools.takewhile(lambda byte: byte & 0x80, data[:5]))
    length = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(data[:length_bytes]))
    if length >= most:
        raise PanprivError(compression.TOO_LARGE)
    block = pa.decompress(data[:-4], length, "snappy", asbytes=True)
    if zlib.crc32(block).to_bytes(4) != data[-4:]:
        raise PanprivError(_DAMAGED)
    return bytes(block)


def _zstandard(data: bytes, most: int) -> bytes:
    stream = pa.CompressedInputStream(pa.BufferReader(data), "zstd")
    parts: list[bytes] = []
    while len(parts) * 2**18 < most and (part := stream.read(2**18)):
        parts.append(part)
    return b"".join(parts)


_CODECS: dict[bytes, Callable[[bytes, int], bytes]] = {
    b"null": lambda data, most: data,
    b"deflate": lambda data, most: zlib.decompressobj(-15).decompress(data, most),
    b"bzip2": lambda data, most: bz2.BZ2Decompressor().decompress(data, most),
    b"xz": lambda data, most: lzma.LZMADecompressor(memlimit=2**28).decompress(data, most),
    b"snappy": _snappy,
    b"zstandard": _zstandard,
}
