"""Reads a BigQuery table through Beam's connector. The storage interface is used, so no export is left in a bucket."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.connectors.source import Source
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.arrow_columns import BATCH_ROWS
from panpriv_beam.parsing.formats.batch import Batch
from panpriv_beam.parsing.formats.records import RecordColumns
from panpriv_beam.parsing.rows import cleaned_rows
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.sections import Section, Text


class BigQuery(Section):
    table: Text


class BigQueryRows:
    """A split that is some of the table's rows."""

    def __init__(self, rows: list[dict[str, Any]], table: Any) -> None:
        self.size = len(rows)
        self._rows = rows
        self._table = table

    def events(self, cleaner: Cleaner, counts: Counter[str]) -> Iterator[ColumnSets]:
        name, columns = self._table, RecordColumns(cleaner.columns, cleaner.parsing.decimal)
        for row in self._rows:
            if fault := columns.add(row):
                raise PanprivError(f"{name}: {fault.advice}")
        yield cleaned_rows(Batch(columns.take(), lambda _: "a row"), name, cleaner, counts)


class BigQuerySource(Source):
    needs_beam = True

    def splits_on_beam(self, pipeline: Any, label: str, cleaner: Cleaner) -> Any:
        """BigQuery itself refuses a column that the table lacks."""
        import apache_beam as beam
        from apache_beam.io.gcp import bigquery

        if getattr(bigquery, "bq_storage", None) is None:
            raise PanprivError("BigQuery needs Google's client. Install this package with its gcp extra.")
        names = list(dict.fromkeys(column.name for column in cleaner.columns))
        read = bigquery.ReadFromBigQuery(table=self.place, method="DIRECT_READ", selected_fields=names)
        batches = pipeline | f"{label}Table" >> read | f"{label}Batches" >> beam.BatchElements(BATCH_ROWS, BATCH_ROWS)
        return batches | f"{label}Pieces" >> beam.Map(BigQueryRows, self.place).with_output_types(Any)
