"""Appends rows to a BigQuery table or replaces it, and reports those that it rejects."""

import json
import logging
from collections.abc import Mapping
from typing import Any

from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.estimates_file import COLUMNS, LABELS, TIMES
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.errors import PanprivError


class BigQuerySink(Sink):
    needs_beam = True
    is_used_at_launch = False

    def __init__(self, table: str) -> None:
        self._table = table

    def check_options(self, options: Mapping[str, Any], is_stream: bool) -> None:
        if not is_stream and not str(options.get("temp_location") or "").startswith("gs://"):
            raise PanprivError(
                "A batch job loads BigQuery from files in Cloud Storage. Add --temp_location=gs://BUCKET/tmp."
            )

    def record_on_beam(self, rows: Any, runner: Runner) -> None:
        """The table is replaced, as an output file is. So it has each row once, and a correction takes its place."""
        import apache_beam as beam

        project = rows.pipeline.options.get_all_options().get("project")
        check = beam.Map(_unless_shared, self._table, project).with_output_types(Any)
        self._write(rows | "CheckTable" >> check, "WRITE_TRUNCATE", is_stream=False)

    def rows_on_beam(self, rows: Any, runner: Runner, is_stream: bool) -> None:
        self._write(rows, "WRITE_APPEND", is_stream)

    def _write(self, rows: Any, disposition: str, is_stream: bool) -> None:
        """A batch job loads files, and fails if they are refused. A stream inserts rows, and gets refused ones back."""
        import apache_beam as beam

        kinds = dict.fromkeys(COLUMNS, "FLOAT") | dict.fromkeys(LABELS, "STRING") | dict.fromkeys(TIMES, "TIMESTAMP")
        schema = ",".join(f"{name}:{kind}" for name, kind in kinds.items())
        write = beam.io.WriteToBigQuery(
            self._table, schema=schema, write_disposition=disposition, insert_retry_strategy="RETRY_ON_TRANSIENT_ERROR"
        )
        written = (
            rows | "Records" >> beam.FlatMap(lambda some: some).with_output_types(Any) | "WriteToBigQuery" >> write
        )
        if is_stream:
            _ = written.failed_rows_with_errors | "ReportRejected" >> beam.Map(report_rejected)


def _unless_shared(rows: Any, table: Any, default_project: Any) -> Any:
    """Raises if replacing the table would lose rows that the record cannot give again."""
    from apache_beam.io.gcp.bigquery_tools import parse_table_reference
    from google.api_core.exceptions import NotFound
    from google.cloud import bigquery

    named = parse_table_reference(table)
    project = named.projectId or default_project
    try:
        column = [bigquery.SchemaField("statistic", "STRING")]
        present = bigquery.Client(project).list_rows(f"{project}.{named.datasetId}.{named.tableId}", column)
        others = {row["statistic"] for row in present} - {row["statistic"] for row in rows}
    except NotFound:
        return rows
    if rows and others:
        names = ", ".join(sorted(map(str, others)))
        raise PanprivError(
            f"Each run replaces the table {table}, and it has rows of other statistics: {names}. "
            "Move those rows, or give this job a table of its own. The next run writes what this one has recorded."
        )
    return rows


def report_rejected(failure: Any) -> None:
    """The row is a published estimate, so it is logged whole and can be inserted by hand."""
    from panpriv_beam.transforms.metrics import NAMESPACE, count

    table, row, errors = failure
    count("rows_rejected_by_bigquery")
    reasons = [error.get("message") or error.get("reason") for error in errors]
    logging.getLogger(NAMESPACE).error(
        "BigQuery rejected a row for %s: %s. The row: %s", table, reasons, json.dumps(row)
    )
