"""Reads the wanted columns of a Parquet file, a few row groups at a time."""

import contextlib
import functools
import os
import uuid
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import arrow_columns, compression
from panpriv_beam.parsing.formats.arrow_columns import BATCH_ROWS, Path
from panpriv_beam.parsing.formats.batch import Batch, Part, Request, by_row, no_column
from panpriv_beam.parsing.values.columns import Column

_PART_ROWS = 2**19
_SIGNATURE_BYTES = 28


def parquet_parts(request: Request, head: bytes) -> list[Part]:
    """Runs of row groups that workers can read side by side."""
    with _opened(request) as (file, _):
        paths, metadata = arrow_columns.paths_of(file.schema_arrow, request.columns), file.metadata
        _check_map_keys(file, paths)
        whole = compression.is_compressed(request.path)
        parts, first, rows = [], 0, 0
        for group in range(metadata.num_row_groups):
            rows += metadata.row_group(group).num_rows
            if (rows >= _PART_ROWS and not whole) or group == metadata.num_row_groups - 1:
                read = functools.partial(_read, request, paths, range(first, group + 1))
                parts.append(Part(read, 16 * rows))
                first, rows = group + 1, 0
        return parts


def _read(request: Request, paths: dict[Column, Path], groups: range) -> Iterator[Batch]:
    with _opened(request) as (file, source):
        wanted = sorted({".".join(path.names) for path in paths.values()})
        chunks = [chunk for group in groups for chunk in _chunks(file.metadata.row_group(group), wanted)]
        repetitive = sorted({chunk.path_in_schema for chunk in chunks if _is_repetitive(chunk)} & set(wanted))
        in_utc, leaves = _int96_columns(file), map(file.schema.column, range(len(file.schema)))
        uuids = {leaf.path for leaf in leaves if leaf.logical_type.type == "UUID"}
        file = pq.ParquetFile(source, metadata=file.metadata, read_dictionary=repetitive, **_OPTIONS)
        first = 1 + sum(file.metadata.row_group(group).num_rows for group in range(groups.start))
        for batch in file.iter_batches(BATCH_ROWS, groups, wanted, use_threads=False):
            columns = arrow_columns.taken(batch, paths)
            for column, path in paths.items():
                if ".".join(path.names) in in_utc:
                    columns[column] = columns[column].cast(pa.timestamp("us", "UTC"))
                elif ".".join(path.names) in uuids:
                    columns[column] = _uuids_as_text(columns[column])
            yield Batch(columns, by_row(first))
            first += batch.num_rows


_OPTIONS = {"buffer_size": 2**20, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}


@contextlib.contextmanager
def _opened(request: Request) -> Iterator[tuple[pq.ParquetFile, Any]]:
    with compression.seekable(request.path, request.size) as source, arrow_columns.reading("Parquet"):
        file = pq.ParquetFile(source, **_OPTIONS)
        with pa.OSFile(source) if isinstance(source, str) else contextlib.nullcontext(source) as raw:
            raw.seek(-8, os.SEEK_END)
            footer_bytes = int.from_bytes(raw.read(4), "little")
        # A signature follows such a footer. Arrow aborts the process if it is asked about an encrypted column.
        if footer_bytes - file.metadata.serialized_size == _SIGNATURE_BYTES:
            raise PanprivError("The Parquet file has encrypted columns. Give a decrypted copy.")
        yield file, source


def _chunks(group: pq.RowGroupMetaData, wanted: list[str]) -> Iterator[pq.ColumnChunkMetaData]:
    """Those of the wanted columns. Their sizes are declared, so a huge value is refused before it is unpacked."""
    for chunk in map(group.column, range(group.num_columns)):
        if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in wanted):
            size, values = chunk.total_uncompressed_size, chunk.num_values
            if size > max(
                limits.UNPACKED_BYTES,
                min(limits.ID_BYTES * values, limits.UNPACKED_RATIO * chunk.total_compressed_size),
            ):
                raise PanprivError(compression.TOO_LARGE)
            yield chunk


def _is_repetitive(chunk: pq.ColumnChunkMetaData) -> bool:
    """Such text is read as a dictionary: that is faster, and a long value is not written out for every row."""
    if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
        return False
    has_long_values = not (chunk.is_stats_set and chunk.statistics.has_min_max)
    return bool(has_long_values or chunk.total_compressed_size < 2 * chunk.num_values)


def _uuids_as_text(values: pa.Array) -> pa.Array:
    """Arrow gives them as bytes or as UUIDs, depending on its version."""
    encoded = getattr(values, "storage", values).dictionary_encode()
    return pa.array([str(uuid.UUID(bytes=each)) for each in encoded.dictionary.to_pylist()], pa.string()).take(
        encoded.indices
    )


def _int96_columns(file: pq.ParquetFile) -> set[str]:
    """Spark and Hive write instants as INT96, in UTC. Impala writes the wall clock."""
    if "impala" in (file.metadata.created_by or ""):
        return set()
    leaves = map(file.schema.column, range(len(file.schema)))
    return {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}


def _check_map_keys(file: pq.ParquetFile, paths: dict[Column, Path]) -> None:
    """Any row may lack a map's key, but one that no row has is a mistake in the job."""
    for column, path in paths.items():
        if path.map_key is None or not file.metadata.num_rows:
            continue
        batches = file.iter_batches(4096, columns=[".".join(path.names)], use_threads=False)
        if not any(pc.count(arrow_columns.taken(batch, {column: path})[column]).as_py() for batch in batches):
            raise no_column(column, [], "; no row's map has that key")
