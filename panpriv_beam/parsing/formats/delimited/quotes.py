"""Finds where each record of delimited text ends, and rewrites it with the quoting of RFC 4180.

Why privacy needs it: a quote that one person types must not swallow, split or respell another's row. Writers double
their quotes, put a backslash before them, or leave them as they are. Unless `input.quoting` says which, each record is
read in every way. Its true writer's way always gives a well-formed record of the header's width. So if only one way
does, the record ends where it truly ends, and if several do, the job stops. No record's values depend on another's.
"""

import functools
import re
from typing import NamedTuple

import numpy as np

from panpriv_beam import limits
from panpriv_beam.parsing.formats.delimited.dialect import DOUBLED, ESCAPED, Dialect, Grammar, doubled
from panpriv_beam.parsing.formats.text import line_end

_UNCLOSED_WORD = re.compile(rb'(?<![^\r\n])(?:[ \t]++|"(?:[^"\r\n]|"")*+"|[^\s"]\S*+)*+"')
_BARE_RETURN = re.compile(rb"\r(?!\n)")
_SWAPPED_LINE_ENDS = bytes.maketrans(b"\r\n", b"\n\r")
_PLAIN_OR_DOUBLE = (
    "Set input.quoting to none if quotes in this file are plain text, or to double if values hold line breaks."
)
_SWALLOWS = f"opens a quote that swallows the lines after it. {_PLAIN_OR_DOUBLE}"


class UnclearRecord(Exception):
    """In the first record of the text. Its argument ends a sentence that starts with the line."""


class StrayQuote(UnclearRecord):
    """No correct writer could have made this record."""


class _Unfinished(Exception):
    """Where the record ends depends on text that has not come yet."""


class _Reading(NamedTuple):
    end: int
    standard: bytes


def closed_between_spaces(lines: bytes) -> bytes:
    """The first of these lines, up to one that ends within quotes. Between spaces, a value has no line break."""
    unclosed = _UNCLOSED_WORD.search(lines) if b'"' in lines else None
    end = unclosed.start() if unclosed else len(lines)
    if unclosed and not end:
        raise UnclearRecord(
            "opens a quote that it does not close. If quotes are plain text, set input.quoting to none."
        )
    return lines[:end]


def _has_escapes(data: bytes) -> bool:
    return b"\\" in data and b'\\"' in data  # One byte is far quicker to look for.


def _has_a_bare_return(data: bytes) -> bool:
    return b"\r" in data and data.count(b"\r") > data.count(b"\r\n")


def _quoted(value: bytes) -> bytes:
    return b'"' + value.replace(b'"', b'""') + b'"'


def _undisputed_lines(dialect: Dialect) -> re.Pattern[bytes]:
    """Matches a run of lines that every way to quote splits alike, and that need no rewriting."""
    mark = re.escape(dialect.delimiter).encode()
    quoted = rb'"(?:[^"\\\r\n%s]++|""|\\(?!"))*+"' % (mark if dialect.may_be_unquoted else b"")
    value = rb'(?:%s|(?! *")[^%s\r\n]*+)' % (quoted, mark)
    line = rb'[^"\r\n]*+'
    if dialect.quoting != "none":
        line += rb"|%s(?:%s%s)*+" % (value, mark, value)
    return re.compile(rb"(?:(?:%s)\r*\n|\r)*+" % line)


