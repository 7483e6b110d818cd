"""A delimited file's header: with the job's settings, all that decides how a line below it is read."""

import functools
import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import positions
from panpriv_beam.parsing.formats.delimited import records
from panpriv_beam.parsing.formats.delimited.dialect import Dialect
from panpriv_beam.parsing.formats.delimited.quotes import Quotes, closed_between_spaces, quotes_of
from panpriv_beam.parsing.formats.delimited.records import Cell, Record
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.amounts import is_a_number
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.parsing.values.faults import MISSING_WORDS
from panpriv_beam.parsing.values.times import is_a_time

RULE = re.compile(r"[-=+|:,; \t]*[-=]{2}[-=+|:,; \t]*\s*")
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n|\Z)")
_NAME = re.compile(r"[@$#]?[^\W\d].{0,127}")
_DIRECTIVE = re.compile(r"#[Ff]ields:?[ \t]+(.*)")


@dataclass(frozen=True)
class Header:
    parsing: Parsing
    delimiter: str
    names: tuple[str, ...]
    columns: dict[Column, int]
    lines: int
    """Before the first row."""
    cells: tuple[Cell, ...] = ()
    """Where the headings are, if runs of spaces separate them."""
    is_log: bool = False
    """W3C's extended format: lines that start with # are directives, and times are in UTC."""
    line_end: bytes = b"\n"
    has_line_breaks: bool = True
    """Whether a quoted value may hold one."""
    is_quoted: bool = False
    """Whether it starts with a quote, which shows that its writer quotes."""
    types: frozenset[str] = frozenset()
    """The values of a row of types under the names. In joined files it comes again."""

    @functools.cached_property
    def dialect(self) -> Dialect:
        width = len(self.names)
        fewest = width - (not self.names[-1].strip())
        most = sys.maxsize if self.is_log else width + (not self.cells)  # Some servers pad their lines with spaces.
        quoting, ending = self.parsing.quoting, self.line_end
        return Dialect(self.delimiter, width, fewest, most, quoting, ending, self.has_line_breaks, self.is_quoted)

    @property
    def quotes(self) -> Quotes:
        return quotes_of(self.dialect)

    @property
    def is_one_column(self) -> bool:
        return self.dialect.fewest == 1

    def size_in(self, head: bytes) -> int:
        """In bytes, with the lines above it."""
        return sum(len(line[0]) for line in itertools.islice(_LINE.finditer(head), self.lines))

    def standard(self, lines: bytes, is_all: bool) -> tuple[bytes, int]:
        """As `Quotes.standard`. Between spaces, each line is a record."""
        if not self.cells:
            return self.quotes.standard(lines, is_all)
        if self.parsing.quoting != "none" and not records.is_aligned(self.cells):
            lines = closed_between_spaces(lines)
        return lines, len(lines)

    def records(self, standard: bytes) -> Iterator[Record]:
        text = records.decoded(standard)
        return (
            records.spaced_records(text, self.cells) if self.cells else records.delimited_records(text, self.delimiter)
        )

    @property
    def has_a_time(self) -> bool:
        return any(column.role == "time" for column in self.columns)

    def could_be_an_event(self, values: Sequence[str]) -> bool:
        """Not if it has another width, no ID, or a time or an amount that is none."""
        if not self.dialect.fits(values):
            return False
        ids, times, amounts = (self._of_role(role, values) for role in ("id", "time", "amount"))
        missing = {"", *(word.strip().lower() for word in self.parsing.missing_ids)}
        if ids and all(each.lower() in missing for each in ids):
            return False
        return (not times or self._holds_a_time(times)) and all(map(self._is_a_number, amounts))

    def is_nobodys(self, values: Sequence[str]) -> bool:
        """Whether no writer could have made it of an event, even of a bad one.

        People type the text in a log. They do not choose a row's width, nor put a word where the time or amount goes.
        """
        if not self.dialect.fits(values):
            return True
        times, amounts = self._of_role("time", values), self._of_role("amount", values)
        if not (times or amounts) or not all(map(is_a_name, times + amounts)):
            return False
        return not self._holds_a_time(times) and not any(map(self._is_a_number, amounts))

    def renamed(self, names: Sequence[str]) -> "Header":
        if (self.cells or self.is_one_column) and not self.is_log:  # There, a person's text can look like any line.
            raise PanprivError("A later line looks like a header with other columns. Split the file there.")
        found = positions(self.columns, names)
        if absent := [column for column in self.columns if column not in found]:
            raise PanprivError(f"A later header in the file lacks the column {absent[0]}. Split the file there.")
        return replace(self, names=tuple(names), columns=found)

    def _of_role(self, role: str, values: Sequence[str]) -> list[str]:
        return [values[at].strip() for column, at in self.columns.items() if column.role == role]

    def _holds_a_time(self, times: list[str]) -> bool:
        """A date and a time of day may be two columns."""
        joined = map(" ".join, itertools.permutations(times, 2))
        return any(is_a_time(each, self.parsing.time_format) for each in (*times, *joined))

    def _is_a_number(self, text: str) -> bool:
        return is_a_number(text, self.parsing.decimal)


def is_a_name(text: str) -> bool:
    """Whether it could head a column."""
    return bool(_NAME.fullmatch(text.strip())) and text.strip().lower() not in MISSING_WORDS


def log_fields(line: str) -> list[str] | None:
    directive = _DIRECTIVE.match(line)
    return directive[1].split() if directive else None
