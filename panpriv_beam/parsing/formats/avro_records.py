"""Decodes Avro records under a schema that has been checked to keep them small and shallow."""

import io
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import fastavro
from fastavro import _read_py

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import no_column, positions
from panpriv_beam.parsing.values.columns import Column, plain_name

_TOO_DEEP = f"The Avro schema is recursive, or nested more than {limits.DEPTH} deep. Write the data with a flatter one."
_UNREADABLE = (EOFError, ValueError, LookupError, OverflowError, StopIteration, ArithmeticError, MemoryError, TypeError)


class Schema:
    def __init__(self, text: str | bytes, referenced: Sequence[str] = (), may_recur: bool = False) -> None:
        """`referenced` has the schemas of named types that it uses, those that others need first."""
        self._may_recur = may_recur
        self._is_recursive = False
        self._named: dict[str, Any] = {}
        self._within: list[str] = []
        self._shapes: dict[str, tuple[int, bool]] = {}
        try:
            for each in [*referenced, text]:
                self._parsed = fastavro.parse_schema(json.loads(each), self._named)
        except RecursionError:
            raise PanprivError(_TOO_DEEP) from None
        except Exception:  # fastavro raises many kinds.
            raise PanprivError("The Avro schema is not valid. Give the JSON that the data was written with.") from None
        branches = self._parsed if isinstance(self._parsed, list) else [self._parsed]
        resolved = (self._named.get(each, each) if isinstance(each, str) else each for each in branches)
        if not any(isinstance(each, dict) and each["type"] == "record" for each in resolved):
            raise PanprivError("The Avro schema is not a record, so it has no fields to name.")
        if self._shape(self._parsed, 0)[1]:
            raise PanprivError("The Avro schema has no field that holds a value.")
        self._whole = fastavro.parse_schema(_with_definitions(self._parsed, self._named, set()))

    def read(self, data: io.BytesIO) -> dict[str, Any] | None:
        """The next record; None if the bytes are not one. Only the reader in Python is safe from endless nesting."""
        reader: Any = _read_py.schemaless_reader if self._is_recursive else fastavro.schemaless_reader
        try:
            record: Any = reader(data, self._whole, None, handle_unicode_errors="surrogateescape")
        except (*_UNREADABLE, RecursionError):
            return None
        return record if isinstance(record, dict) else None

    def keep_to(self, columns: Sequence[Column]) -> None:
        """Other fields are then read as their plain types, since Python cannot hold every timestamp or UUID."""
        used = {"value", *(plain_name(part) for column in columns for part in column.name.split("."))}
        self._whole = fastavro.parse_schema(_plain_but_for(_with_definitions(self._parsed, self._named, set()), used))

    def check_has(self, columns: Sequence[Column]) -> None:
        names = [name for name, _ in self._leaves(self._parsed, "")]
        found = positions(columns, list(dict.fromkeys(names)))
        for column in columns:
            if column not in found and not self.is_in_a_map(column):
                raise no_column(column, names)

    def is_in_a_map(self, column: Column) -> bool:
        maps = tuple(plain_name(name) + "." for name, is_map in self._leaves(self._parsed, "") if is_map)
        return plain_name(column.name).startswith(maps)

    def _leaves(self, schema: Any, name: str, above: tuple[str, ...] = ()) -> Iterator[tuple[str, bool]]:
        """Each field's dotted name, and whether it is a map, or a list that may hold pairs."""
        if isinstance(schema, str) and schema in above:
            return
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        if isinstance(schema, list):
            for branch in schema:
                yield from self._leaves(branch, name, above) if branch != "null" else ()
        elif isinstance(schema, Mapping) and schema["type"] == "record":
            for field in schema["fields"]:
                yield from self._leaves(field["type"], f"{name}.{field['name']}".lstrip("."), (*above, schema["name"]))
        else:
            yield name, isinstance(schema, Mapping) and schema["type"] in ("map", "array")

    def _shape(self, schema: Any, depth: int) -> tuple[int, bool]:
        """How many values it holds at the least, and whether it takes no bytes.

        A list of things that take no bytes could be endless, and named types that repeat can stand for billions.
        """
        if depth > limits.DEPTH:
            raise PanprivError(_TOO_DEEP)
        if isinstance(schema, list):
            return max((self._shape(branch, depth)[0] for branch in schema), default=1), False
        if isinstance(schema, str):
            if schema in self._within and self._may_recur:
                self._is_recursive = True
                return 1, False
            if schema in self._named and schema not in self._shapes:
                self._shapes[schema] = self._shape(self._named[schema], depth)
            return self._shapes.get(schema, (1, schema == "null"))
        kind = schema["type"]
        if kind in ("array", "map"):
            values, is_empty = self._shape(schema["items" if kind == "array" else "values"], depth + 1)
            if is_empty and kind == "array":
                raise PanprivError(
                    "The Avro schema has a list of empty values, which could be endless. Remove that field."
                )
            return values, False
        if kind != "record":
            return 1, kind == "null" or (kind == "fixed" and not schema["size"])
        self._within.append(schema["name"])
        shapes = [self._shape(field["type"], depth + 1) for field in schema["fields"]]
        self._within.pop()
        if sum(values for values, _ in shapes) > limits.AVRO_FIELDS:
            raise PanprivError(
                f"The Avro schema has more than {limits.AVRO_FIELDS:,} fields. Write the data with fewer."
            )
        return sum(values for values, _ in shapes) + 1, all(is_empty for _, is_empty in shapes)


def _with_definitions(schema: Any, named: dict[str, Any], defined: set[str]) -> Any:
    """One schema that stands by itself: each named type is spelt out where it is first used."""
    if isinstance(schema, list):
        return [_with_definitions(branch, named, defined) for branch in schema]
    if isinstance(schema, str):
        return _with_definitions(named[schema], named, defined) if schema in named and schema not in defined else schema
    if schema.get("name") in defined:
        return schema["name"]
    defined.update([schema["name"]] if "name" in schema else [])
    result = {name: value for name, value in schema.items() if not name.startswith("__")}
    if "fields" in schema:
        result["fields"] = [
            {"name": field["name"], "type": _with_definitions(field["type"], named, defined)}
            for field in schema["fields"]
        ]
    for inner in result.keys() & {"items", "values"}:
        result[inner] = _with_definitions(schema[inner], named, defined)
    return result


def _plain_but_for(schema: Any, used: set[str], is_used: bool = True) -> Any:
    """A named type keeps its logical type, since a field in use may share it."""
    if not isinstance(schema, dict):
        return [_plain_but_for(each, used, is_used) for each in schema] if isinstance(schema, list) else schema
    result = {name: value for name, value in schema.items() if name != "logicalType" or is_used or "name" in schema}
    if "fields" in schema:
        result["fields"] = [
            each | {"type": _plain_but_for(each["type"], used, plain_name(each["name"]) in used)}
            for each in schema["fields"]
        ]
    return result | {
        inner: _plain_but_for(schema[inner], used, is_used) for inner in schema.keys() & {"items", "values"}
    }
