"""Gathers what goes into one file, in a stream on Beam: a window's rows, or some dead letters."""

import json
from collections.abc import Callable
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Result
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.sink import numbered
from panpriv_beam.windowing.windows import instant, iso


def write_each_window(results: beam.PCollection, query: int, plan: Plan, write: Callable[..., None]) -> None:
    """`write` takes a window's bounds and its rows."""
    by_window = results | numbered("ByWindow", query) >> beam.Map(_by_window, plan).with_output_types(tuple[str, Any])
    _ = by_window | numbered("WriteEachWindow", query) >> beam.ParDo(_WriteEachWindow(plan.rows_a_window, write))


def write_in_batches(letters: beam.PCollection, label: str, write: Callable[[list[bytes]], None]) -> None:
    _ = letters | label >> beam.ParDo(_WriteLetters(write))


def _by_window(results: list[Result], plan: Plan) -> Any:
    planned = sum(len(plan.statistics[result.statistic].row_items) for result in results)
    edges = plan.timeline.bounds(results[0].step)[: 2 if plan.timeline.has_running_totals else 1]
    return " ".join(iso(edge or 0) for edge in edges), (planned, estimates_file.rows_of(plan, results))


class _WriteEachWindow(beam.DoFn):
    """A window's file is written when its last results arrive, with no timer or grouping.

    Results count for the rows that the settings plan, since min_value and found items change how many there really are.
    """

    ROWS = BagStateSpec("rows", beam.coders.StrUtf8Coder())
    COUNT = ReadModifyWriteStateSpec("count", beam.coders.VarIntCoder())

    def __init__(self, rows_a_window: int, write: Callable[..., None]) -> None:
        self._rows_a_window = rows_a_window
        self._write = write

    def process(
        self, element: tuple[str, Any], rows: Any = beam.DoFn.StateParam(ROWS), count: Any = beam.DoFn.StateParam(COUNT)
    ) -> None:
        edges, (planned, records) = element
        for record in records:
            rows.add(json.dumps(record))
        count.write((count.read() or 0) + planned)
        if count.read() >= self._rows_a_window:
            self._write(
                [instant("A window's edge", each) for each in edges.split()], list(map(json.loads, rows.read()))
            )
            rows.clear()
            count.clear()


class _WriteLetters(beam.DoFn):
    def __init__(self, write: Callable[[list[bytes]], None]) -> None:
        self._write = write

    def start_bundle(self) -> None:
        self._letters: list[bytes] = []

    def process(self, letter: Any) -> None:
        self._letters.append(letter)
        if len(self._letters) >= 100:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._letters:
            self._write(self._letters)
        self._letters = []
