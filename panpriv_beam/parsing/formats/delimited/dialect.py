"""How a delimited file is written, and the grammar of a record under each way to quote."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import AnyStr

DOUBLED = rb'[^"]*+(?:""[^"]*+)*+'
ESCAPED = rb'[^"\\]*+(?:(?:\\.|"")[^"\\]*+)*+'
"""What lies between the quotes of a value: by RFC 4180, and as Spark writes it."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    width: int
    """How many names the header has."""
    fewest: int
    most: int
    """Of the values in a row. A spare last delimiter, in the header or in a row, makes no difference."""
    quoting: str | None = None
    """As `input.quoting`."""
    line_end: bytes = b"\n"
    """The header's. The other kind ends a line only where the text around it is no row as a whole."""
    has_line_breaks: bool = True
    """Whether a quoted value may hold one."""
    has_quoted_header: bool = False

    def fits(self, values: Sequence[AnyStr]) -> bool:
        return self.fewest <= len(values) <= self.most and not any(value.strip() for value in values[self.width :])

    @property
    def may_be_unquoted(self) -> bool:
        """Tools write tab-separated values and lists of one column with no quoting, and do right."""
        is_usual = self.delimiter == "\t" or self.fewest == 1 or not self.has_line_breaks
        return self.quoting == "none" or (self.quoting is None and is_usual and not self.has_quoted_header)


def doubled(data: bytes) -> bytes:
    """Rewrites Spark's \\" as "", which is as long. Behind an even number of backslashes, a quote is not escaped."""
    if b'\\\\"' not in data:
        return data.replace(b'\\"', b'""')
    return re.sub(rb'(?<!\\)((?:\\\\)*+)\\"', rb'\1""', data)


class Grammar:
    """Of one way to put a quote into a quoted value. A quote opens only at a value's start: in 12" pizza it is text."""

    def __init__(self, delimiter: str, inside: bytes) -> None:
        mark, padding = re.escape(delimiter).encode(), b"" if delimiter == " " else b" *+"
        opening = padding + b'"'
        quoted = opening + inside + b'"' + padding
        value = rb"(?:%s|(?!%s)[^%s\n]*+)" % (quoted, opening, mark)
        record = rb"%s(?:%s%s)*+\r*\n" % (value, mark, value)
        unclosed = rb"(?:%s%s)*+%s%s\Z" % (value, mark, opening, inside)
        sloppy_value = rb"(?:%s|(?!%s))[^%s\n]*+" % (quoted, opening, mark)
        self.record = re.compile(record, re.DOTALL)
        self.unclosed = re.compile(unclosed, re.DOTALL)
        self._records = re.compile(rb"(?:%s)*+" % record, re.DOTALL)
        self.sloppy_record = re.compile(rb"%s(?:%s%s)*+\n" % (sloppy_value, mark, sloppy_value), re.DOTALL)
        self._values = re.compile(rb"(?:(%s)|([^%s]*+))%s" % (quoted, mark, mark), re.DOTALL)
        self._delimiter = delimiter.encode()

    def is_well_formed(self, lines: bytes) -> bool:
        """The last record may be unfinished."""
        records = self._records.match(lines)
        end = records.end() if records else 0
        return end == len(lines) or bool(self.unclosed.match(lines, end))

    def values(self, record: bytes) -> list[tuple[bytes, bytes]]:
        """Each is in the first place if it is quoted, and otherwise in the second."""
        return self._values.findall(record.rstrip(b"\r\n") + self._delimiter)
