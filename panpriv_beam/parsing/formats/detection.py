"""Tells a file's format by its first bytes, and names what cannot be read for what it is."""

import codecs
import itertools
import re
from collections.abc import Callable

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import compression
from panpriv_beam.parsing.formats.access_log import above_an_access_log, access_log_parts
from panpriv_beam.parsing.formats.arrow_ipc import arrow_parts
from panpriv_beam.parsing.formats.avro import avro_parts
from panpriv_beam.parsing.formats.batch import Part, Request
from panpriv_beam.parsing.formats.delimited.finding import has_header
from panpriv_beam.parsing.formats.delimited.reader import delimited_parts
from panpriv_beam.parsing.formats.json_files import json_parts, opens_an_array
from panpriv_beam.parsing.formats.orc import orc_parts
from panpriv_beam.parsing.formats.parquet import parquet_parts
from panpriv_beam.parsing.formats.text import Text, marked_encoding

Format = Callable[[Request, bytes], list[Part]]
"""Checks a file's columns and divides it into parts. It is given the start of the file, as UTF-8 if that is text."""

_NOT_TEXT = rb".*?[\0-\x08]"  # A header may start with ORCID or PARENT.
_BINARY: dict[bytes, Format] = {
    rb"PAR1": parquet_parts,
    rb"ORC" + _NOT_TEXT: orc_parts,
    rb"Obj\x01": avro_parts,
    rb"ARROW1|\xff\xff\xff\xff": arrow_parts,
}
_UNPACK, _EXPORT = "Unpack it first.", "Export it as CSV, JSON Lines or Parquet."
_REFUSED = {
    rb"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV.",
    rb".{257}ustar": f"a tar archive. {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7z archive. {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
    rb"\xff\x06\0\0sNaPpY|\x82SNAPPY": f"compressed with Snappy. {_UNPACK}",
    rb"\x89LZO": f"compressed with LZO. {_UNPACK}",
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|BZh[1-9]1AY|\xfd7zXZ": f"compressed twice. {_UNPACK}",
    rb"PARE" + _NOT_TEXT: "an encrypted Parquet file. Give a decrypted copy.",
    rb"-----BEGIN PGP|age-encryption|Salted__|\x85.\x0c\x03|\x8c\x0d\x04": "encrypted. Give a decrypted copy.",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV.",
    rb"SQLite format 3": f"an SQLite database. {_EXPORT}",
    rb".{8}DUCK": f"a DuckDB database. {_EXPORT}",
    rb"PGDMP": f"a PostgreSQL dump. {_EXPORT}",
    rb"SEQ[\x01-\x06]": f"a Hadoop sequence file. {_EXPORT}",
    rb"FEA1": f"a Feather file of version 1. {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_EXPORT}",
    rb"%PDF-": f"a PDF document. {_EXPORT}",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|html)": f"XML or a web page. {_EXPORT}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull.",
}
_PREFIXED_JSON = re.compile(rb'(?!\s*(\[\s*)?\{)[^\n]+?\{ *"[^"\n]+" *:[^\n]*\}\s*$', re.MULTILINE)
_JSON_ENDING = re.compile(r"(?i)\.(json|jsonl|ndjson)(\.(gz|zst|bz2|xz))?$")


def format_of(request: Request) -> tuple[Format | None, bytes]:
    """With the start of the file. The format is None if there is nothing in it."""
    with compression.opened(request.path) as file:
        start = file.read(512)
    for pattern, reader in _BINARY.items():
        if re.match(pattern, start, re.DOTALL):
            return reader, start
    for pattern, what in _REFUSED.items():
        if re.match(pattern, start, re.DOTALL):
            raise PanprivError(f"It is {what}")
    if request.parsing.columns:
        _check_encoding(start, request.parsing.encoding)
    text = Text(request.path, request.parsing.encoding, cut_line_end=b"\r")
    head = text.head()
    opening = b"".join(head[:4096].split())
    if not head.strip():
        if len(list(itertools.islice(text.blocks(), 2))) > 1:
            raise PanprivError("It starts with megabytes of blank text. Is it the right file?")
        return None, head
    parsing = request.parsing
    is_undeclared = not (parsing.columns or parsing.delimiter or parsing.json_prefix)
    if is_undeclared and all(map(_PREFIXED_JSON.match, head[: 2**16].strip().splitlines()[:3])):
        raise PanprivError(
            "Its lines have other text before a JSON object. To pass over that, set input.json_prefix: true."
        )
    opens_json, ending = opening.startswith(b"{") or opens_an_array(head), _JSON_ENDING.search(request.path)
    if parsing.json_prefix or (ending and (opens_json or ending[1].lower() != "json")):
        return json_parts, head
    if parsing.columns and re.match(rb'\s*(\[\s*)?\{\s*"', head):  # It may as well be the first person's text.
        raise PanprivError("It starts like JSON, which has no use for input.columns. Remove that, or name it .json.")
    if opens_json and not parsing.columns:
        return json_parts, head
    if is_undeclared and (above := above_an_access_log(head)) is not None and not has_header(above, request):
        return access_log_parts, head
    if head[:4096].count(0) > 8 and not parsing.delimiter and not has_header(head, request):
        raise PanprivError(f"It is binary data of no format that is read here, or text in another encoding. {_EXPORT}")
    return delimited_parts, head


def _check_encoding(start: bytes, declared: str | None) -> None:
    """A file with no header starts with one person's text, which must not choose the encoding."""
    marked = marked_encoding(start)
    if marked and marked != "utf-8-sig":
        has_a_mark = b"\xff" in start[:4]  # No UTF-8 text has that byte.
        if not (codecs.lookup(declared).name[:6] == marked[:6] if declared else has_a_mark):
            raise PanprivError(f"It starts like text in {marked}. If it is, set input.encoding to that.")
