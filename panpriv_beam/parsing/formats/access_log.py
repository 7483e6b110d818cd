"""Reads a web server's access log, in the common or the combined format, under nginx's names for the fields.

    address ident user [time] "request" status bytes "referer" "user agent" whatever else

A line is found by its time, which has a fixed width, and the rest by the spaces and quotes around that.
"""

import functools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.parsing.formats.batch import Batch, Part, Request, no_column, positions
from panpriv_beam.parsing.formats.text import Chunk, Cursor, Text, cuts, line_end, next_line, range_of
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.parsing.values.faults import Fault

_OF_COMBINED = ("http_referer", "http_user_agent")
_ALIASES = {"method": "request_method", "path": "uri", "request_path": "uri"}
FIELDS = (
    *("remote_addr", "remote_user", "time_local", "request", "request_method", "request_uri", "uri"),
    *("server_protocol", "status", "body_bytes_sent", *_OF_COMBINED),
)
_LINE = re.compile(rb'^\S+ [^"\n]+(?:"")? \[\d\d/\w{3}/\d{4}(?::\d\d){3} [+-]\d{4}\] "(.*)', re.MULTILINE)
_TIME_BYTES = 26
_NOT_A_LINE = Fault("bad_line", "The line is not in the common or the combined format of an access log.")
_FORWARDED = Fault(
    "bad_line",
    "The line of the access log starts with a list of forwarded addresses, which a visitor can forge. Log one address "
    "there, as nginx's $remote_addr is behind real_ip_header.",
    needs_setting=True,
    may_be_stray=True,
)
_WHICH_ADDRESS = Fault(
    "bad_line",
    "The line of the access log starts with two words, and either could be the visitor's address. Use the common or "
    "the combined format, with any virtual host in front as name:port.",
    needs_setting=True,
    may_be_stray=True,
)
_IP = r"^(\d{1,3}(\.\d{1,3}){3}|[[:xdigit:]]*(:[[:xdigit:].]*){2,7}(%\w+)?|unix:)$"
_HOST, _WITH_A_PORT = r"^\w[\w.-]*$", r":\d{1,5}$"

_Span = tuple[np.ndarray, np.ndarray]


def above_an_access_log(head: bytes) -> bytes | None:
    """The text above its first whole line, which rotation may have left; None if the file does not look like one."""
    lines = list(filter(bytes.strip, head[: 2**17].splitlines(True)))[:20]
    is_of_a_log = [bool(_LINE.match(line)) for line in lines]
    if not (lines and (is_of_a_log[0] or 2 * sum(is_of_a_log) >= len(lines))):
        return None
    return b"".join(lines[: is_of_a_log.index(True)])


def access_log_parts(request: Request, head: bytes) -> list[Part]:
    is_combined = any(match[1].count(b'"') >= 5 for match in _LINE.finditer(head[: 2**16]))
    names = [name for name in (*FIELDS, *_ALIASES) if is_combined or name not in _OF_COMBINED]
    found = positions(request.columns, names)
    if lacking := [column for column in request.columns if column not in found]:
        raise no_column(lacking[0], names, f". This access log has {', '.join(names)}")
    fields = {column: _ALIASES.get(names[at], names[at]) for column, at in found.items()}
    offsets = cuts(request, Text(request.path, request.parsing.encoding))
    read, size = functools.partial(_read, request, fields, offsets), request.size // (len(offsets) + 1)
    return [Part(functools.partial(read, at), size) for at in range(len(offsets) + 1)]


def _read(request: Request, fields: dict[Column, str], offsets: list[int], part: int) -> Iterator[Batch]:
    text = Text(request.path, request.parsing.encoding)
    if own := range_of(part, offsets, functools.partial(next_line, text)):
        cursor = Cursor(text, *own)
        while chunk := cursor.offer():
            cursor.take(end := line_end(chunk.data))
            if lines := chunk.data[:end]:
                lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in lines else lines
                yield _batch(chunk._replace(data=lines), fields)


def _batch(chunk: Chunk, fields: dict[Column, str]) -> Batch:
    lines = _Lines(chunk.data)
    columns = {column: lines.field(name) for column, name in fields.items()}
    for column, name in fields.items():
        if name == "time_local" and column.role in ("time", "instant"):
            columns[column] = _times(columns[column])
    unreadable = [(chunk.place(line), fault) for line, fault in lines.bad]
    return Batch(columns, lambda row: chunk.place(int(lines.good[row]))(), unreadable)


def _times(text: pa.Array) -> pa.Array:
    encoded = text.dictionary_encode()
    return pc.strptime(encoded.dictionary.view(pa.string()), "%d/%b/%Y:%H:%M:%S %z", "s", error_is_null=True).take(
        encoded.indices
    )


