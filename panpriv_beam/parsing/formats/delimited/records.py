"""Splits text into records one at a time. The slow path: for headers, aligned columns, and errors."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from panpriv_beam import limits
from panpriv_beam.parsing.formats.text import BLOCK_BYTES

SPACES = " "
"""As a delimiter: columns separated, and perhaps aligned, by spaces."""

_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|\S+')
_PHRASE = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|\S+(?: \S+)*+')


class Record(NamedTuple):
    first_line: int
    """Counted from 0."""
    next_line: int
    values: list[str]


class Cell(NamedTuple):
    """A run of text between spaces."""

    start: int
    end: int
    text: str


def decoded(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def is_blank(values: Sequence[str]) -> bool:
    return not "".join(values).strip()


def delimited_records(text: str, delimiter: str) -> Iterator[Record]:
    """Of text whose quotes are doubled."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES + 2 * BLOCK_BYTES))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ")
    first = 0
    for values in reader:
        yield Record(first, reader.line_num, values)
        first = reader.line_num


def spaced_cells(line: str, wide_gaps: bool) -> list[Cell]:
    """With `wide_gaps`, a single space does not end a cell."""
    found = (_PHRASE if wide_gaps else _WORD).finditer(line)
    return [Cell(*match.span(), match[0] if match[1] is None else match[1].replace('""', '"')) for match in found]


def is_aligned(headings: Sequence[Cell]) -> bool:
    return max(_gaps(headings), default=0) > 1


def spaced_records(text: str, headings: Sequence[Cell]) -> Iterator[Record]:
    """Each line is split by itself, with only the headings to go by."""
    has_wide_gaps = is_aligned(headings)
    for number, line in enumerate(io.StringIO(text, newline=None)):
        values = _aligned_values(line.expandtabs(), headings) if has_wide_gaps else _words(line, len(headings))
        yield Record(number, number + 1, values)


def _words(line: str, count: int) -> list[str]:
    """A writer that puts one space between values may leave a value empty, or a tab in it."""
    values = next(delimited_records(line, SPACES)).values
    return values if len(values) == count else _texts(spaced_cells(line, wide_gaps=False))


def _aligned_values(line: str, headings: Sequence[Cell]) -> list[str]:
    """By the surest sign: values that line up with their headings, or else gaps that give the right number of them."""
    phrases, words = spaced_cells(line, wide_gaps=True), spaced_cells(line, wide_gaps=False)
    if not phrases:
        return []
    if flush := {*_flush_with(headings, line, "start"), *_flush_with(headings, line, "end")}:
        of_another_width = [line] * (len(headings) + 1)  # A line that could be either is a bad row.
        return list(flush.pop()) if len(flush) == 1 else of_another_width
    if all(_lines_up(phrase, headings) for phrase in phrases) and (values := _under_headings(phrases, headings)):
        return values
    has_a_phrase_each = len(phrases) == len(headings)
    is_evenly_spaced = phrases[0].start == 0 and len(_gaps(phrases) | _gaps(headings)) == 1
    if has_a_phrase_each and is_evenly_spaced:
        return _texts(phrases)
    word_counts = [len(heading.text.split()) for heading in headings]
    if len(words) == sum(word_counts):  # Numbers wider than their columns leave one space between them.
        texts = iter(_texts(words))
        return [" ".join(itertools.islice(texts, count)) for count in word_counts]
    if has_a_phrase_each or len(words) == len(headings):
        return _texts(phrases if has_a_phrase_each else words)
    return _under_headings(words, headings) or _texts(phrases)


def _flush_with(headings: Sequence[Cell], line: str, edge: str) -> list[tuple[str, ...]]:
    """The line's values, if each is a run of words that shares this edge with its heading; otherwise nothing."""
    words = [Cell(*word.span(), word[0]) for word in re.finditer(r"\S+", line)]
    columns = {getattr(heading, edge): at for at, heading in enumerate(headings)}
    runs: dict[int, list[Cell]] = {}
    column = None
    for word in words if edge == "start" else reversed(words):
        column = columns.get(getattr(word, edge), column)
        if column is None:
            return []
        runs.setdefault(column, []).append(word)
    values = [sorted(runs.get(at, ())) for at in range(len(headings))]
    is_crossed = any(run[0].start < at < run[-1].end for run in values if run for at in columns)
    if is_crossed or any(_gaps(run) - {1} for run in values):
        return []
    return [tuple(_unquoted(" ".join(_texts(run))) for run in values)]


def _unquoted(value: str) -> str:
    match = _WORD.fullmatch(value)
    return value if not match or match[1] is None else match[1].replace('""', '"')


def _lines_up(cell: Cell, headings: Sequence[Cell]) -> bool:
    return any(cell.start == heading.start or cell.end == heading.end for heading in headings)


def _under_headings(cells: Sequence[Cell], headings: Sequence[Cell]) -> list[str] | None:
    values = [""] * len(headings)
    column, last_end = 0, -2
    for start, end, text in cells:
        under = [at for at, heading in enumerate(headings) if start < heading.end and heading.start < end]
        if len(under) > 1 or not (under or start == last_end + 1):
            return None
        column, last_end = under[0] if under else column, end
        values[column] = f"{values[column]} {text}".lstrip()
    return values


def _gaps(cells: Sequence[Cell]) -> set[int]:
    return {after.start - before.end for before, after in itertools.pairwise(cells)}


def _texts(cells: Sequence[Cell]) -> list[str]:
    return [cell.text for cell in cells]
