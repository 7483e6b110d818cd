"""What every format's reader is given and gives, and how it finds a column by name."""

import difflib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.columns import Column, RawColumns, plain_name
from panpriv_beam.parsing.values.faults import Fault

COUNTED_TOTALS = "rows_like_totals"
"""A batch's note that a file's last row was read as an event, though it starts with Total."""


class Request(NamedTuple):
    path: str
    size: int
    columns: Sequence[Column]
    parsing: Parsing
    split_bytes: int | None
    """About how much of a text file one worker should take; None for all of it."""
    optional: Collection[str] = ()
    """The names of those columns that the file may lack."""
    may_lack: Collection[str] = ()
    """Of those that some file must have, the ones for whose absence an expression provides."""


class Batch(NamedTuple):
    columns: RawColumns
    place: Callable[[int], str]
    """Of one of its rows in the file, such as "line 12". It is worked out only for an error."""
    unreadable: Sequence[tuple[Callable[[], str], Fault]] = ()
    """The place and fault of each record that gave no row."""
    timezone: str | None = None
    """Of its times, if the format fixes one."""
    notes: Sequence[str] = ()
    """Names among the operator's counts, each to be raised by one."""


class Part(NamedTuple):
    """Of a file, for one worker to read at a stretch."""

    read: Callable[[], Iterator[Batch]]
    size: int
    """Roughly, in bytes."""


class NoColumn(PanprivError):
    column: Column


class CannotSplit(PanprivError):
    """The rest of the file must be read differently from how the workers that have it assume."""


def positions(columns: Collection[Column], names: Sequence[str]) -> dict[Column, int]:
    """Where each column is among a file's names; those that are not there are left out."""
    plain = [plain_name(name) for name in names]
    found = {}
    for column in columns:
        matches = [at for at, name in enumerate(names) if name.strip() == column.name]
        wanted = plain_name(column.name)
        matches = matches or [at for at, name in enumerate(plain) if name == wanted]
        if len(matches) > 1:
            raise PanprivError(f"Several columns are called {column}. Rename all but one.")
        if matches:
            found[column] = matches[0]
    return found


def no_column(column: Column, names: Sequence[str], otherwise: str = "") -> NoColumn:
    """Only a near match is offered: in a file with no header, the other "names" are someone's data."""
    plain = {plain_name(name): name.strip() for name in names if not any(map(str.isdigit, name))}
    near = difflib.get_close_matches(plain_name(column.name), plain, n=1, cutoff=0.75)
    hint = f"Did you mean {plain[near[0]]!r}?" if near else f"Correct {column.setting}{otherwise}."
    if column.role == "value":
        hint += " In SQL, text takes single quotes."
    error = NoColumn(f"There is no column {column}. {hint}")
    error.column = column
    return error


def by_row(first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row:,}"
