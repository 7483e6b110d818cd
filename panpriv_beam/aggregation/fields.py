"""Takes events out of a pipeline's elements: a list of rows, an Arrow table, or a pandas or Polars frame."""

import contextlib
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.aggregation.keys import placed
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Amounts
from panpriv_beam.events.frames import as_arrow, is_frame
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.windowing import windows

Field = str | Callable[[Any], Any] | None


class Columns(NamedTuple):
    """Of the rows that have an ID."""

    ids: Ids
    amounts: np.ndarray | None
    keys: np.ndarray | int
    """Positions among the public keys; −1 for one that is not listed."""
    times: np.ndarray | None
    kept: np.ndarray | None = None
    """Which rows those are, if not all."""
    uncounted: np.ndarray | None = None
    """The times of the other rows. They open their windows too, so that no filter or missing field decides that."""
    reach: np.ndarray | None = None
    """The times that show how far a job's input reaches."""
    labels: pa.Array | None = None
    """Where keys are not listed: what `keys` are positions in."""


class ColumnSets(NamedTuple):
    """What a job's sources give: for each of the job's queries, its events, canonical and checked."""

    by_query: tuple[Columns, ...]


@dataclass(frozen=True)
class CleanColumns:
    """Takes one query's events from a job's source."""

    query: int
    has_time = True
    is_checked = True

    def read(self, source: ColumnSets, keys: pa.Array | None, amounts: Amounts) -> Columns:
        return source.by_query[self.query]


@dataclass(frozen=True)
class Fields:
    """Reads a user's own elements."""

    is_checked = False
    id: Field
    amount: Field
    key: Field | tuple[Field, ...]
    time: Field

    def __post_init__(self) -> None:
        for role, field in self._by_role:
            if not (field is None or isinstance(field, str) or callable(field)):
                raise PanprivError(f"{role} must be a field's name or a function of the element.")

    @property
    def key_columns(self) -> tuple[Field, ...]:
        return self.key if isinstance(self.key, tuple) else (self.key,)

    @property
    def named(self) -> list[tuple[str, str]]:
        """Each field that is given by its name, with the argument that gives it."""
        return [(field, f"{role}=") for role, field in self._by_role if isinstance(field, str)]

    @property
    def _by_role(self) -> list[tuple[str, Field]]:
        return [
            ("id", self.id),
            ("amount", self.amount),
            ("time", self.time),
            *(("key", each) for each in self.key_columns),
        ]

    @property
    def has_time(self) -> bool:
        return self.time is not None

    def read(self, source: Any, keys: pa.Array | None, amounts: Amounts) -> Columns:
        ids = canonical(_column("id", self.id, source))
        kept = ids.is_valid().to_numpy(zero_copy_only=False) if ids.null_count else None
        uncounted = None if kept is None or self.time is None else _times_if_any(self.time, source, ~kept)
        if ids.null_count == len(ids):
            return Columns(Ids(ids[:0]), None, 0, None, kept, uncounted)

        def column(role: str, field: Field) -> Any:
            values = _column(role, field, source)
            return values if kept is None else _filtered(values, kept)

        texts = [] if self.key is None else [_key_text(column("key", each)) for each in self.key_columns]
        positions, labels = placed(texts, keys) if texts else (0, None)
        return Columns(
            Ids(ids.drop_null()),
            None if self.amount is None else amounts.read(column("amount", self.amount)),
            positions,
            None if self.time is None else _event_times(column("time", self.time)),
            kept,
            uncounted,
            labels=labels,
        )


Reader = Fields | CleanColumns


def _column(role: str, field: Field, source: Any) -> Any:
    """A function gets each row, or the whole table."""
    rows = isinstance(source, list)
    if field is None:
        if not rows or isinstance(source[0], Mapping | tuple | list):
            raise PanprivError("The elements have fields, so Aggregate needs id= to say which is the ID.")
        return source
    if callable(field):
        return list(map(field, source)) if rows else as_arrow(field(source))
    try:
        if not rows:
            return _of_table(source, field)
        if isinstance(source[0], Mapping):
            return list(map(operator.itemgetter(field), source))
        values = list(map(operator.attrgetter(field), source))
        if not callable(values[0]):  # Such as a tuple's own `count`.
            return values
    except (KeyError, AttributeError, TypeError):
        pass
    raise PanprivError(
        f"An element has no field {field!r}, which {role}= names. Correct the name, or if the field is optional "
        f"pass a function, such as lambda row: row.get({field!r})."
    )


def _of_table(table: Any, name: str) -> Any:
    if not is_frame(table):
        return table.column(name)
    if name not in table.columns:
        raise KeyError(name)
    return as_arrow(table[name])


def _key_text(keys: Any) -> pa.Array:
    try:
        return canonical(keys).cast(pa.string())
    except PanprivError:
        raise PanprivError("A key is neither text nor a whole number. Pass key= a function that makes it so.") from None


def _filtered(column: Any, kept: np.ndarray) -> Any:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column.filter(kept)
    return [value for value, keep in zip(column, kept, strict=True) if keep]


def _times_if_any(field: Field, source: Any, rows: np.ndarray) -> np.ndarray:
    """Of rows with no ID, which need not have a time."""
    is_list = isinstance(source, list)
    some = _filtered(source if is_list else _column("time", field, source), rows)
    with contextlib.suppress(Exception):  # The field may be the caller's function, which raises what it likes.
        return _event_times(_column("time", field, some) if is_list else some)
    times = [np.zeros(0, np.int64)]
    for at in range(len(some)):
        with contextlib.suppress(Exception):
            times.append(_event_times(_column("time", field, some[at : at + 1]) if is_list else some[at : at + 1]))
    return np.concatenate(times)


def _event_times(column: Any) -> np.ndarray:
    """Microseconds, from timestamps, dates or seconds since the epoch. A time with no zone is in UTC."""
    advice = "An event's time is missing, or is not between 1900 and 2200. Give timestamps, or seconds since the epoch."
    if isinstance(column, pa.Array | pa.ChunkedArray) and pa.types.is_temporal(column.type) and not column.null_count:
        times = pc.cast(column, pa.timestamp("us", getattr(column.type, "tz", None)), safe=False).cast(pa.int64())
        times = times.to_numpy()
    else:
        seconds = np.asarray(column)
        if seconds.dtype.kind in "iuf":
            times = np.floor(seconds * 1e6)
        elif seconds.dtype.kind == "M":
            times = seconds.astype("datetime64[us]").astype(np.int64)
        else:
            times = np.array([windows.instant("An event's time", value) for value in seconds.tolist()], np.int64)
    if times.size and not windows.EARLIEST <= times.min() <= times.max() < windows.LATEST:
        raise PanprivError(advice)
    return np.asarray(times, np.int64)
