"""Reads CSV and its relatives in columns. Every value is read as text; nothing is typed by inference.

`finding.py` finds the header, `quotes.py` where each record ends, and `rows.py` which records are no rows. Most blocks
hold only plain rows, and Arrow reads those at once.
"""

import functools
import itertools
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import Batch, CannotSplit, Part, Request, no_column
from panpriv_beam.parsing.formats.delimited.finding import find_header
from panpriv_beam.parsing.formats.delimited.header import Header
from panpriv_beam.parsing.formats.delimited.quotes import UnclearRecord
from panpriv_beam.parsing.formats.delimited.rows import (
    TAIL_BYTES,
    may_end_with_totals,
    may_hold_a_footer,
    one_by_one,
    suspects,
)
from panpriv_beam.parsing.formats.text import Chunk, Cursor, Text, cuts, next_line, range_of


def delimited_parts(request: Request, head: bytes) -> list[Part]:
    header = find_header(head, request)
    if absent := [column for column in request.columns if column not in header.columns]:
        raise no_column(absent[0], header.names, " or input.columns" if request.parsing.columns else "")
    text = Text(request.path, request.parsing.encoding, _cut_line_end(header))
    first = header.size_in(head)
    offsets = [] if header.is_log or header.line_end != b"\n" else cuts(request, text, first)
    size = request.size // (len(offsets) + 1)
    return [Part(functools.partial(_read, text, header, first, offsets, at), size) for at in range(len(offsets) + 1)]


def _cut_line_end(header: Header) -> bytes:
    """A person may type NULs. So they end a line only as the other line end does: if it is no row as a whole."""
    if header.cells:
        return b"\0"
    return b"\r" if header.line_end == b"\n" else b"\n"


def _read(text: Text, header: Header, first: int, offsets: list[int], part: int) -> Iterator[Batch]:
    own = range_of(part, offsets, functools.partial(_record_near, text, header))
    if own is None:
        return
    start, end = own
    reader = _Reader(header, Cursor(text, start, end), 0 if part else first, is_last=end is None)
    yield from reader.batches()
    if end is not None and (reader.header.columns, len(reader.header.names)) != (header.columns, len(header.names)):
        raise CannotSplit("A later header in it has other columns, so it cannot be shared out. Split the file there.")


def _record_near(text: Text, header: Header, offset: int) -> int | None:
    start = next_line(text, offset)
    if start is None or header.cells:
        return start
    within = header.quotes.record_start(text.read(start, limits.LINE_BYTES + 2**21))
    return None if within is None else start + within


class _Reader:
    """Goes through one range of a file. Only a later header changes how it reads on."""

    def __init__(self, header: Header, cursor: Cursor, skipped: int, is_last: bool) -> None:
        self.header = header
        self._cursor = cursor
        self._skipped = skipped
        self._is_last = is_last

    def batches(self) -> Iterator[Batch]:
        more = True
        while chunk := self._cursor.offer(more):
            if self._skipped:
                skipped = min(self._skipped, len(chunk.data))
                self._cursor.take(skipped)
                self._skipped -= skipped
                more = bool(self._skipped)
                continue
            before = self.header
            batch, taken = self._next(self._whole_lines(chunk))
            self._cursor.take(taken)
            more = self.header is before
            if batch:
                yield batch._replace(timezone="UTC") if self.header.is_log else batch

    def _whole_lines(self, chunk: Chunk) -> Chunk:
        """Until the end, the last few wait, since they may hold the file's row of totals."""
        data, ending = chunk.data, self.header.line_end
        if self._cursor.at_end:
            return chunk._replace(data=data if data.endswith(ending) else data[:-1] + ending)
        return chunk._replace(data=data[: data.rfind(ending, 0, max(len(data) - TAIL_BYTES, 0)) + 1])

    def _next(self, lines: Chunk) -> tuple[Batch | None, int]:
        """The rows at the start of these lines, and how many bytes they take up."""
        if not lines.data:
            return None, 0
        header, is_all = self.header, self._cursor.at_end and self._is_last
        may_be_quick = not header.cells and not (is_all and may_end_with_totals(lines.data))
        if may_be_quick and (regular := header.quotes.regular(lines.data)):
            has_quoting = header.parsing.quoting != "none"
            if batch := _in_columns(lines._replace(data=regular), header, has_quoting=has_quoting):
                return batch, len(regular)
        standard, taken = self._standard(lines, is_all)
        if may_be_quick and (batch := _in_columns(standard, header, has_quoting=True)):
            return batch, taken
        batch, self.header, count = one_by_one(standard, header, ends_the_file=is_all and taken == len(lines.data))
        return batch, taken if count is None else sum(map(len, lines.data.splitlines(True)[:count]))

    def _standard(self, lines: Chunk, is_all: bool) -> tuple[Chunk, int]:
        try:
            data, taken = self.header.standard(lines.data, is_all)
        except UnclearRecord as error:
            raise PanprivError(f"Line {lines.line():,} {error}") from None
        if self._cursor.at_end and not taken:
            raise CannotSplit(
                f"Line {lines.line():,} opens a quote that may not be closed, so the file cannot be shared out. "
                "Set input.quoting."
            )
        return lines._replace(data=data), taken


def _in_columns(chunk: Chunk, header: Header, has_quoting: bool) -> Batch | None:
    """None unless every record is plainly a row."""
    data = chunk.data
    has_directives = header.is_log and (b"#" in data and re.search(rb'(?m)^[\r ]*"?#', data))
    if not data or has_directives or (header.is_one_column and may_hold_a_footer(data)):
        return None
    table = _table(data, header, has_quoting, len(header.names)) or _with_a_spare_delimiter(data, header, has_quoting)
    if table is None:
        return None
    columns = {column: table[str(at)].combine_chunks() for column, at in header.columns.items()}

    def place(row: int) -> str:
        found = (
            record for record in header.records(data if has_quoting else data.replace(b'"', b"'")) if record.values
        )
        return chunk.place(next(itertools.islice(found, row, None)).first_line)()

    return None if suspects(columns, header).any() else Batch(columns, place)


def _with_a_spare_delimiter(data: bytes, header: Header, has_quoting: bool) -> pa.Table | None:
    """In the header alone, or in every row."""
    width, fewest = header.dialect.width, header.dialect.fewest
    if fewest < width:
        return _table(data, header, has_quoting, fewest)
    table = _table(data, header, has_quoting, width + 1, also=width)
    return table if table and pc.max(pc.binary_length(table[str(width)])).as_py() == 0 else None


def _table(data: bytes, header: Header, has_quoting: bool, width: int, also: int | None = None) -> pa.Table | None:
    """Its columns are named by their positions. None if a row has another width."""
    wanted = sorted({str(at) for at in (*header.columns.values(), also) if at is not None})
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))
            ),
            pyarrow.csv.ParseOptions(
                delimiter=header.delimiter, quote_char=has_quoting and '"', newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.binary()), include_columns=wanted),
        )
    except pa.ArrowInvalid:
        return None
