"""Fields that lie within one column of a flat or columnar file: in JSON text, or in a list of pairs."""

import functools
from collections.abc import Callable, Iterator

import pyarrow as pa

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import Batch, NoColumn, Part, Request, no_column
from panpriv_beam.parsing.formats.records import RecordColumns
from panpriv_beam.parsing.values.columns import Column


def parts_with_inner_fields(request: Request, reader: Callable[[Request], list[Part]]) -> list[Part]:
    """A dotted name that is no column is looked for in the column that its beginning names."""
    outer: dict[Column, Column] = {}
    first_errors: dict[Column, NoColumn] = {}
    while True:
        try:
            columns = list(dict.fromkeys(outer.get(each, each) for each in request.columns))
            optional = {*request.optional, *(outer[each].name for each in outer if each.name in request.optional)}
            parts = reader(request._replace(columns=columns, optional=optional))
            break
        except NoColumn as error:
            for column in [each for each in request.columns if outer.get(each, each) == error.column] or [error.column]:
                first_errors.setdefault(column, error)
                if "." not in error.column.name or column not in request.columns:
                    raise first_errors[column] from None
                outer[column] = Column("key", error.column.name.rpartition(".")[0], column.setting)
    return (
        [part._replace(read=functools.partial(_read, request, outer, part.read)) for part in parts] if outer else parts
    )


def _read(request: Request, outer: dict[Column, Column], read: Callable[[], Iterator[Batch]]) -> Iterator[Batch]:
    inner = {column: RecordColumns([column], request.parsing.decimal) for column in outer}
    has_rows = False
    for batch in read():
        columns = {column: batch.columns[outer.get(column, column)] for column in request.columns}
        for column, records in inner.items():
            for value in _as_python(columns[column]):
                if fault := records.add({outer[column].name: value}):
                    raise PanprivError(f"{column}: {fault.advice}")
                has_rows = True
            columns |= records.take()
        yield batch._replace(columns=columns)
    for column, records in inner.items():
        if has_rows and not records.seen and column.name not in request.optional:
            raise no_column(column, [], f"; no row's {outer[column].name} has it, as JSON or as the key of a pair")


def _as_python(values: pa.Array) -> list[object]:
    return [each.decode(errors="surrogateescape") if isinstance(each, bytes) else each for each in values.to_pylist()]
