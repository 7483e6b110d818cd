"""Checks the columns of an input's files before a job starts, and divides the files into splits for its workers."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from panpriv_beam import storage
from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.connectors.files.copies import Copies
from panpriv_beam.connectors.files.hive import hiding_ids
from panpriv_beam.connectors.files.json_fields import IF_OPTIONAL, check_each_file, check_some_file_has_each
from panpriv_beam.connectors.source import File, Listing, SplitSize
from panpriv_beam.errors import OUT_OF_MEMORY, PanprivError
from panpriv_beam.parsing.formats.batch import Batch, NoColumn, Part, Request
from panpriv_beam.parsing.formats.detection import Format, format_of
from panpriv_beam.parsing.formats.inner_fields import parts_with_inner_fields
from panpriv_beam.parsing.formats.json_files import fields_in, json_parts
from panpriv_beam.parsing.rows import Split, cleaned_rows
from panpriv_beam.parsing.values.changes import other_operations
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.parsing.values.columns import COUNTED_BY, Column, plain_name

_COST_OF_OPENING = 2**16  # However small a file is, it takes as long as so many bytes.
_ALL_IN_PATH = "Every field of the job is only in the path, so there is no row to read. Name a column of the files too."


class FileSplit(NamedTuple):
    path: str
    part: Part
    defaults: dict[Column, str | None]
    """From the file's path, for the columns that it lacks."""

    @property
    def size(self) -> int:
        return self.part.size + _COST_OF_OPENING

    def events(self, cleaner: Cleaner, counts: Counter[str]) -> Iterator[ColumnSets]:
        with hiding_ids(cleaner.queries):
            try:
                for batch in self.batches():
                    yield cleaned_rows(batch, self.path, cleaner, counts)
                with storage.naming(self.path):
                    cleaner.settle_counts(counts, may_stop=True)
            except MemoryError:
                raise PanprivError(f"{self.path}: {OUT_OF_MEMORY}") from None

    def batches(self) -> Iterator[Batch]:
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


def find_splits(pattern: str, cleaner: Cleaner, listing: Listing, split_size: SplitSize | None) -> list[Split]:
    """A field that none of the files has is a mistake only if they are all there are."""
    files, uncommitted, is_all = listing
    split_bytes = split_size(sum(file.status.size for file in files)) if split_size else None
    operations = _operations_in(files[:1] + files[1:][-1:], cleaner)
    layouts, copies = dict[str, _Layout](), Copies()
    counts_repeats = bool(cleaner.summed_columns)
    for file in files:
        with storage.naming(file.path):
            request = request_for(file, cleaner, operations, split_bytes)
            reader, head = format_of(request)
            try:
                layouts[file.path] = _layout_of(file, request, reader, head)
            except NoColumn as error:
                if len(files) > 1 and error.column.role in COUNTED_BY:
                    raise PanprivError(f"{error}{IF_OPTIONAL}") from None
                raise
        if counts_repeats:
            copies.note(file, head)
    json_files = [each.of_json for each in layouts.values() if each.of_json]
    if is_all:
        lacking = [error for each in layouts.values() for error in each.lacking if error.column not in operations]
        for column, count in Counter(error.column for error in lacking).items():
            if count == len(files):
                raise PanprivError(f"{pattern}: {next(error for error in lacking if error.column == column)}")
        check_some_file_has_each(json_files)
    check_each_file(json_files)
    copies.check(has_rows=lambda file, least: _has_rows(file, layouts[file.path], least))
    splits: list[Split] = [_Uncommitted(uncommitted)] if uncommitted else []
    return splits + [FileSplit(path, part, each.defaults) for path, each in layouts.items() for part in each.parts]


class _Layout(NamedTuple):
    """Of one file."""

    parts: list[Part]
    defaults: dict[Column, str | None]
    lacking: Sequence[NoColumn] = ()
    """The columns that a table's file is without."""
    of_json: Request | None = None
    """If it is JSON: the fields that its objects should have."""


def request_for(
    file: File, cleaner: Cleaner, operations: Sequence[Column] = (), split_bytes: int | None = None
) -> Request:
    in_path = [column.name for column in _in_path(file, cleaner.columns)]
    optional = {*cleaner.parsing.optional_fields, *in_path, *(column.name for column in operations)}
    columns = [*cleaner.columns, *operations]
    return Request(file.path, file.status.size, columns, cleaner.parsing, split_bytes, optional, cleaner.may_lack)


def _in_path(file: File, columns: Sequence[Column]) -> dict[Column, str | None]:
    values = {plain_name(name): value for name, value in file.partition.items()}
    return {column: values[plain_name(column.name)] for column in columns if plain_name(column.name) in values}


def _layout_of(file: File, request: Request, reader: Format | None, head: bytes) -> _Layout:
    """A column that the file has wins over one in its path."""
    own = [column for column in request.columns if column.role != "operation"]
    available = _in_path(file, own)
    if reader is None:
        return _Layout([], {})
    if reader is json_parts:
        wanted = [column for column in own if column not in available]
        return _Layout(reader(request, head), available, of_json=request._replace(columns=wanted) if wanted else None)
    defaults: dict[Column, str | None] = {}
    lacking: list[NoColumn] = []
    while True:
        try:
            remaining = request._replace(columns=[each for each in request.columns if each not in defaults])
            return _Layout(parts_with_inner_fields(remaining, lambda each: reader(each, head)), defaults, lacking)
        except NoColumn as error:
            if error.column not in available and file.may_lack_columns:
                lacking.append(error)
            elif error.column.name not in request.optional:
                raise
            defaults[error.column] = available.get(error.column)
            if all(column in defaults for column in own):
                if file.may_lack_columns and not available:
                    return _Layout([], {}, lacking)
                if len(available) == len(own):
                    raise PanprivError(_ALL_IN_PATH) from None
                raise


def _operations_in(files: list[File], cleaner: Cleaner) -> list[Column]:
    """The columns that would tell a change log's updates from its inserts, by the job's fields and by these files."""
    signs, found = other_operations(cleaner.summed_columns), cleaner.operations
    sought = [column for sign in signs for column in sign]
    for file in files if signs else ():
        request = request_for(file, cleaner, sought)
        with contextlib.suppress(PanprivError):  # Whatever is wrong with the file is said when it is read.
            layout = _layout_of(file, request, *format_of(request))
            present = next(fields_in(request), set()) if layout.of_json else set(sought) - layout.defaults.keys()
            found += [sign[0] for sign in signs if layout.parts and present.issuperset(sign)]
    return list(dict.fromkeys(found))


def _has_rows(file: File, layout: _Layout, least: int) -> bool:
    sizes = (len(next(iter(batch.columns.values()))) for part in layout.parts for batch in part.read())
    with storage.naming(file.path):
        return any(rows >= least for rows in itertools.accumulate(sizes))


def _filled(column: pa.Array | None, value: str | None, rows: int) -> pa.Array:
    if column is None:
        return pa.repeat(pa.scalar(value, pa.string()), rows)
    if value is None or not column.null_count:
        return column
    return (column if column.type == pa.binary() else column.cast(pa.string()).view(pa.binary())).fill_null(
        value.encode()
    )
