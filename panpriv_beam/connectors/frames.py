"""A pandas, Polars or Arrow table in memory, as a job's input."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from panpriv_beam import storage
from panpriv_beam.connectors.files.splits import FileSplit
from panpriv_beam.connectors.source import BatchRead, File, Listing, Source
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.frames import as_arrow, is_frame, is_missing
from panpriv_beam.parsing.formats import arrow_columns
from panpriv_beam.parsing.formats.batch import Batch, Part, Request, by_row, positions
from panpriv_beam.parsing.formats.inner_fields import parts_with_inner_fields
from panpriv_beam.parsing.formats.records import RecordColumns
from panpriv_beam.parsing.rows import Split
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.changes import other_operations
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.parsing.values.columns import Column, plain_name
from panpriv_beam.storage import Status
from panpriv_beam.windowing.coverage import Gap

FRAME_NAME = "data"


class FrameSource(Source):
    has_listing = True

    def __init__(self, parsing: Parsing, data: Any) -> None:
        super().__init__(parsing, storage.absolute(""))
        self._data = data

    def listing(self, is_own: Callable[[str], bool], may_be_empty: bool) -> Listing:
        """To a state_dir, each table is the same file, just rewritten. So one rule says which windows are complete."""
        return Listing([File(FRAME_NAME, Status(0, time.time()), {}, is_in_memory=True)])

    def splits(self, read: BatchRead) -> tuple[Sequence[Split], Sequence[Gap]]:
        return frame_splits(self._data, read.cleaner), []


def frame_splits(data: Any, cleaner: Cleaner) -> list[FileSplit]:
    signs = other_operations(cleaner.summed_columns)
    table = _as_table(data, cleaner, [*cleaner.columns, *cleaner.operations, *(sign[0] for sign in signs)])

    def parts(request: Request) -> list[Part]:
        paths = arrow_columns.paths_of(table.schema, request.columns)

        def read() -> Iterator[Batch]:
            first = 1
            for batch in table.to_batches(arrow_columns.BATCH_ROWS):
                yield Batch(arrow_columns.taken(batch, paths), by_row(first))
                first += batch.num_rows

        return [Part(read, table.nbytes)]

    leaves = table.flatten().flatten().column_names
    operations = list(positions(cleaner.operations, leaves))
    operations += [sign[0] for sign in signs if len(positions(sign, leaves)) == len(sign)]
    columns, source = cleaner.columns + operations, cleaner.parsing
    request = Request(FRAME_NAME, table.nbytes, columns, source, None, source.optional_fields)
    return [FileSplit(FRAME_NAME, part, {}) for part in parts_with_inner_fields(request, parts)]


def _as_table(data: Any, cleaner: Cleaner, wanted: list[Column]) -> pa.Table:
    """Of a frame, only the columns in use are converted."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        return pa.table(data)
    if not is_frame(data):
        raise PanprivError("data must be a pandas, Polars or Arrow table. For a lazy frame, call collect() first.")
    columns, repeats = {}, Counter(data.columns)
    for name in repeats:
        uses = [each for each in wanted if f"{plain_name(each.name)}.".startswith(f"{plain_name(str(name))}.")]
        if uses and repeats[name] > 1:
            raise PanprivError(f"Several columns are called {uses[0]}. Rename all but one.")
        columns[str(name)] = _as_array(data[name], uses[0], cleaner) if uses else pa.nulls(len(data))
    return pa.table(columns)


def _as_array(series: Any, column: Column, cleaner: Cleaner) -> Any:
    """Objects of mixed types are read as the values of JSON are."""
    if not isinstance(values := as_arrow(series), list):
        return values
    values = [None if is_missing(each) or each != each else each for each in values]
    try:
        if len({type(each) for each in values if each is not None}) <= 1:
            return pa.array(values)
    except (pa.ArrowException, OverflowError):
        pass
    records = RecordColumns([column], cleaner.parsing.decimal)
    if fault := next(filter(None, (records.add({column.name: each}) for each in values)), None):
        raise PanprivError(f"{column}: {fault.advice}")
    return records.take()[column].cast(pa.string())
