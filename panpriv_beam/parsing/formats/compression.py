"""Opens a file, unpacked if its first bytes say gzip, zstd, bzip2 or xz."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import pyarrow as pa

from panpriv_beam import limits, storage
from panpriv_beam.errors import PanprivError


class _Codec(NamedTuple):
    name: str
    start: bytes
    """A pattern."""
    open: Callable[[Any], Any]


# Each of these raises for a file that is cut short; not every library's reader does.
_CODECS = (
    _Codec("gzip", rb"\x1f\x8b", lambda file: gzip.GzipFile(fileobj=file)),
    _Codec("zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda file: pa.CompressedInputStream(file, "zstd")),
    _Codec("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    _Codec("xz", rb"\xfd7zXZ\0", lzma.LZMAFile),
)
TOO_LARGE = "It unpacks to far more than can be held. Write it again in smaller blocks, and check it for huge values."


def is_compressed(path: str) -> bool:
    with storage.open_raw(path) as file:
        return _codec_of(file) is not None


@contextlib.contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    with storage.open_raw(path) as file:
        codec = _codec_of(file)
        if codec is None:
            yield file
            return
        try:
            yield codec.open(file)
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            raise PanprivError(f"The {codec.name} data is damaged or cut short. Copy the file again.") from None


@contextlib.contextmanager
def seekable(path: str, size: int) -> Iterator[Any]:
    """For formats that are read from their end, and so must be unpacked first. A local file is given by its path."""
    if not is_compressed(path):
        with storage.open_raw(path) as file:
            yield file if storage.is_remote(path) else path
        return
    with tempfile.TemporaryFile() as copy:
        with opened(path) as file:
            while block := file.read(2**20):
                if copy.tell() > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * size):
                    raise PanprivError(
                        f"It unpacks to over {limits.UNPACKED_RATIO} times its size. Unpack it yourself."
                    )
                copy.write(block)
        copy.seek(0)
        yield copy


def _codec_of(file: IO[bytes]) -> _Codec | None:
    start = file.read(10)
    file.seek(0)
    return next((codec for codec in _CODECS if re.match(codec.start, start)), None)
