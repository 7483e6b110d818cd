"""Decodes JSON objects into columns, for files and messages alike.

Arrow decodes a whole block at once if it is regular. Any other block goes object by object, which alone defines what
the columns hold, and finds the objects that are at fault.
"""

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from panpriv_beam import limits
from panpriv_beam.parsing.formats.records import Number, RecordColumns, constant
from panpriv_beam.parsing.values.columns import NUMERIC_ROLES, Column, RawColumns
from panpriv_beam.parsing.values.faults import Fault

NOT_JSON = Fault("not_json", "The line is not a JSON object.")
_OTHER_ENCODING = Fault(
    "not_json", "The JSON is not UTF-8. Set input.encoding, such as cp932 or gbk.", needs_setting=True
)
_TOO_DEEP = Fault("too_deep", f"The JSON is nested more than {limits.DEPTH} deep.")
_SAMPLES_OF_LINES = (2, 50)
_FRACTION = pa.decimal128(28, 9)
_Types = dict[tuple[str, ...], pa.DataType]


class _Integer(str):
    __slots__ = ()


_ARROW_TYPES = {Number: _FRACTION, _Integer: pa.int64(), bool: pa.bool_()}
_DECODER = json.JSONDecoder(parse_int=_Integer, parse_float=Number, parse_constant=constant, strict=False)


def parse(data: bytes) -> dict[str, Any] | Fault:
    """One object. Numbers keep every digit, as text."""
    text = data.decode("utf-8", "surrogateescape").lstrip("\ufeff")
    if text.count("{") + text.count("[") > limits.DEPTH and depths(data).max() > limits.DEPTH:
        return _TOO_DEEP
    try:
        record = _DECODER.decode(text)
    except (ValueError, RecursionError):
        is_other_text = text.lstrip().startswith('{"') and re.search(r"[\udc80-\udcff]\\", text)
        return _OTHER_ENCODING if is_other_text else NOT_JSON
    return record if type(record) is dict else NOT_JSON


def depths(data: bytes) -> np.ndarray:
    """How many objects and lists are open after each byte."""
    plain = np.frombuffer(data.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    outside = np.cumsum(plain == ord('"'), dtype=np.uint8) & 1 == 0
    folded = plain | 0x20  # Brackets become braces.
    return np.cumsum(((folded == ord("{")).view(np.int8) - (folded == ord("}"))) * outside, dtype=np.int32)


def object_ends(data: bytes) -> list[int]:
    """Just past each outermost object."""
    return list(np.flatnonzero(np.diff((depths(data) > 0).view(np.int8), prepend=0) < 0) + 1)


class JsonColumns:
    def __init__(self, columns: Sequence[Column], decimal: str | None) -> None:
        self._columns = columns
        self._decimal = decimal or "."
        self._records = RecordColumns(columns, decimal)
        self._types_before: _Types | None = None

    @property
    def seen(self) -> set[Column]:
        """The columns that some object has had, among those read one by one."""
        return self._records.seen

    def decode(self, objects: Sequence[bytes]) -> tuple[RawColumns, dict[int, Fault]]:
        """As `one_by_one`, and at once if they allow."""
        lines = b"\n".join(objects) + b"\n"
        if lines.count(b"\n") > len(objects):  # Between values a tab does as well. In a string, Arrow refuses it.
            lines = b"".join(each.strip(b" \t\r\n").replace(b"\n", b"\t") + b"\n" for each in objects)
        found = self.all_at_once(lines)
        return (found, {}) if found else self.one_by_one(objects)

    def one_by_one(self, objects: Sequence[bytes]) -> tuple[RawColumns, dict[int, Fault]]:
        """The columns of the good objects, and the fault of each other one by its position."""
        faults = {}
        for at, data in enumerate(objects):
            record = parse(data)
            if fault := record if isinstance(record, Fault) else self._records.add(record):
                faults[at] = fault
        return self._records.take(), faults

    def all_at_once(self, lines: bytes) -> RawColumns | None:
        """For one object on each line, with nothing around it. None if the block is not that regular."""
        count = _regular_lines(lines)
        if not count:
            return None
        tried = []
        guesses = itertools.chain([self._types_before], (self._types(lines, sample) for sample in _SAMPLES_OF_LINES))
        for types in guesses:
            if types and types not in tried:
                tried.append(types)
                if columns := self._with_types(lines, count, types):
                    self._types_before = types
                    return columns
        self._types_before = None
        return None

    def _with_types(self, lines: bytes, count: int, types: _Types) -> RawColumns | None:
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(lines),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(lines) + 1),
                pyarrow.json.ParseOptions(pa.schema(_members(types)), unexpected_field_behavior="ignore"),
            )
        except pa.ArrowException:
            return None
        if table.num_rows != count:
            return None
        columns = {}
        for column in self._columns:
            top, *inner = column.name.split(".")
            values = table[top].combine_chunks()
            values = pc.struct_field(values, inner) if inner else values
            if values.null_count and _may_be_spelt_otherwise(lines, column.name):
                return None
            columns[column] = self._as_the_slow_path(values, column)
        return columns

    def _types(self, lines: bytes, count: int) -> _Types | None:
        """As the first lines have them. If a later one differs, Arrow refuses the block."""
        sample = [parse(line) for line in lines[: 2**16].split(b"\n", count)[:-1] or [lines.partition(b"\n")[0]]]
        types: _Types = {}
        for column in self._columns:
            path = tuple(column.name.split("."))
            kinds = {type(_at(record, path)) for record in sample} - {type(None)}
            if Number in kinds and column.role not in ("time", "instant", *NUMERIC_ROLES):
                return None
            types[path] = next((arrow for kind, arrow in _ARROW_TYPES.items() if kind in kinds), pa.string())
        holds_another = any(path[:length] in types for path in types for length in range(1, len(path)))
        return None if holds_another else types

    def _as_the_slow_path(self, values: pa.Array, column: Column) -> pa.Array:
        if values.type == pa.int64() and column.role in ("id", "time", "instant", *NUMERIC_ROLES):
            return values
        text = values.cast(pa.string())
        if values.type == _FRACTION:
            text = pc.if_else(pc.equal(values, 0), "0", text)  # Arrow writes 0E-9.
            text = pc.replace_substring(text, ".", self._decimal) if column.role in NUMERIC_ROLES else text
        return text.view(pa.binary())


