"""The names and types of a log's columns, from the start of its first file."""

import contextlib
import csv
import re
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.orc
import pyarrow.parquet as pq

from panpriv_beam import storage
from panpriv_beam.connectors.files.source import FileSource
from panpriv_beam.connectors.settings import Input
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import access_log, compression, json_objects
from panpriv_beam.parsing.formats.batch import Request
from panpriv_beam.parsing.formats.detection import format_of
from panpriv_beam.parsing.formats.json_files import json_parts
from panpriv_beam.parsing.formats.records import Number
from panpriv_beam.parsing.formats.text import line_end
from panpriv_beam.parsing.settings import Parsing

_SAMPLE_BYTES, _LAYOUT_LINES = 2**18, 200
# A number, time or address; an email address; a path or URL; a UUID or a digest.
_A_VALUE = re.compile(r"\W*\d[\W\dTZ]*|.*\w@\w.*|/.*|\w+://.*|(?=.*\d)[0-9a-fA-F:-]{16,}")
_NO_HEADER = (
    "Its first row looks like data and not like names, so it is not shown. If it has no header, name its "
    "{count} columns with --set columns=NAME,NAME. Otherwise name them with --id and the other options."
)
_SCHEMA_READERS: dict[bytes, Callable[[Any], pa.Schema]] = {
    b"PAR1": pq.read_schema,
    b"ORC": lambda file: pyarrow.orc.ORCFile(file).schema,
    b"ARROW1": lambda file: pa.ipc.open_file(file).schema,
    b"\xff" * 4: lambda file: pa.ipc.open_stream(file).schema,
}
_ARROW_TYPES = {
    pa.types.is_temporal: "time",
    pa.types.is_integer: "whole number",
    pa.types.is_boolean: "true or false",
    pa.types.is_floating: "number",
    pa.types.is_decimal: "number",
    pa.types.is_nested: "list",
}
_ACCESS_LOG_TYPES = {"time_local": "time", "body_bytes_sent": "whole number"}


def columns_of(parsing: Input) -> dict[str, str]:
    for file in FileSource(parsing, parsing.path or "").listing(lambda _: False, may_be_empty=True).files:
        request = Request(file.path, file.status.size, [], parsing, None)
        with storage.naming(file.path):
            reader, head = format_of(request)
            if reader is access_log.access_log_parts:
                return dict.fromkeys(access_log.FIELDS, "text") | _ACCESS_LOG_TYPES
            if reader is not None:
                return _of_file(request, head, reader is json_parts) | dict.fromkeys(
                    file.partition, "text, in the path"
                )
    raise PanprivError(f"{parsing.path!r} matches no file with anything in it.")


def _of_file(request: Request, head: bytes, is_json: bool) -> dict[str, str]:
    try:
        if is_json:
            return dict(_of_json(head[:_SAMPLE_BYTES], request.parsing))
        schema = _binary_schema(request, head)
        return dict(_of_schema(_text_schema(request.parsing, head) if schema is None else schema))
    except PanprivError:
        raise
    except (pa.ArrowException, csv.Error, ValueError, EOFError, LookupError):
        raise PanprivError("Its columns cannot be listed. Name them with --id and the other options.") from None


def _binary_schema(request: Request, head: bytes) -> pa.Schema | None:
    if head.startswith(b"Obj\x01"):
        with compression.opened(request.path) as file:
            return pa.Table.from_pylist([next(iter(fastavro.reader(file)), {})]).schema
    for magic, read_schema in _SCHEMA_READERS.items():
        if head.startswith(magic):
            # A text file's header may start with the same letters.
            with (
                contextlib.suppress(pa.ArrowException, OSError),
                compression.seekable(request.path, request.size) as file,
            ):
                return read_schema(file)
    return None


def _text_schema(parsing: Parsing, head: bytes) -> pa.Schema:
    sample = head[: line_end(head, _SAMPLE_BYTES)] or head + b"\n"
    delimiter, title_lines = _layout(sample, parsing.delimiter or ",\t;|")
    dialect = pyarrow.csv.ParseOptions(delimiter=delimiter, invalid_row_handler=lambda _: "skip")
    naming = pyarrow.csv.ReadOptions(use_threads=False, column_names=parsing.columns)
    table = b"".join(sample.splitlines(keepends=True)[title_lines:])
    rows = pyarrow.csv.read_csv(pa.BufferReader(table), naming, dialect)
    if not parsing.columns and any(map(_is_a_value, rows.column_names, rows.columns)):
        raise PanprivError(_NO_HEADER.format(count=rows.num_columns))
    return rows.schema


def _layout(sample: bytes, delimiters: str) -> tuple[str, int]:
    """The delimiter that gives most lines the most values, and how many lines of titles come first."""
    lines = [line.decode(errors="replace") for line in sample.splitlines()[:_LAYOUT_LINES]]
    rows = {each: [next(csv.reader([line], delimiter=each), []) for line in lines] for each in delimiters}
    widths = {each: statistics.median_high(map(len, rows[each])) for each in delimiters}
    delimiter = max(delimiters, key=widths.__getitem__)
    return delimiter, next((at for at, row in enumerate(rows[delimiter]) if not _is_a_title(row, widths[delimiter])), 0)


def _is_a_title(row: list[str], width: int) -> bool:
    # A spreadsheet pads a title to the table's width. Of two columns, a header may leave the index unnamed.
    is_padded = width > 2 and not any(row[1:])
    return len(row) < width or is_padded


def _is_a_value(name: str, below: pa.ChunkedArray) -> bool:
    return bool(_A_VALUE.fullmatch(name.strip()) or (name and name in below.to_pylist()))


def _of_schema(fields: Any, above: str = "") -> Iterator[tuple[str, str]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _of_schema(field.type, f"{above}{field.name}.")
        else:
            words = (word for fits, word in _ARROW_TYPES.items() if fits(field.type))
            yield above + field.name.strip(), next(words, "text")


def _of_json(head: bytes, parsing: Parsing) -> Iterator[tuple[str, str]]:
    start = head.find(b"[") + 1 if parsing.records or head.lstrip().startswith(b"[") else 0
    objects = head[start:]
    for end in json_objects.object_ends(objects)[:1]:
        record = json_objects.parse(objects[objects.index(b"{") : end])
        if isinstance(record, dict) and any(map(_A_VALUE.fullmatch, record)):
            raise PanprivError("Its names look like data, so they are not shown. Write one object for each event.")
        if isinstance(record, dict):
            yield from _of_object(record, "")


def _of_object(record: dict[str, Any], above: str) -> Iterator[tuple[str, str]]:
    words = {str: "text", Number: "number", bool: "true or false", list: "list", type(None): "empty"}
    for name, value in record.items():
        if isinstance(value, dict) and any(_A_VALUE.fullmatch(each) or re.search(r"\d{3}", each) for each in value):
            yield above + name, "map"  # Its names may be IDs.
        elif isinstance(value, dict):
            yield from _of_object(value, f"{above}{name}.")
        else:
            yield above + name, words.get(type(value), "whole number")
