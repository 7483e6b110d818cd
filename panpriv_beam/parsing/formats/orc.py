"""Reads the wanted columns of an ORC file."""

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

_SCAN_ROWS = 1024  # ORC does not say how large its values are, so few are unpacked before their size is looked at.


def orc_parts(request: Request, head: bytes) -> list[Part]:
    with compression.seekable(request.path, request.size) as source, arrow_columns.reading("ORC"):
        paths = arrow_columns.paths_of(_fragment(source).physical_schema, request.columns)
    return [Part(functools.partial(_read, request, paths), 4 * request.size)]


def _read(request: Request, paths: dict[Column, Path]) -> Iterator[Batch]:
    with compression.seekable(request.path, request.size) as source, arrow_columns.reading("ORC"):
        wanted, first = sorted({path.names[0] for path in paths.values()}), 1
        scanned = _fragment(source).to_batches(
            columns=wanted, batch_size=_SCAN_ROWS, batch_readahead=0, use_threads=False
        )
        for batch in _joined(scanned):
            yield Batch(arrow_columns.taken(batch, paths), by_row(first))
            first += batch.num_rows


def _joined(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    held, size = [], 0
    for batch in batches:
        if batch.nbytes > limits.UNPACKED_BYTES:
            raise PanprivError(compression.TOO_LARGE)
        held.append(batch)
        size += batch.nbytes
        if len(held) * _SCAN_ROWS >= BATCH_ROWS or size > limits.LINE_BYTES:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, size = [], 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


def _fragment(source: Any) -> Any:
    import pyarrow.dataset  # It is slow to load, and only ORC needs it.

    return pyarrow.dataset.OrcFileFormat().make_fragment(pa.OSFile(source) if isinstance(source, str) else source)
