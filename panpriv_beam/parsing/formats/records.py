"""Takes a job's columns out of Python dicts one at a time, for JSON, Avro and BigQuery."""

import datetime as dt
import json
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import pyarrow as pa

from panpriv_beam.parsing.values.columns import NUMERIC_ROLES, Column, RawColumns, plain_name
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.parsing.values.identifiers import has_lost_digits

NESTED = Fault("not_json", "A field holds a list or an object. Name the value inside it with a dot, as in user.id.")
ABSENT = object()


class Number(str):
    """As it was written, with a point or an exponent."""

    __slots__ = ()


class _Infinity(str):
    __slots__ = ()


def constant(text: str) -> _Infinity | None:
    """Python writes NaN and Infinity into JSON."""
    return None if text == "NaN" else _Infinity(text)


class RecordColumns:
    """Values become text with every digit kept, so a field may be a number in one record and text in the next."""

    def __init__(self, columns: Sequence[Column], decimal: str | None) -> None:
        self.seen: set[Column] = set()
        self._columns = columns
        self._decimal = decimal or "."
        self._rows: list[list[bytes | None]] = []
        self._raw_ids: set[Column] = set()

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, record: dict[str, Any]) -> Fault | None:
        row = []
        for column in self._columns:
            value = record.get(column.name, ABSENT)
            if value is ABSENT:
                value = find(record, column.name)
            if value is not ABSENT:
                self.seen.add(column)
            if isinstance(value, _OfPair):
                value = next((each for each in value.values() if each is not None), None)
            if isinstance(value, dict | list):
                return NESTED
            row.append(self._encoded(value, column))
        self._rows.append(row)
        return None

    def take(self) -> RawColumns:
        rows, self._rows = self._rows, []
        values = zip(*rows, strict=True) if rows else [()] * len(self._columns)
        return {
            column: pa.array(each, pa.large_binary() if column in self._raw_ids else pa.binary())
            for column, each in zip(self._columns, values, strict=True)
        }

    def _encoded(self, value: Any, column: Column) -> bytes | None:
        if type(value) is str:
            return value.encode("utf-8", "surrogatepass")  # Broken text stays broken, for the cleaner to refuse.
        if value is None or value is ABSENT or value != value:
            return None
        if isinstance(value, _Infinity):
            return value.encode() if column.role in NUMERIC_ROLES else None
        if isinstance(value, bytes):
            if column.role == "id":
                self._raw_ids.add(column)
            return value
        if isinstance(value, Number | float | Decimal):
            return self._spelt_number(value, column.role).encode()
        if isinstance(value, dt.date | dt.time):
            return value.isoformat().encode()
        return str(value).lower().encode()

    def _spelt_number(self, number: Number | float | Decimal, role: str) -> str:
        text = format(number, "f") if isinstance(number, Decimal) else str(number)
        if isinstance(number, Decimal):
            text = text.removesuffix(".0")  # It is exact, however many digits it has.
        if 0 < len(text.lower().partition("e")[2]) <= 3 and not (role == "id" and has_lost_digits(text)):
            text = format(Decimal(text), "f")
        if role in NUMERIC_ROLES:  # Its point is never a thousands separator.
            text = text.replace(".", self._decimal) + "0" * (len(text.partition(".")[2]) == 3)
        return text


def _opened(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        try:
            value = json.loads(value, parse_int=str, parse_float=Number, parse_constant=constant, strict=False)
        except (ValueError, RecursionError):
            return None
    if not isinstance(value, list):
        return value
    pairs = [{plain_name(name): part for name, part in each.items()} for each in value if isinstance(each, dict)]
    return {str(each.get("key", each.get("name"))): _OfPair.of(each["value"]) for each in pairs if "value" in each}


class _OfPair(dict[str, Any]):
    """A pair's value may have a member for each type, of which one is set, as in GA4's event_params."""

    @classmethod
    def of(cls, value: Any) -> Any:
        return (
            cls(value) if isinstance(value, dict) and all(name.lower().endswith("value") for name in value) else value
        )


def find(record: Any, name: str) -> Any:
    """By a dotted name, in any letter case. It leads through objects, text that holds one, and lists of pairs."""
    record = _opened(record)
    if not isinstance(record, dict):
        return ABSENT
    head, _, rest = name.partition(".")
    if head in record and (found := find(record[head], rest) if rest else record[head]) is not ABSENT:
        return found
    wanted = plain_name(name)
    for key, value in record.items():
        plain = plain_name(key)
        if plain == wanted:
            return value
        if wanted.startswith(plain + ".") and (found := find(value, wanted[len(plain) + 1 :])) is not ABSENT:
            return found
    return ABSENT
