"""Finds a delimited file's header and its delimiter.

Why privacy needs it: a row must not be able to take the header's place. So the header is the *first* line that names
the job's columns, and that line alone gives the delimiter. Only a line that cannot be one of its rows can show it to be
a title. Any other can stop the job, but not change the choice.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import Request, no_column, positions
from panpriv_beam.parsing.formats.delimited import records
from panpriv_beam.parsing.formats.delimited.header import RULE, Header, is_a_name, log_fields
from panpriv_beam.parsing.formats.delimited.quotes import StrayQuote, UnclearRecord
from panpriv_beam.parsing.formats.delimited.records import SPACES, Cell
from panpriv_beam.parsing.values.columns import Column, plain_name

_TITLE_LINES = 100
_SAMPLE_BYTES = 2**20
_DELIMITERS = ",;\t|"
_TYPE = re.compile(
    r"(nullable\(|lowcardinality\(|system\.)*(u?int\d*|(tiny|small|big|huge)int|integer|long|float\d*|double|real|number"
    r"|numeric|decimal\d*|(fixed)?string|str|text|n?(var)?char2?|bool(ean)?|date\d*|datetime\d*|time(stamp)?(tz)?|uuid"
    r"|guid|ipv[46]|object|category|enum\d*|array|map|json|binary|bytes|blob|dynamic)([(\[].*)?\)*",
    re.IGNORECASE,
)
_LOGFMT = re.compile(r"(?:^| )[\w.]+=\S.* [\w.]+=")
_SEVERAL_DELIMITERS = "Its rows can be split in more than one way. Set input.delimiter."


class _Sample(NamedTuple):
    """The start of a file."""

    text: bytes

    def below(self, header: Header) -> bytes:
        """The lines that are known to be whole, or else the only one."""
        body = self.text[header.size_in(self.text) :]
        return body[: body.rfind(header.line_end) + 1] or body + header.line_end

    def rows(self, header: Header) -> list[list[str]]:
        """The first below this header, as far as their quotes are clear."""
        lines = self.below(header).split(header.line_end)[:-1]
        if header.is_log:
            of_first_fields = itertools.dropwhile(_is_a_directive, lines)
            lines = list(itertools.takewhile(lambda line: not line.startswith(b"#"), of_first_fields))
        standard, _ = header.standard(header.line_end.join([*lines[:_TITLE_LINES], b""]), is_all=False)
        return [record.values for record in header.records(standard) if not records.is_blank(record.values)]

    def share_that_fits(self, header: Header, if_no_rows: float = 1.0) -> float:
        """A file's true header and delimiter give 1."""
        try:
            rows = self.rows(header)
        except UnclearRecord as error:
            return 0.0 if isinstance(error, StrayQuote) else 1.0
        return sum(map(header.dialect.fits, rows)) / len(rows) if rows else if_no_rows

    def best_fitting(self, options: list[Header]) -> list[Header]:
        """Those that tie, in order. None, unless they fit most rows."""
        shares = list(map(self.share_that_fits, options))
        return [option for option, share in zip(options, shares, strict=True) if share == max(*shares, 0.5)]


def find_header(head: bytes, request: Request) -> Header:
    """It may lack columns that are optional, or that lie within another."""
    sample = _Sample(head[:_SAMPLE_BYTES])
    header = _declared(sample, request) if request.parsing.columns else _by_its_names(sample, request)
    may_be_unquoted = not header.cells and header.line_end == b"\n" and header.dialect.may_be_unquoted
    if may_be_unquoted and header.quotes.shows_no_quoting(sample.below(header)):
        return replace(header, has_line_breaks=False)  # That settles only records at which the job would have stopped.
    return header


def has_header(text: bytes, request: Request) -> bool:
    """Whether some line names the job's columns, between delimiters."""
    return any(not header.cells for header in _candidates(_first_lines(text), request))


def _first_lines(text: bytes) -> list[str]:
    return [records.decoded(line) for line in text[:_SAMPLE_BYTES].splitlines(True)[:_TITLE_LINES]]