def _regular_lines(lines: bytes) -> int:
    """How many lines there are; 0 unless each starts with { and ends with }, and none is nested too deeply.

    Such lines are each one object or more, so if Arrow finds as many objects as lines, it has found one a line.
    """
    data = np.frombuffer(lines, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    if not ends.size or ends[0] < 2 or ends[-1] != data.size - 1:
        return 0
    last = data[ends - 1 - (data[ends - 1] == ord("\r"))]
    if data[0] != ord("{") or (data[ends[:-1] + 1] != ord("{")).any() or (last != ord("}")).any():
        return 0
    is_flat = b"[" not in lines and np.count_nonzero(data == ord("{")) == ends.size
    if not is_flat:
        opens = np.flatnonzero(data | 0x20 == ord("{"))
        crowded = np.flatnonzero(np.diff(np.searchsorted(opens, ends), prepend=0) > limits.DEPTH)
        if crowded.size and depths(lines).max() > limits.DEPTH:
            return 0
    return int(ends.size)


def _may_be_spelt_otherwise(lines: bytes, name: str) -> bool:
    """Whether an object that lacks the field may have it in another letter case, with spaces, or with its dots."""
    if not name.isascii() or (b"\\u00" in lines and re.search(rb'\\u00[0-7][^"]*" *:', lines)):
        return True
    squeezed, parts = lines.lower().translate(None, b" "), name.split(".")
    for first in range(len(parts)):
        for last in range(first + 1, len(parts) + 1):
            key = b'"%s"' % ".".join(parts[first:last]).encode()
            allowed = lines.count(key) if last == first + 1 else 0
            if squeezed.count(key.lower().replace(b" ", b"")) != allowed:
                return True
    return False


def _at(record: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        record = record.get(name) if isinstance(record, dict) else None
    return record


def _members(types: _Types) -> list[tuple[str, pa.DataType]]:
    members = []
    for top in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == top}
        members.append((top, inner[()] if () in inner else pa.struct(_members(inner))))
    return members
