"""Estimates as JSON Lines, CSV or Parquet, and the guarantee that goes beside them."""

import csv
import functools
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import ItemRows, Result
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.delimited.records import delimited_records, is_blank
from panpriv_beam.parsing.formats.text import marked_encoding
from panpriv_beam.parsing.values.columns import plain_name
from panpriv_beam.windowing import windows

LABELS = ("statistic", "key", "item")
TIMES = ("window_start", "window_end")
NUMBERS = ("value", "stderr", "low", "high", "epsilon")
COLUMNS = LABELS + TIMES + NUMBERS
GUARANTEE_SUFFIX = ".guarantee.json"

Row = dict[str, Any]
"""A row as JSON has it: times in ISO 8601, and None for the infinite `stderr` and `high` of a saturated estimate."""

_FORMULA = re.compile(r"'|\s*[=+\-@]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def rows_of(plan: Plan, results: Iterable[Result]) -> list[Row]:
    bounds = functools.cache(plan.timeline.bounds)
    return [
        row
        for result in results
        for row in labelled_rows(result.statistic, result.key, bounds(result.step), result.rows(plan))
    ]


def labelled_rows(statistic: str, key: str | None, bounds: Iterable[int | None], rows: ItemRows) -> list[Row]:
    start, end = bounds
    return [
        {
            "statistic": statistic,
            "key": key,
            "item": item,
            "window_start": None if start is None else windows.iso(start),
            "window_end": None if end is None else windows.iso(end),
            "value": finite(value),
            "stderr": finite(stderr),
            "low": finite(low),
            "high": finite(high),
            "epsilon": finite(epsilon),
        }
        for item, (value, stderr, low, high, epsilon) in rows
    ]


def finite(number: float) -> float | None:
    """JSON has no infinity."""
    return number if math.isfinite(number) else None


def identity(row: Row) -> str:
    """The same for every delivery of a row."""
    return json.dumps([row[name] for name in LABELS + TIMES], separators=(",", ":"))


def in_order(rows: Iterable[Row], plans: Mapping[str, Plan]) -> list[Row]:
    """By statistic, window and key, as the job lists them or else sorted. Items keep their order.

    Statistics that the job no longer has come last.
    """
    names = {name: at for at, name in enumerate(plans)}
    keys = {name: {key: at for at, key in enumerate(plan.keys or ())} for name, plan in plans.items()}

    def rank(row: Row) -> tuple[Any, ...]:
        name = row["statistic"]
        start = (row["window_start"] or "").rstrip("Z")
        end = (row["window_end"] or "").rstrip("Z")
        return names.get(name, len(names)), name, start, end, keys.get(name, {}).get(row["key"], 0), row["key"] or ""

    return sorted(rows, key=rank)


def encode(rows: Sequence[Row], path: str) -> bytes:
    """In the format that the path's ending names."""
    if path.lower().endswith(".jsonl"):
        as_json = json.JSONEncoder(ensure_ascii=False, check_circular=False).encode
        return "".join(as_json(row) + "\n" for row in rows).encode()
    if path.lower().endswith(".csv"):
        text = io.StringIO()
        writer = csv.DictWriter(text, COLUMNS)
        writer.writeheader()
        writer.writerows(row | {name: _as_text(row[name]) for name in LABELS} for row in rows)
        return text.getvalue().encode()
    sink = io.BytesIO()
    pq.write_table(as_table(rows), sink)
    return sink.getvalue()


def as_table(rows: Sequence[Row]) -> pa.Table:
    columns = {
        name: pa.array([row[name] for row in rows], pa.float64() if name in NUMBERS else pa.string())
        for name in COLUMNS
    }
    return pa.table(columns | {name: columns[name].cast(pa.timestamp("us", "UTC")) for name in TIMES})


def decode(data: bytes) -> list[Row]:
    try:
        if data.startswith(b"PAR1"):
            rows = pq.read_table(pa.BufferReader(data), use_threads=False).to_pylist()
        elif (text := data.decode(marked_encoding(data) or "utf-8").lstrip()).startswith("{"):
            rows = [json.loads(line) for line in io.StringIO(text, newline=None) if line.strip()]
        else:
            rows = _from_csv(text)
        return [_checked(row) for row in rows]
    except (ValueError, TypeError, LookupError, RecursionError, csv.Error, pa.ArrowException, OSError):
        raise PanprivError(
            f"It is not a file of estimates. Give what `panpriv run` wrote, with the columns {', '.join(COLUMNS)}."
        ) from None


def _from_csv(text: str) -> list[dict[str, Any]]:
    """It may have been through a spreadsheet."""
    lines = (record.values for record in delimited_records(text, max(",;\t|", key=text[:80].count)))
    names = [plain_name(name) for name in next(lines, [])]
    rows = [dict(zip(names, map(str.strip, values), strict=False)) for values in lines if not is_blank(values)]
    return [row | {name: row[name].removeprefix("'") or None for name in LABELS} for row in rows]


def _checked(row: Any) -> Row:
    result = {name: None if row[name] is None else str(row[name]) for name in LABELS}
    result |= {name: windows.iso(windows.instant(name, row[name])) if row[name] else None for name in TIMES}
    numbers = {name: math.inf if row[name] in (None, "") else float(row[name]) for name in NUMBERS}
    if not all(math.isfinite(numbers[name]) for name in ("value", "low", "epsilon")) or not result["statistic"]:
        raise ValueError
    return result | {name: finite(number) for name, number in numbers.items()}


def _as_text(label: str | None) -> str | None:
    """A leading apostrophe stops a spreadsheet from running text as a formula. `decode` takes it off."""
    return f"'{label}" if label and _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label) else label