def _declared(sample: _Sample, request: Request) -> Header:
    """For a file with no header. Its true delimiter fits every row, so if only one does, it is that."""
    parsing, names = request.parsing, request.parsing.columns or ()
    ending = b"\r" if b"\r" in sample.text and b"\n" not in sample.text else b"\n"
    unspaced = Header(parsing, ",", names, positions(request.columns, names), 0, line_end=ending)
    spaced = replace(unspaced, delimiter=SPACES, cells=tuple(Cell(at, at, name) for at, name in enumerate(names)))
    delimiters = parsing.delimiter or (_DELIMITERS + SPACES if len(names) > 1 else "\t")
    options = [spaced if each == SPACES else replace(unspaced, delimiter=each) for each in delimiters]
    fitting = sample.best_fitting(options)
    if not fitting:
        raise PanprivError(f"Its rows do not have the {len(names)} values that input.columns names. Correct that list.")
    if sum(not option.cells for option in fitting) > 1:  # Spaces come last, since a time may have one.
        raise PanprivError(_SEVERAL_DELIMITERS)
    return fitting[0]


def _by_its_names(sample: _Sample, request: Request) -> Header:
    lines = _first_lines(sample.text)
    header = next(_candidates(lines, request), None)
    if header is None:
        raise _no_header(lines, request)
    while later := _rival_of(header, lines, request):
        if _is_a_title(header, later, lines):
            header = later
        elif sample.share_that_fits(later, if_no_rows=0) >= 0.5:
            raise PanprivError(
                f"Line {header.lines} or line {later.lines} could be its header. Remove the one that is not, or split "
                "the file there. If only one has the right delimiter, set input.delimiter."
            )
        else:
            break
    return _of_log(header, sample) if header.is_log else _with_what_is_beneath(header, lines)


def _candidates(lines: list[str], request: Request) -> Iterator[Header]:
    return filter(None, (_candidate(lines, first, request) for first in range(len(lines))))


def _later_candidates(lines: list[str], request: Request, firsts: range) -> Iterator[Header]:
    for first in firsts:
        with contextlib.suppress(PanprivError):  # A row may hold a column's name twice.
            yield from filter(None, [_candidate(lines, first, request)])


def _candidate(lines: list[str], first: int, request: Request) -> Header | None:
    """The line as a header, if it names the columns that a file must have. Spaces come last, and wide gaps first."""
    naming = [header for header in _readings(lines, first, request) if _names_what_is_needed(header, request)]
    delimited = [header for header in naming if not header.cells]
    if delimited:
        return max(delimited, key=lambda header: (len(header.columns), len(header.names)))
    return max(naming, key=lambda header: len(header.columns), default=None)


def _readings(lines: list[str], first: int, request: Request) -> Iterator[Header]:
    """Of one line as a header. Each line starts afresh, since a title may hold a stray quote."""
    parsing, line = request.parsing, lines[first]

    def header(delimiter: str, names: Sequence[str], length: int = 1, cells: Sequence[Cell] = ()) -> Header:
        ending = b"\r" if lines[first + length - 1].endswith("\r") else b"\n"
        found = positions(request.columns, names)
        return Header(parsing, delimiter, tuple(names), found, first + length, tuple(cells), line_end=ending)

    if (names := log_fields(line)) and all(_is_a_directive(records.encoded(each)) for each in lines[:first]):
        yield replace(header(" ", names), is_log=True, has_line_breaks=False)
        return
    for delimiter in (parsing.delimiter or _DELIMITERS).strip(SPACES):
        record = next(records.delimited_records("".join(lines[first : first + 5]), delimiter))  # A name may be broken.
        yield replace(header(delimiter, record.values, record.next_line), is_quoted=line.startswith('"'))
    for wide_gaps in (True, False) if parsing.delimiter in (None, SPACES) else ():
        cells = records.spaced_cells(line.expandtabs(), wide_gaps)
        with contextlib.suppress(PanprivError):  # A word may come twice in prose, or in the names of columns.
            yield header(SPACES, [cell.text for cell in cells], cells=cells)


def _names_what_is_needed(header: Header, request: Request) -> bool:
    named = _named(header, request)
    return bool(named) and all(column in named or column.name in request.optional for column in request.columns)


def _named(header: Header, request: Request) -> list[Column]:
    """A dotted name may lead into a column."""
    outer = tuple(f"{plain_name(name)}." for name in header.names if name.strip())
    return [each for each in request.columns if each in header.columns or plain_name(each.name).startswith(outer)]


