"""Reads delimited text row by row, and tells rows from the headers, directives and footers between them.

Why privacy needs it: a later header changes how every row after it is read. So a line is taken for one only if it is
nobody's. A line that could be either stops the job. Whether a line is passed over depends on that line alone.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import COUNTED_TOTALS, Batch
from panpriv_beam.parsing.formats.delimited import records
from panpriv_beam.parsing.formats.delimited.header import RULE, Header, is_a_name, log_fields
from panpriv_beam.parsing.formats.delimited.records import Record
from panpriv_beam.parsing.formats.text import Chunk
from panpriv_beam.parsing.values.columns import RawColumns, plain_name
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.privacy.hashing import spans

TAIL_BYTES = 4096
"""Of a file's end, in which its row of totals and its footers lie."""

_WRONG_WIDTH = Fault(
    "bad_row", "The row has more or fewer values than the header. Check its quotes, input.quoting and input.delimiter."
)
_FOOTER = re.compile(
    r"\(\d[\d,]* rows?(\(s\))?( affected| total)?\)|Fetched \d+ row\(s\).*"
    r"|\d[\d,]* (row|Row|record)(s|\(s\))? (selected|in set|fetched|returned|produced)\b.*"
    r"|(Time( taken)?|Elapsed): \d[\d.,:]*( ?(ms|s|sec|secs|seconds)\b.*)?|Completion time: \d{4}-\S*|\\\."
)
_FOOTER_SIGNS = (b" row", b" Row", b" record", b": ", b"\\.")
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_PADDING, _OF_A_RULE = b' "\xef\xbb\xbf', b"-=+:|"
_IS_PADDING, _IS_OF_A_RULE = (np.isin(np.arange(256), list(each)) for each in (_PADDING, _OF_A_RULE))
_EITHER = (
    "Line {:,} could be a header with other columns, or an event. Name fields.time, which tells them "
    "apart. If it is a header, you can also split the file there."
)


class Rows(NamedTuple):
    batch: Batch
    header: Header
    """For what follows."""
    lines: int | None = None
    """How many were read, if it stopped behind a header with other columns."""


def may_hold_a_footer(data: bytes) -> bool:
    return any(sign[:1] in data and sign in data for sign in _FOOTER_SIGNS)  # One byte is far quicker to look for.


def may_end_with_totals(data: bytes) -> bool:
    return b"total" in data[-TAIL_BYTES:].lower()


def suspects(columns: RawColumns, header: Header) -> np.ndarray:
    """The rows whose ID, time or amount is a heading, a type or a rule. Any other row of the right width is a row."""
    headings = _headings((*header.names, *header.types))
    found = [headings.among(values) for column, values in columns.items() if column.role in ("id", "time", "amount")]
    return np.asarray(functools.reduce(np.logical_or, found or map(headings.among, columns.values())))


def one_by_one(chunk: Chunk, header: Header, ends_the_file: bool) -> Rows:
    """Of text whose quotes are doubled."""
    found = [record for record in header.records(chunk.data) if record.values]
    fitting = [record for record in found if header.dialect.fits(record.values)]
    is_suspect = suspects(_columns(fitting, header), header)
    suspect_lines = {record.first_line for record, flag in zip(fitting, is_suspect, strict=True) if flag}
    totals = _like_totals(found, header) if ends_the_file else None
    is_an_event = totals is not None and _is_an_event(totals, header, chunk)
    rows, unreadable = [], []
    following, lines = header, None
    for record in found:
        fits = header.dialect.fits(record.values)
        is_odd = not fits or record.first_line in suspect_lines
        if names := _later_header(record, is_odd, header, fitting, chunk):
            if _plain(names) != _plain(header.names):
                following, lines = header.renamed(names), record.next_line
                break
        elif (record is totals and not is_an_event) or _is_no_row(record.values, is_odd, header):
            continue
        elif fits:
            rows.append(record)
        else:
            unreadable.append((chunk.place(record.first_line), _WRONG_WIDTH))
    batch = Batch(_columns(rows, header), lambda row: chunk.place(rows[row].first_line)(), unreadable)
    return Rows(batch._replace(notes=[COUNTED_TOTALS] * is_an_event), following, lines)


def _columns(rows: Sequence[Record], header: Header) -> RawColumns:
    return {
        column: pa.array([records.encoded(row.values[at]) for row in rows], pa.binary())
        for column, at in header.columns.items()
    }


def _later_header(record: Record, is_odd: bool, header: Header, rows: list[Record], chunk: Chunk) -> list[str] | None:
    """Its names, if it is one. The header's own names again are taken for a header, which changes nothing."""
    values = record.values
    if header.is_log:
        names = log_fields(" ".join(values)) if values[0].startswith("#") else None
        is_nobodys = bool(names) and (header.is_nobodys(values) or plain_name(header.names[0]) in ("date", "time"))
    else:
        names = _as_names(values, header) if is_odd else None
        is_nobodys = bool(names) and header.is_nobodys(values)
    if not names or is_nobodys or _plain(names) == _plain(header.names):
        return names
    if not header.is_log and _looks_like_a_row(record, header, rows):
        return None
    raise PanprivError(_EITHER.format(chunk.line(record.first_line)))