class Quotes:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._delimiter = dialect.delimiter.encode()
        self._double = Grammar(dialect.delimiter, DOUBLED)
        self._backslash = Grammar(dialect.delimiter, ESCAPED)
        self._grammars = {None: [self._double, self._backslash], "none": []}.get(dialect.quoting, [self._double])
        self._undisputed = _undisputed_lines(dialect)

    def regular(self, data: bytes) -> bytes:
        """The whole records of these lines with their quotes doubled, if their ends are plain to see; or else nothing.

        Where they also have the header's width, `standard` would give the same rows, or stop. This is far quicker.
        """
        quoting, ending = self._dialect.quoting, self._dialect.line_end
        if ending == b"\r" and (b'"' in data or self._dialect.fewest == 1):
            return b""
        if self._dialect.fewest == 1 and _has_a_bare_return(data):
            return b""
        if quoting == "none" or b'"' not in data:
            return data
        if quoting == "double" or not _has_escapes(data):
            return self._by_turns(data, data)
        if not quoting and (records := self._by_turns(data, data)) and not self._backslash.is_well_formed(data):
            return records
        records = self._by_turns(doubled(data), data)
        return records if records and (quoting or not self._double.is_well_formed(data)) else b""

    def _by_turns(self, data: bytes, as_written: bytes) -> bytes:
        """Nothing, unless quotes open and close by turns, each beside a delimiter, a line end or another quote."""
        text = np.frombuffer(data, np.uint8)
        quotes, line_ends = np.flatnonzero(text == ord('"')), np.flatnonzero(text == ord("\n"))
        outside = quotes - 1  # The byte before one that opens, and after one that closes.
        outside[1::2] += 2
        if text.take(outside).tobytes().translate(None, self._delimiter + b'"\r\n'):
            return b""
        if as_written is not data and (np.frombuffer(as_written, np.uint8).take(quotes[::2]) != ord('"')).any():
            return b""  # It was \" outside a quoted value.
        last_lines = np.flatnonzero(quotes.searchsorted(line_ends) & 1 == 0)
        if last_lines.size == line_ends.size:
            return data
        if not self._dialect.has_line_breaks:
            return b""
        edges, line_counts = np.append(0, line_ends[last_lines] + 1), np.diff(last_lines, prepend=-1)
        long_records = np.flatnonzero(line_counts > (1 if self._dialect.may_be_unquoted else 2))
        if any(self._swallows_rows(data[edges[at] : edges[at + 1]]) for at in long_records.tolist()):
            return b""
        return data[: edges[-1]]

    def standard(self, data: bytes, is_all: bool) -> tuple[bytes, int]:
        """The first records of some whole lines, line for line, and how many bytes they took up.

        It stops before a record that is unclear or unfinished. `is_all` says that no text follows.
        """
        if self._dialect.line_end == b"\r":
            text, taken = self._standard(data.translate(_SWAPPED_LINE_ENDS), is_all)
            return text.translate(_SWAPPED_LINE_ENDS), taken
        return self._standard(data, is_all) if b'"' in data or b"\r" in data else (data, len(data))

    def shows_no_quoting(self, lines: bytes) -> bool:
        """Whether each line is a row as it stands, and their quotes cannot be those of a writer that quotes."""
        if b'"' not in lines or not all(map(self._fits_unquoted, filter(bytes.strip, lines.split(b"\n")))):
            return False
        return not any(grammar.is_well_formed(lines) for grammar in self._grammars)

    def _standard(self, text: bytes, is_all: bool) -> tuple[bytes, int]:
        data = bytearray(doubled(text) if self._dialect.quoting == "backslash" else text)
        parts, at = list[bytes | bytearray](), 0
        while at < len(data):
            undisputed = self._undisputed.match(data, at)
            if undisputed and undisputed.end() > at:
                parts.append(undisputed[0])
                at = undisputed.end()
                continue
            try:
                reading = self._row_at(data, at, is_all) or self._other_record_at(data, at, is_all)
            except _Unfinished:
                if at or len(data) <= limits.LINE_BYTES:
                    break
                raise UnclearRecord(
                    f"opens a quote that is not closed in {limits.LINE_BYTES:,} bytes. {_PLAIN_OR_DOUBLE}"
                ) from None
            except UnclearRecord:
                if at:  # A header before it may yet change the width.
                    break
                raise
            if reading:
                parts.append(reading.standard)
                at = reading.end
        return b"".join(parts), at

    def _row_at(self, data: bytearray, at: int, is_all: bool) -> _Reading | None:
        """The one reading of the record that has the header's width."""
        line = bytes(data[at : data.index(b"\n", at) + 1])
        limit = len(data) if self._dialect.has_line_breaks else at + len(line)
        readings = set()
        for grammar in self._grammars:
            match = grammar.record.match(data, at, limit)
            if match and (reading := self._reading(grammar, bytes(match[0]), match.end())):
                readings.add(reading)
            elif not match and not is_all and self._dialect.has_line_breaks and grammar.unclosed.match(data, at):
                raise _Unfinished
            if match and b"\\" not in match[0]:  # The other way gives the same.
                break
        if len(readings) > 1:
            raise UnclearRecord(
                "has \\\" in a quoted value, where it may be a quote or the value's end. "
                "Set input.quoting to backslash if Spark wrote the file, and otherwise to double."
            )
        if readings:
            (reading,) = readings
            if self._swallows_rows(bytes(data[at : reading.end])):
                raise UnclearRecord(_SWALLOWS)
            return reading
        if self._dialect.may_be_unquoted and self._fits_unquoted(line):
            return self._unquoted(line, at)
        return None

    def _other_record_at(self, data: bytearray, at: int, is_all: bool) -> _Reading | None:
        """A header, a footer or a bad row. None if it is several lines, which have now been set apart."""
        line = bytes(data[at : data.index(b"\n", at) + 1])
        if _has_a_bare_return(line):
            self._check_is_one_line([line])
            data[at : at + len(line)] = _BARE_RETURN.sub(b"\n", line)
            return None
        if not self._grammars or not self._dialect.has_line_breaks:
            return self._unquoted(line, at)
        match = self._double.sloppy_record.match(data, at)
        if not match and not is_all:
            raise _Unfinished
        if not match:
            raise StrayQuote(f"opens a quote that is never closed. {_PLAIN_OR_DOUBLE}")
        record = bytes(match[0])
        if record != line and not self._double.record.match(record):
            raise StrayQuote(_SWALLOWS)
        if self._swallows_rows(record):
            raise UnclearRecord(_SWALLOWS)
        return _Reading(match.end(), record)

    def _reading(self, grammar: Grammar, record: bytes, end: int) -> _Reading | None:
        values = grammar.values(record)
        self._check_is_one_line([bare for _, bare in values])
        if not self._dialect.fits([quoted or bare for quoted, bare in values]):
            return None
        respelt = doubled if grammar is self._backslash else bytes
        standard = (respelt(quoted.strip(b" ")) if quoted else _quoted(bare) for quoted, bare in values)
        return _Reading(end, self._delimiter.join(standard) + record[len(record.rstrip(b"\r\n")) :])

    def _unquoted(self, line: bytes, at: int) -> _Reading:
        text = line.rstrip(b"\r\n")
        values = text.split(self._delimiter)
        self._check_is_one_line(values)
        return _Reading(at + len(line), self._delimiter.join(map(_quoted, values)) + line[len(text) :])

    def _check_is_one_line(self, unquoted: list[bytes]) -> None:
        """With one column, no width shows whether the other kind of line end is text."""
        if self._dialect.fewest == 1 and len(unquoted) == 1 and b"\r" in unquoted[0].strip():
            raise UnclearRecord("holds NULs or another kind of line end, so it could be one ID or two. Mend the file.")

    def _fits_unquoted(self, line: bytes) -> bool:
        return self._dialect.fits(line.split(self._delimiter))

    def _swallows_rows(self, record: bytes) -> bool:
        """Whether the lines of one record would be rows, were its quotes plain text."""
        if self._dialect.quoting or record.count(b"\n") == 1:
            return False
        if self._dialect.fewest == 1 and self._dialect.may_be_unquoted:
            return True
        fitting = [self._fits_unquoted(line) for line in record.split(b"\n") if line.strip()]
        inner = fitting[1:-1]
        ends_fit = fitting[0] and fitting[-1]
        mostly_fit = bool(inner) and sum(inner) >= 0.8 * len(inner) and (ends_fit or sum(inner) >= 10)
        return mostly_fit or (self._dialect.may_be_unquoted and all(fitting))

    def record_start(self, window: bytes) -> int | None:
        """In text from a line's start, an offset that starts a record however the text before it is quoted.

        `window` is as long as a quoted value may be. None if there is no such offset.
        """
        if b'"' not in window or not self._grammars or not self._dialect.has_line_breaks:
            return 0
        whole_lines = window[: line_end(window)]
        quoting = self._dialect.quoting
        readings = {whole_lines} if quoting != "backslash" else set()
        readings |= {doubled(whole_lines)} if quoting != "double" else set()
        starts = set(map(self._start_in, readings))
        return starts.pop() if len(starts) == 1 else None

    def _start_in(self, window: bytes) -> int | None:
        """Follows both cases, that the first line starts inside quotes and that it does not, until they agree.

        Where being inside would be an error, the reader of the text before reports it, so the line's start is safe.
        """
        rest_of_record = self._double.record.match(b'"' + window)
        if not rest_of_record:
            return 0
        outside: int | None = 0
        inside: int | None = rest_of_record.end() - 1
        while outside is not None and inside is not None and outside != inside:
            if outside < inside:
                outside = self._next_record(window, outside)
            else:
                inside = self._next_record(window, inside)
        return outside if outside == inside else None

    def _next_record(self, window: bytes, start: int) -> int | None:
        match = self._double.sloppy_record.match(window, start)
        return match.end() if match else None


quotes_of = functools.cache(Quotes)
