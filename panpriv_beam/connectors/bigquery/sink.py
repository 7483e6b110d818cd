"""Appends rows to a BigQuery table, and reports those that it rejects."""

import json
import logging
from typing import Any

from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.estimates_file import COLUMNS, LABELS, TIMES
from panpriv_beam.connectors.sink import Sink


class BigQuerySink(Sink):
    needs_beam = True

    def __init__(self, table: str) -> None:
        self._table = table

    def rows_on_beam(self, rows: Any, runner: Runner, is_stream: bool) -> None:
        """A batch job loads files, and fails if they are refused. A stream inserts rows, and gets refused ones back."""
        import apache_beam as beam

        kinds = dict.fromkeys(COLUMNS, "FLOAT") | dict.fromkeys(LABELS, "STRING") | dict.fromkeys(TIMES, "TIMESTAMP")
        schema = ",".join(f"{name}:{kind}" for name, kind in kinds.items())
        write = beam.io.WriteToBigQuery(self._table, schema=schema, insert_retry_strategy="RETRY_ON_TRANSIENT_ERROR")
        written = (
            rows | "Records" >> beam.FlatMap(lambda some: some).with_output_types(Any) | "WriteToBigQuery" >> write
        )
        if is_stream:
            _ = written.failed_rows_with_errors | "ReportRejected" >> beam.Map(report_rejected)


def report_rejected(failure: Any) -> None:
    """The row is a published estimate, so it is logged whole and can be inserted by hand."""
    from panpriv_beam.transforms.metrics import NAMESPACE, count

    table, row, errors = failure
    count("rows_rejected_by_bigquery")
    reasons = [error.get("message") or error.get("reason") for error in errors]
    logging.getLogger(NAMESPACE).error(
        "BigQuery rejected a row for %s: %s. The row: %s", table, reasons, json.dumps(row)
    )