def _as_names(values: list[str], header: Header) -> list[str] | None:
    """If they are much like the header's. A row may happen to hold a heading, such as the role "user"."""
    names = [value.replace("\ufeff", "").strip('"') for value in values]
    headings = {plain_name(name) for name in header.names} - {""}
    plain = {plain_name(name) for name in names} - {""}
    if len(plain) != sum(bool(name.strip()) for name in names):
        return None
    shared = len(plain & headings)
    has_every_column = all(plain_name(column.name) in plain for column in header.columns)
    if has_every_column and (shared >= 2 or plain <= headings or headings <= plain):
        return names
    return names if len(values) == len(header.names) and shared >= 2 and shared * 2 > len(headings) else None


def _looks_like_a_row(record: Record, header: Header, rows: list[Record]) -> bool:
    """It has a time, a value that is no name, or one that another row has too. This decides only if the job stops."""
    if header.has_a_time and header.could_be_an_event(record.values):
        return True
    headings = set(map(plain_name, header.names))
    for at, value in enumerate(record.values[: len(header.names)]):
        if plain_name(value) not in headings:
            others = (row for row in rows if row.values != record.values)
            is_no_name = not is_a_name(value) and all(is_a_name(name) for name in header.names if name.strip())
            if is_no_name or not value.strip() or any(row.values[at : at + 1] == [value] for row in others):
                return True
    return False


def _plain(names: Sequence[str]) -> str:
    """A spare last delimiter makes no difference."""
    return "\n".join(map(plain_name, names)).rstrip()


def _is_no_row(values: list[str], is_odd: bool, header: Header) -> bool:
    if header.is_log and values[0].startswith("#"):
        return True
    if not (is_odd or header.cells or header.is_one_column):
        return False
    filled = [value.strip() for value in values if value.strip()]
    if not filled:
        return not header.dialect.fits(values)
    if is_odd and (RULE.fullmatch(" ".join(filled)[:4096]) or frozenset(filled) == header.types):
        return True
    may_be_a_footer = header.cells or header.is_one_column or not header.dialect.fits(values)
    return bool(may_be_a_footer and _FOOTER.fullmatch(" ".join(filled)))


def _like_totals(found: list[Record], header: Header) -> Record | None:
    """The last row, if its first word is Total."""
    rows = (each for each in reversed(found) if not records.is_blank(each.values))
    last = next((each for each in rows if not _is_no_row(each.values, is_odd=True, header=header)), None)
    if last is None or header.cells or header.is_log:
        return None
    first_word = next((value.strip() for value in last.values[:-1] if value.strip()), "")
    return last if _TOTAL.fullmatch(first_word) else None


def _is_an_event(last: Record, header: Header, chunk: Chunk) -> bool:
    """Of a last row that looks like totals."""
    if not header.could_be_an_event(last.values):
        return False
    if header.has_a_time:
        return True
    raise PanprivError(
        f"Line {chunk.line(last.first_line):,} could be a row of totals or an event. Name fields.time, which tells "
        "them apart. If it is totals, you can also remove it, or add its ID to input.missing_ids, which "
        "replaces the default list."
    )


class _Headings:
    """Finds them in any letter case and padding. The first byte and the length of a value rule nearly all out."""

    def __init__(self, names: Sequence[str]) -> None:
        given = {form for name in names for form in (name, name.lower(), name.upper(), name.title())}
        forms = {records.encoded(form).strip(_PADDING).lower() for form in given} - {b""}
        self._forms = pa.array(forms, pa.binary())
        firsts = {first for form in forms for first in (form[0], form.upper()[0])}
        self._is_first = np.isin(np.arange(256), list(firsts)) | _IS_PADDING | _IS_OF_A_RULE
        self._is_length = np.isin(np.arange(max(map(len, forms), default=0) + 2), list(map(len, forms)))

    def among(self, column: pa.Array) -> np.ndarray:
        data, edges = spans(column)
        found = np.zeros(len(column), bool)
        if not data.size:
            return found
        firsts = data.take(edges[:-1], mode="clip")
        if not (is_possible := self._is_first.take(firsts)).any():
            return found
        lasts = data.take(edges[1:] - 1, mode="clip")
        is_padded = _IS_PADDING.take(firsts) | _IS_PADDING.take(lasts)
        is_possible &= self._is_length.take(np.diff(edges), mode="clip") | is_padded | _IS_OF_A_RULE.take(lasts)
        if is_possible.any():
            trimmed = pc.ascii_trim(column.filter(is_possible).view(pa.string()), _PADDING)
            is_a_rule = pc.and_(
                pc.equal(pc.ascii_trim(trimmed, _OF_A_RULE), ""), pc.greater(pc.binary_length(trimmed), 1)
            )
            found[is_possible] = pc.or_(is_a_rule, pc.is_in(pc.ascii_lower(trimmed).view(pa.binary()), self._forms))
        return found


_headings = functools.lru_cache(maxsize=64)(_Headings)
