"""Reads the wanted columns of an Arrow file (Feather) or stream."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import arrow_columns, compression
from panpriv_beam.parsing.formats.arrow_columns import BATCH_ROWS, Path
from panpriv_beam.parsing.formats.batch import Batch, Part, Request, by_row
from panpriv_beam.parsing.values.columns import Column


def arrow_parts(request: Request, head: bytes) -> list[Part]:
    is_file = head.startswith(b"ARROW1")
    with _opened(request, is_file, []) as reader:
        paths = arrow_columns.paths_of(reader.schema, request.columns)
        wanted = sorted({reader.schema.get_field_index(path.names[0]) for path in paths.values()})
    return [Part(functools.partial(_read, request, is_file, wanted, paths), request.size)]


def _read(request: Request, is_file: bool, wanted: list[int], paths: dict[Column, Path]) -> Iterator[Batch]:
    with _opened(request, is_file, wanted) as reader:
        first = 1
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            if batch.nbytes > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * request.size):
                raise PanprivError(compression.TOO_LARGE)
            batch.validate(full=True)  # Arrow trusts a file's offsets otherwise.
            for start in range(0, batch.num_rows, BATCH_ROWS):
                yield Batch(arrow_columns.taken(batch.slice(start, BATCH_ROWS), paths), by_row(first + start))
            first += batch.num_rows


@contextlib.contextmanager
def _opened(request: Request, is_file: bool, wanted: list[int]) -> Iterator[Any]:
    """With no `wanted` columns, it has all."""
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=wanted)
    with compression.seekable(request.path, request.size) as source, arrow_columns.reading("Arrow"):
        source = pa.memory_map(source) if isinstance(source, str) else source
        yield (pa.ipc.open_file if is_file else pa.ipc.open_stream)(source, options=options)