def _rival_of(header: Header, lines: list[str], request: Request) -> Header | None:
    """A later line that would be the header if this one were a title."""
    if header.is_log:
        return None
    if header.cells or header.is_one_column:
        later = _later_candidates(lines, request, range(header.lines, len(lines)))
        return next((each for each in later if _layout(each) != _layout(header)), None)
    blank = len(list(itertools.takewhile(lambda line: not line.strip(_DELIMITERS + " \r\n"), lines[header.lines :])))
    following = next(_later_candidates(lines, request, range(header.lines + blank, len(lines))[:1]), None)
    if following is None or following.cells or following.names == header.names:
        return None
    is_set_apart = bool(blank) or header.dialect.fewest < header.dialect.width
    return following if _is_a_title(header, following, lines) or is_set_apart else None


def _layout(header: Header) -> tuple[str, int, bool]:
    return header.delimiter, len(header.names), header.is_log


def _is_a_title(header: Header, later: Header, lines: list[str]) -> bool:
    """Whether the later line can be neither one of its rows nor a part of one, and it has next to no rows before."""
    if header.is_one_column or records.is_aligned(header.cells):
        return False
    if b"\r" in (header.line_end, later.line_end):  # It may have been a run of NULs within a row.
        return False
    *between, last = lines[header.lines : later.lines]
    if any('"' in line or not line.endswith("\n") for line in between):
        return False
    try:
        standard, taken = header.standard(text := records.encoded("".join([*between, last])), is_all=False)
    except UnclearRecord:
        return False
    are_rows = [header.dialect.fits(each.values) and any(each.values) for each in header.records(standard)]
    return taken == len(text) and not are_rows[-1] and sum(are_rows) <= 1


def _is_a_directive(line: bytes) -> bool:
    return line.startswith(b"#") or not line.strip()


def _of_log(header: Header, sample: _Sample) -> Header:
    """Its values are separated by spaces or by tabs. The true one fits every row."""
    if not re.search(rb"(?m)^[^#\n][^\n]*\t|^\t", sample.below(header)):
        return header
    declared = header.parsing.delimiter if header.parsing.delimiter in (" ", "\t") else None
    fitting = sample.best_fitting([replace(header, delimiter=each) for each in declared or " \t"])
    if len(fitting) > 1:
        raise PanprivError(_SEVERAL_DELIMITERS)
    return fitting[0] if fitting else header


def _with_what_is_beneath(header: Header, lines: list[str]) -> Header:
    """A rule and a row of types."""
    for line in lines[header.lines : header.lines + 2]:
        values = next(header.records(records.encoded(line[:4096]))).values
        filled = [value.strip() for value in values if value.strip()]
        if len(filled) == sum(bool(name.strip()) for name in header.names) and all(map(_TYPE.fullmatch, filled)):
            if header.could_be_an_event(values):
                raise PanprivError(
                    f"Line {header.lines + 1} could be a row of types or an event. Name fields.time, which tells them "
                    "apart. If it is types, you can also add the ID's type to input.missing_ids, which replaces the "
                    "default list."
                )
            if not header.is_nobodys(values):
                break
            header = replace(header, types=frozenset(filled))
        elif not RULE.fullmatch(line[:4096]):
            break
        header = replace(header, lines=header.lines + 1)
    return header


def _no_header(lines: list[str], request: Request) -> PanprivError:
    if _LOGFMT.search("".join(lines[:1])[:4096]) and not request.parsing.delimiter:
        return PanprivError("Its lines look like logfmt (name=value), which is not read here. Export it as JSON Lines.")
    seen = [header for first in range(len(lines)) for header in _readings(lines, first, request)]
    named = max((_named(header, request) for header in seen), key=len, default=[])
    absent = [column for column in request.columns if column not in named]
    needed = [column for column in absent if column.name not in request.optional]
    if re.search("[\udc80-\udcff]", "".join(lines[:10])):
        advice = ", or set input.encoding: the text is not UTF-8 but in another encoding, such as cp1252"
    else:
        advice = "; the file needs a header row or input.columns, and perhaps input.delimiter"
    # Only the first line that names the most columns may be the header. The others are people's rows.
    likeliest = next((header.lines for header in seen if _named(header, request) == named), 0)
    names = [name for header in seen if header.lines == likeliest for name in header.names if is_a_name(name)]
    return no_column((needed or absent)[0], names, advice)