class _Lines:
    def __init__(self, text: bytes) -> None:
        self._buffer = pa.py_buffer(text)
        data = self._data = np.frombuffer(
            text.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in text else text, np.uint8
        )
        self._spaces = self._where(" ")
        self._quotes = self._where('"')
        ends = self._where("\n")[:-1]
        starts, quotes = np.append(0, ends + 1)[:-1], self._quotes[:-1]
        after_time = quotes[self._is(quotes - 2, "]") & self._is(quotes - _TIME_BYTES - 3, "[")]
        opening = _next(np.append(after_time, data.size), starts + _TIME_BYTES)
        closing, time = _next(self._quotes, opening + 1), opening - _TIME_BYTES - 2
        first = self._spaces.searchsorted(starts)
        one, two, three, four = (self._spaces.take(first + at, mode="clip") for at in range(4))
        has_no_ident = (two == one + 2) & self._is(one + 1, "-")
        has_four_words = ~has_no_ident & (four == time - 2)
        is_framed = closing < ends
        is_shaped = is_framed & ((three == time - 2) | (has_no_ident & (three < time)) | has_four_words)
        is_list = is_framed & (_next(self._where(","), starts) < two)
        has_host, is_unclear = np.zeros((2, starts.size), bool)
        if (rows := np.flatnonzero(is_shaped & ~has_no_ident)).size:
            words = self._texts(starts[rows], one[rows]), self._texts(one[rows] + 1, two[rows])
            has_host[rows], is_unclear[rows] = _which_is_the_address(*words, has_four_words[rows])
        is_good = is_shaped & ~is_list & ~is_unclear
        self.good = np.flatnonzero(is_good)
        self.bad = [
            (line, _FORWARDED if is_list[line] else _WHICH_ADDRESS if is_unclear[line] else _NOT_A_LINE)
            for line in np.flatnonzero(~is_good).tolist()
            if text[starts[line] : ends[line]].strip()
        ]
        self._address = np.where(has_host, one + 1, starts)[is_good], np.where(has_host, two, one)[is_good]
        self._user = np.where(has_four_words, three, two)[is_good] + 1
        self._time = time[is_good]
        self._opening = opening[is_good]
        self._closing = closing[is_good]
        self._ends = ends[is_good]

    def field(self, name: str) -> pa.Array:
        """Null where a line lacks it, as a malformed request lacks a path."""
        starts, ends = self._span(name)
        is_there = (starts <= ends) & (ends <= self._ends)
        values = self._texts(np.where(is_there, starts, self._ends), np.where(is_there, ends, self._ends), is_there)
        if name in ("body_bytes_sent", "remote_user"):
            absent, meant = (b"-", b"0") if name == "body_bytes_sent" else (b'""', b"-")
            return pc.if_else(pc.equal(values, absent), meant, values)
        return values

    def _texts(self, starts: np.ndarray, ends: np.ndarray, is_there: np.ndarray | None = None) -> pa.Array:
        edges = np.stack([starts, ends], axis=1).astype(np.int32)
        with_gaps = pa.Array.from_buffers(
            pa.binary(), max(edges.size - 1, 0), [None, pa.py_buffer(np.append(edges, np.int32(0))), self._buffer]
        )
        return with_gaps.take(pa.array(np.arange(0, edges.size, 2), mask=None if is_there is None else ~is_there))

    def _span(self, name: str) -> _Span:
        if name in ("remote_addr", "remote_user"):
            return self._address if name == "remote_addr" else (self._user, self._time - 2)
        if name in ("time_local", "request"):
            return (
                (self._time, self._time + _TIME_BYTES) if name == "time_local" else (self._opening + 1, self._closing)
            )
        if name in _OF_COMBINED:
            at = self._quotes.searchsorted(self._closing) + 1 + 2 * _OF_COMBINED.index(name)
            return self._quotes.take(at, mode="clip") + 1, self._quotes.take(at + 1, mode="clip")
        if name in ("status", "body_bytes_sent"):
            start = self._closing + 2 if name == "status" else _next(self._spaces, self._closing + 2) + 1
            return start, np.minimum(_next(self._spaces, start), self._ends)
        return self._of_request(name)

    def _of_request(self, name: str) -> _Span:
        first = _next(self._spaces, self._opening)
        last = self._spaces[self._spaces.searchsorted(self._closing) - 1]
        last = np.where((last > first) & self._is(last + 1, "H") & self._is(last + 5, "/"), last, self._closing)
        is_sound = (first < self._closing) & (self._data[self._opening + 1] - ord("A") < 26)
        spans = {"request_method": (self._opening + 1, first), "server_protocol": (last + 1, self._closing)}
        starts, ends = spans.get(name, (first + 1, last))
        ends = np.minimum(ends, _next(self._where("?"), starts)) if name == "uri" else ends
        return starts, np.where(is_sound, ends, -1)

    def _where(self, letter: str) -> np.ndarray:
        """With the end of the data as the last."""
        return np.append(np.flatnonzero(self._data == ord(letter)), self._data.size)

    def _is(self, places: np.ndarray, letter: str) -> np.ndarray:
        return np.asarray(self._data.take(places, mode="clip") == ord(letter))


def _which_is_the_address(first: pa.Array, second: pa.Array, has_four_words: np.ndarray) -> _Span:
    """Of lines whose second word is not "-": where the first is a virtual host's name, and where nothing shows."""

    def matches(words: pa.Array, pattern: str) -> np.ndarray:
        return np.asarray(pc.match_substring_regex(words, pattern))

    is_first_an_ip, is_second_an_ip = matches(first, _IP), matches(second, _IP)
    may_be_second = is_second_an_ip | (has_four_words & ~is_first_an_ip & matches(second, _HOST))
    has_host = may_be_second & ~is_first_an_ip & (is_second_an_ip | matches(first, _WITH_A_PORT))
    return has_host, may_be_second & has_four_words & ~has_host


def _next(places: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.asarray(places.take(places.searchsorted(starts), mode="clip"))
