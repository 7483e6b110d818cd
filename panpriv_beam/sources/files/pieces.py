"""Checks the columns of an input's files before a job starts, and divides the files into pieces for its workers."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning.fields import ColumnSets
from panpriv_beam.sources.files.hive import hiding_ids
from panpriv_beam.sources.files.listing import File, listed
from panpriv_beam.sources.files.tables import current_files
from panpriv_beam.sources.formats import compression
from panpriv_beam.sources.formats.batch import Batch, NoColumn, Part, Request
from panpriv_beam.sources.formats.detection import format_of
from panpriv_beam.sources.formats.inner_fields import parts_with_inner_fields
from panpriv_beam.sources.formats.json_files import fields_in, json_parts, wrapping_hint
from panpriv_beam.sources.rows import Piece, cleaned_rows
from panpriv_beam.sources.values.cleaning import Cleaner
from panpriv_beam.sources.values.columns import Column, plain_name

_ALL_IN_PATH = "Every field of the job is only in the path, so there is no row to read. Name a column of the files too."


class FilePiece(NamedTuple):
    path: str
    part: Part
    defaults: dict[Column, str | None]
    """From the file's path, for the columns that it lacks."""

    @property
    def size(self) -> int:
        return self.part.size

    def events(self, cleaner: Cleaner, counts: Counter[str]) -> Iterator[ColumnSets]:
        with hiding_ids(cleaner.questions):
            try:
                for batch in self._batches():
                    yield cleaned_rows(batch, self.path, cleaner, counts)
                with storage.naming(self.path):
                    cleaner.settle_matches(counts, may_stop=True)
            except MemoryError:
                raise PanprivError(f"{self.path}: {compression.TOO_LARGE}") from None

    def _batches(self) -> Iterator[Batch]:
        with storage.naming(self.path):
            for batch in self.part.read():
                rows = len(next(iter(batch.columns.values())))
                for column, value in self.defaults.items():
                    batch.columns[column] = _filled(batch.columns.get(column), value, rows)
                yield batch


class _Uncommitted(NamedTuple):
    """It has no rows. It takes the number of files that were left out to the operator's counts, on any runner."""

    files: int
    size: int = 0

    def events(self, cleaner: Cleaner, counts: Counter[str]) -> Iterator[ColumnSets]:
        counts["uncommitted_files"] += self.files
        return iter(())


PieceSize = Callable[[int], int]
"""From the bytes of a whole input to those of one piece."""


class Listing(NamedTuple):
    files: list[File]
    uncommitted: int = 0
    """How many more there are, which a Spark stream has not committed."""


def input_files(pattern: str, is_own: Callable[[str], bool]) -> Listing:
    """`is_own` tells the job's own files, which a folder or a glob may take in."""
    return Listing(*current_files(pattern, lambda: [file for file in listed(pattern) if not is_own(file.path)]))


def find_pieces(cleaner: Cleaner, listing: Listing, piece_size: PieceSize | None, is_all: bool = True) -> list[Piece]:
    """No `piece_size` means no cuts. A field that none of the files has is a mistake only if they are all there are."""
    source, pattern, (files, uncommitted) = cleaner.source, cleaner.source.path or "", listing
    pieces: list[Piece] = [_Uncommitted(uncommitted)] if uncommitted else []
    json_files = []
    lacking: list[NoColumn] = []
    piece_bytes = piece_size(sum(file.status.size for file in files)) if piece_size else None
    for file in files:
        request = Request(file.path, file.status.size, cleaner.columns, source, piece_bytes)
        with storage.naming(file.path):
            parts, defaults, is_json = _parts_of(file, request, lacking)
        pieces += [FilePiece(file.path, part, defaults) for part in parts]
        if is_json and (wanted := [column for column in request.columns if column not in defaults]):
            json_files.append(request._replace(columns=wanted))
    if not is_all:
        _check_each_json_file(json_files)
        return pieces
    for column, count in Counter(error.column for error in lacking).items():
        if count == len(files):
            raise PanprivError(f"{pattern}: {next(error for error in lacking if error.column == column)}")
    _check_json_fields(json_files)
    _check_each_json_file(json_files)
    return pieces


def _parts_of(
    file: File, request: Request, lacking: list[NoColumn]
) -> tuple[list[Part], dict[Column, str | None], bool]:
    """A column that the file has wins over one in its path. `lacking` gains those that a table's file is without."""
    reader, head = format_of(request)
    in_path = {plain_name(name): value for name, value in file.partition.items()}
    available = {
        column: in_path[plain_name(column.name)] for column in request.columns if plain_name(column.name) in in_path
    }
    if reader is None:
        return [], {}, False
    if reader is json_parts:
        return reader(request, head), available, True
    defaults: dict[Column, str | None] = {}
    while True:
        try:
            wanted = request._replace(columns=[each for each in request.columns if each not in defaults])
            return parts_with_inner_fields(wanted, lambda each: reader(each, head)), defaults, False
        except NoColumn as error:
            if error.column not in available and file.may_lack_columns:
                lacking.append(error)
            elif error.column not in available and error.column.name not in request.source.optional_fields:
                raise
            defaults[error.column] = available.get(error.column)
            if len(defaults) == len(request.columns):
                if file.may_lack_columns and not available:
                    return [], {}, False
                if len(available) == len(request.columns):
                    raise PanprivError(_ALL_IN_PATH) from None
                raise


def _filled(column: pa.Array | None, value: str | None, rows: int) -> pa.Array:
    if column is None:
        return pa.repeat(pa.scalar(value, pa.string()), rows)
    if value is None or not column.null_count:
        return column
    return (column if column.type == pa.binary() else column.cast(pa.string()).view(pa.binary())).fill_null(
        value.encode()
    )


def _check_json_fields(requests: list[Request], otherwise: str = "") -> None:
    """Any object may lack a field, but a field that none has is a mistake in the job."""
    unseen, any_object = {column: None for request in requests for column in request.columns}, False
    for request in requests:
        with storage.naming(request.path):
            try:
                for seen in fields_in(request):
                    unseen, any_object = {column: None for column in unseen if column not in seen}, True
                    if not unseen:
                        return
            except PanprivError as error:
                raise PanprivError(f"{error}{wrapping_hint(request)}") from None
    if any_object:
        column, first = next(iter(unseen)), requests[0]
        pairs = " In a list of key and value pairs, name the key, as in event_params.page." * ("." in column.name)
        hint = otherwise or wrapping_hint(first) or pairs
        raise PanprivError(f"{first.path}: No object has the field {column.name!r}. Correct {column.setting}.{hint}")


def _check_each_json_file(requests: list[Request]) -> None:
    """A filter or a key whose field one file lacks would drop all of that file."""
    for request in requests:
        if needed := [
            each for each in request.columns if each.role == "key" and each.name not in request.source.optional_fields
        ]:
            _check_json_fields(
                [request._replace(columns=needed)], " If a file may lack it, list it in input.optional_fields."
            )
