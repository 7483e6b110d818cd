"""Reads a text file, or a range of its bytes, as UTF-8 in runs of whole records, whatever its encoding."""

import codecs
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from panpriv_beam import limits, storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import compression
from panpriv_beam.parsing.formats.batch import Request

BLOCK_BYTES = 2**21
_LEAST_PADDING = 16
_BETWEEN_LINES, _WITHIN_A_LINE = re.compile(rb"(?<=\n)\x00+"), re.compile(rb"\x00{%d,}" % _LEAST_PADDING)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes that UTF-16 puts beside plain letters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = re.split(b"[\r\n]", head[:64])[0] or head[:2]  # Past the first line, people's text begins.
    for encoding, zeros, others in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    return None


class Text(NamedTuple):
    """Offsets are into the UTF-8 form of the file, less any byte-order mark."""

    path: str
    encoding: str | None
    cut_line_end: bytes = b"\n"
    """What ends a line that a run of NULs has cut."""

    def head(self) -> bytes:
        return next(self.blocks(), b"")

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        """Without the NULs that rotation or a crash leaves between lines. Within a line, a run of them ends it."""
        held, before = b"", b"\n"
        for block in self._as_they_are(start, end):
            if held or b"\0" in block:
                whole = before + held + block
                held = whole[len(whole.rstrip(b"\0")) :][:_LEAST_PADDING]
                block = _WITHIN_A_LINE.sub(self.cut_line_end, _BETWEEN_LINES.sub(b"", whole.rstrip(b"\0")))[1:]
            if block:
                before = block[-1:] if block[-1] else b" "
                yield block

    def _as_they_are(self, start: int, end: int | None) -> Iterator[bytes]:
        """With no mark and no `encoding`, bytes pass unchecked: only the columns in use need to be UTF-8."""
        with compression.opened(self.path) as file:
            block = file.read(64 if start else BLOCK_BYTES)
            encoding = marked_encoding(block) or self.encoding or "utf-8"
            decoder = None if _is_utf8(encoding) else codecs.getincrementaldecoder(encoding)()
            if start:  # Only a file that `can_be_split` is read from the middle.
                file.seek(start + len(codecs.BOM_UTF8) if block.startswith(codecs.BOM_UTF8) else start)
                block = file.read(BLOCK_BYTES)
            else:
                block = block.removeprefix(codecs.BOM_UTF8)
            while block:
                if end is not None and start + len(block) > end:
                    yield block[: end - start]
                    return
                start, following = start + len(block), file.read(BLOCK_BYTES)
                try:
                    block = decoder.decode(block, final=not following).encode() if decoder else block
                except UnicodeError:
                    raise PanprivError(f"The text is not {encoding}. Set input.encoding to what it is.") from None
                yield block if following else block.rstrip(b"\x1a\0")  # Old Windows tools end a file so.
                block = following

    def read(self, start: int, count: int) -> bytes:
        return b"".join(self._as_they_are(start, start + count))

    def can_be_split(self) -> bool:
        if compression.is_compressed(self.path):
            return False
        with storage.open_raw(self.path) as file:
            start = file.read(2**16)
            return _is_utf8(marked_encoding(start) or self.encoding or "utf-8") and b"\0" not in start

    def line_at(self, offset: int) -> int:
        """It reads the file again up to there, so it is for errors."""
        line, last = 1, b""
        for block in self.blocks():
            part, offset = block[:offset], offset - len(block)
            line += count_lines(part) - (last == b"\r" and part.startswith(b"\n"))
            last = part[-1:]
            if offset <= 0:
                break
        return line


class Chunk(NamedTuple):
    text: Text
    offset: int
    data: bytes

    def line(self, within: int = 0) -> int:
        """The number of one of its lines, which are counted from 0."""
        return self.text.line_at(self.offset) + within

    def place(self, within: int) -> Callable[[], str]:
        return functools.partial(_place, self, within)


class Cursor:
    """Offers a range of a text piece by piece. What a reader does not take is offered again, with more."""

    def __init__(self, text: Text, start: int = 0, end: int | None = None) -> None:
        self._text = text
        self._blocks = text.blocks(start, end)
        self._offset = start
        self._rest = b""
        self._blank = 0
        self.at_end = False

    def offer(self, more: bool = True) -> Chunk | None:
        """None when nothing is left. At the end, the last line is given an end if it has none."""
        if more and not self.at_end:
            if len(self._rest) > limits.LINE_BYTES:
                raise PanprivError(
                    f"Line {self._text.line_at(self._offset):,} is longer than {limits.LINE_BYTES:,} bytes, "
                    "or opens a quote or a brace that is never closed."
                )
            block = next(self._blocks, None)
            self.at_end = block is None
            self._check_blank(block or b"")
            if block is not None:
                self._rest += block
            elif self._rest:
                self._rest += b"\n"
        return Chunk(self._text, self._offset, self._rest) if self._rest or not self.at_end else None

    def take(self, count: int) -> None:
        self._offset, self._rest = self._offset + count, self._rest[count:]

    def _check_blank(self, block: bytes) -> None:
        self._blank = self._blank + len(block) if block.isspace() else 0
        if self._blank > limits.BLANK_BYTES:
            raise PanprivError(f"It has more than {limits.BLANK_BYTES:,} blank bytes in a row. Is it the right file?")


def cuts(request: Request, text: Text, first: int = 0) -> list[int]:
    """Offsets near which the file is to be divided between workers."""
    step = request.split_bytes
    if not step or request.size < 2 * step or not text.can_be_split():
        return []
    return [offset for offset in range(step, request.size - step // 2, step) if offset > first]


def range_of(part: int, offsets: list[int], near: Callable[[int], int | None]) -> tuple[int, int | None] | None:
    """The start and end of one of the parts that these cuts make; None if its neighbours leave it nothing."""
    start, end = _boundary(offsets[part - 1 :], near) if part else 0, _boundary(offsets[part:], near)
    return None if start is None or start == end else (start, end)


def _boundary(offsets: list[int], near: Callable[[int], int | None]) -> int | None:
    """Where the first of these cuts really lies, as the workers on both sides of it find; None for the file's end.

    `near` gives the start of a record at or after an offset. A cut that has none before the next one gives way.
    """
    for offset, following in zip(offsets, [*offsets[1:], None], strict=False):
        found = near(offset)
        if found is not None and (following is None or found <= following):
            return found
    return None


def next_line(text: Text, offset: int) -> int | None:
    """Where the first line after this offset starts."""
    for length in (2**16, limits.LINE_BYTES):
        if found := text.read(offset, length).find(b"\n") + 1:
            return offset + found
    return None


def line_end(data: bytes, before: int | None = None) -> int:
    """Just past the last line end, or 0. A final \\r may be half of \\r\\n, so it does not count."""
    before = len(data) if before is None else before
    return data.rfind(b"\n", 0, before) + 1 or data.rfind(b"\r", 0, max(before - 1, 0)) + 1


def count_lines(data: bytes) -> int:
    return data.count(b"\n") + (data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0)


def _is_utf8(encoding: str) -> bool:
    return codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")


def _place(chunk: Chunk, within: int) -> str:
    return f"line {chunk.line(within):,}"
