"""Reads files of JSON objects: one on each line, run together, or spread over lines."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import json_objects
from panpriv_beam.parsing.formats.batch import Batch, Part, Request
from panpriv_beam.parsing.formats.json_arrays import array_batches, array_parts
from panpriv_beam.parsing.formats.json_objects import JsonColumns
from panpriv_beam.parsing.formats.text import Chunk, Cursor, Text, count_lines, cuts, line_end, next_line, range_of
from panpriv_beam.parsing.values.columns import Column

_GLANCE_BYTES = 2**9
_SAMPLE_BYTES = 2**16
_PREFIX = re.compile(rb'^[^\n]*?(?=\{ *")', re.MULTILINE)


class _Object(NamedTuple):
    line: int
    data: bytes


def json_parts(request: Request, head: bytes) -> list[Part]:
    if _is_array(request, head):
        return array_parts(request, head)
    text, by_line = Text(request.path, request.parsing.encoding), request.parsing.json_prefix or _is_by_line(head)
    offsets = cuts(request, text) if by_line else []
    read, size = functools.partial(_read, request, by_line, offsets), request.size // (len(offsets) + 1)
    return [Part(functools.partial(read, at), size) for at in range(len(offsets) + 1)]


def fields_in(request: Request) -> Iterator[set[Column]]:
    """After each block that has any object, the columns seen so far."""
    text, columns = Text(request.path, request.parsing.encoding), JsonColumns(request.columns, None)
    if _is_array(request, head := text.head()):
        yield from (
            columns.seen
            for batch in array_batches(request, columns, quick=False)
            if len(batch.columns[request.columns[0]])
        )
        return
    by_line = request.parsing.json_prefix or _is_by_line(head)
    for chunk in _chunks(Cursor(text), by_line, request.parsing.json_prefix):
        starts = [chunk.data[: line_end(chunk.data, size)] for size in (_GLANCE_BYTES, _SAMPLE_BYTES) if by_line]
        for data in (*starts, chunk.data):  # The first lines nearly always settle it.
            found, _ = columns.one_by_one([each.data for each in _objects(data, by_line)])
            if len(found[request.columns[0]]):
                yield columns.seen


def wrapping_hint(request: Request) -> str:
    """For a file whose objects may lie under one key. A key with a digit in it may be someone's data."""
    head = Text(request.path, request.parsing.encoding).head()[:_SAMPLE_BYTES]
    match = re.search(rb'"([A-Za-z_]{1,40})"\s*:\s*\[\s*\{', head)
    if (
        not match
        or request.parsing.records
        or any(each.name.startswith(match[1].decode() + ".") for each in request.columns)
    ):
        return ""
    return f" If the events are the list under {match[1].decode()!r}, set input.records: {match[1].decode()}."


def _is_array(request: Request, head: bytes) -> bool:
    return bool(request.parsing.records) or (opens_an_array(head) and not request.parsing.json_prefix)


def opens_an_array(head: bytes) -> bool:
    return re.match(rb"\s*\[\s*(\{|\]\s*$)", head) is not None


def _is_by_line(head: bytes) -> bool:
    """Not if the first object is whole and spans lines, or if a very long first line goes on after it."""
    head = head.lstrip()
    ends = json_objects.object_ends(head[:_SAMPLE_BYTES]) or json_objects.object_ends(head)
    if not ends:  # The first object is cut, or longer than the head.
        return not re.match(rb"\{ *[\r\n]", head)
    if json_objects.parse(head[: ends[0]]) == json_objects.NOT_JSON:
        return True
    return not count_lines(head[: ends[0]]) and (len(ends) == 1 or count_lines(head[:_SAMPLE_BYTES]) > 0)


def _read(request: Request, by_line: bool, offsets: list[int], part: int) -> Iterator[Batch]:
    text = Text(request.path, request.parsing.encoding)
    if own := range_of(part, offsets, functools.partial(next_line, text)):
        columns = JsonColumns(request.columns, request.parsing.decimal)
        for chunk in _chunks(Cursor(text, *own), by_line, request.parsing.json_prefix):
            yield _batch(chunk, columns, by_line)


def _chunks(cursor: Cursor, by_line: bool, has_prefix: bool) -> Iterator[Chunk]:
    while chunk := cursor.offer():
        end = line_end(chunk.data) if by_line else (json_objects.object_ends(chunk.data) or [0])[-1]
        if cursor.at_end:
            if json_objects.depths(chunk.data)[-1] > 0 and chunk.data.count(b"{") > 1 and not by_line:
                line = chunk.line(count_lines(chunk.data[: chunk.data.index(b"{")]))
                raise PanprivError(f"The object on line {line:,} is never closed. Mend it or remove it.")
            end = len(chunk.data)
        cursor.take(end)
        if end:
            yield chunk._replace(data=_PREFIX.sub(b"", chunk.data[:end]) if has_prefix else chunk.data[:end])


def _batch(chunk: Chunk, columns: JsonColumns, by_line: bool) -> Batch:
    if by_line and (found := columns.all_at_once(chunk.data)):
        return Batch(found, lambda row: chunk.place(row)())
    objects = _objects(chunk.data, by_line)
    found, faults = columns.decode([each.data for each in objects])
    lines = [each.line for at, each in enumerate(objects) if at not in faults]
    unreadable = [(chunk.place(objects[at].line), fault) for at, fault in faults.items()]
    return Batch(found, lambda row: chunk.place(lines[row])(), unreadable)


def _objects(data: bytes, by_line: bool) -> list[_Object]:
    if not by_line:
        return list(_run_together(data, 0))
    objects: list[_Object] = []
    for number, line in enumerate(data.splitlines()):
        if b"}{" in line.replace(b" ", b"") and not isinstance(json_objects.parse(line), dict):
            objects += _run_together(line, number)
        elif line.strip():
            objects.append(_Object(number, line))
    return objects


def _run_together(data: bytes, line: int) -> Iterator[_Object]:
    start = 0
    for end in [*json_objects.object_ends(data), len(data)]:
        piece = data[start:end]
        if content := piece.lstrip():
            yield _Object(line + count_lines(piece[: len(piece) - len(content)]), content)
        line, start = line + count_lines(piece), end
