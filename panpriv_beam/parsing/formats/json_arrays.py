"""Reads JSON objects that stand in one array, which is the whole file or lies under one key, in bounded memory.

Most blocks are turned into lines by replacing what stands between two objects. If that was in a string or an inner
list, the lines are not JSON, Arrow refuses them, and the block is taken apart by counting brackets.
"""

import functools
import itertools
import json
import re
from collections.abc import Iterator

import numpy as np

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import json_objects
from panpriv_beam.parsing.formats.batch import Batch, CannotSplit, Part, Request
from panpriv_beam.parsing.formats.json_objects import JsonColumns, depths
from panpriv_beam.parsing.formats.text import Chunk, Cursor, Text, cuts, range_of

_SAMPLE_BYTES = 2**16
_BETWEEN = b", \t\r\n"
_CUT_SHORT = "The JSON array is cut short, or is not closed. Copy the file again."


def array_parts(request: Request, head: bytes) -> list[Part]:
    text, joint = Text(request.path, request.parsing.encoding), b"" if request.parsing.records else _sure_joint(head)
    offsets = cuts(request, text) if joint else []
    read, size = functools.partial(_read_part, request, joint, offsets), request.size // (len(offsets) + 1)
    return [Part(functools.partial(read, at), size) for at in range(len(offsets) + 1)]


def array_batches(
    request: Request, columns: JsonColumns, start: int = 0, end: int | None = None, quick: bool = True
) -> Iterator[Batch]:
    """A part that does not begin the file begins at an object."""
    cursor, key = Cursor(Text(request.path, request.parsing.encoding), start, end), request.parsing.records
    is_inside, arrays, joint, more = start > 0, 0, b"", True
    while chunk := cursor.offer(more):
        taken, data = 0, chunk.data
        if not is_inside:
            taken, is_inside = _opening(data, key, arrays > 0, cursor.at_end)
            arrays += is_inside
        elif (
            quick
            and joint
            and (last := data.rfind(joint)) > 0
            and (found := columns.all_at_once(_as_lines(data[: last + 1], joint)))
        ):
            cursor.take(last + len(joint) - 1)
            more = True
            yield Batch(found, functools.partial(_place, chunk))
            continue
        else:
            objects, taken, is_inside = _objects(
                data if joint or len(data) < _SAMPLE_BYTES else data[: _first_few(data)]
            )
            joint = joint or _joint(data[:_SAMPLE_BYTES].lstrip(_BETWEEN))
            if objects:
                yield _batch(chunk, objects, columns, quick)
        cursor.take(taken)
        more = not taken
        if more and cursor.at_end:
            break
    if end is not None:
        if not is_inside or (chunk and chunk.data.strip(_BETWEEN)):
            raise CannotSplit("The JSON array cannot be divided between workers. Run with --direct_num_workers=1.")
    elif is_inside:
        raise PanprivError(_CUT_SHORT)
    elif key and not arrays:
        raise PanprivError(f"It has no list under the key {key!r}. Correct input.records.")


def _read_part(request: Request, joint: bytes, offsets: list[int], part: int) -> Iterator[Batch]:
    text = Text(request.path, request.parsing.encoding)

    def next_object(offset: int) -> int | None:
        found = text.read(offset, _SAMPLE_BYTES).find(joint)
        return None if found < 0 else offset + found + joint.index(b"{")

    if own := range_of(part, offsets, next_object):
        yield from array_batches(request, JsonColumns(request.columns, request.parsing.decimal), *own)


def _opening(data: bytes, key: str | None, follows_one: bool, at_end: bool) -> tuple[int, bool]:
    """How much to pass over, and whether that opens an array."""
    if key is None:
        if data.strip() and not data.lstrip().startswith(b"["):
            raise PanprivError("Something other than an array follows the JSON array. Remove it.")
        return (data.index(b"[") + 1, True) if data.strip() else (len(data), False)
    levels = key.count(".") + 1
    pattern = re.escape(json.dumps(key.rpartition(".")[2], ensure_ascii=False).encode()) + rb"\s*:\s*\["
    for match in re.finditer(pattern, data, re.IGNORECASE):
        if depths(data[: match.start() + 1])[-1] + levels * follows_one == levels:
            return match.end(), True
    if at_end and depths(data)[-1] + levels * follows_one:
        raise PanprivError(_CUT_SHORT)
    return 0, False


def _first_few(data: bytes) -> int:
    return _SAMPLE_BYTES if json_objects.object_ends(data[:_SAMPLE_BYTES]) else len(data)


def _objects(data: bytes) -> tuple[list[bytes], int, bool]:
    """The whole ones, how many bytes they take, and whether the array goes on."""
    depth = depths(data)
    closing = int((depth < 0).argmax()) if depth.size and depth.min() < 0 else None
    ends = (np.flatnonzero(np.diff((depth[:closing] > 0).view(np.int8), prepend=0) < 0) + 1).tolist()
    edges = [0, *ends, *([] if closing is None else [closing])]
    objects = [each for first, last in itertools.pairwise(edges) if (each := data[first:last].strip(_BETWEEN))]
    return objects, edges[-1] + (closing is not None), closing is None


def _joint(data: bytes) -> bytes:
    """What stands between the first two objects, with their braces."""
    ends = json_objects.object_ends(data)
    match = re.compile(rb"\}\s*,\s*\{").match(data, ends[0] - 1) if ends else None
    return match[0] if match else b""


def _sure_joint(head: bytes) -> bytes:
    """With the first key of the next object, if the file's start has that between objects and nowhere else."""
    data = head[: 4 * _SAMPLE_BYTES].lstrip()[1:].lstrip()
    if not (joint := _joint(data)) or not (key := re.match(rb'\{(\s*"[^"]*")', data)):
        return b""
    depth = depths(data)
    return joint + key[1] if all(depth[each.start()] == 0 for each in re.finditer(re.escape(joint), data)) else b""


def _as_lines(data: bytes, joint: bytes) -> bytes:
    flat = data.lstrip(_BETWEEN).replace(b"\n", b"\t")
    return flat.replace(joint.replace(b"\n", b"\t"), b"}\n{") + b"\n"


def _batch(chunk: Chunk, objects: list[bytes], columns: JsonColumns, quick: bool) -> Batch:
    found, faults = columns.decode(objects) if quick else columns.one_by_one(objects)
    rows = [at for at in range(len(objects)) if at not in faults]
    unreadable = [(functools.partial(_place, chunk, at), fault) for at, fault in faults.items()]
    return Batch(found, lambda row: _place(chunk, rows[row]), unreadable)


def _place(chunk: Chunk, row: int) -> str:
    return f"object {row + 1:,} from byte {chunk.offset:,} on"
