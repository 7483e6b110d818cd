"""What happens to a bad row of a batch input: it stops the job with its place, or is counted and skipped."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats.batch import Batch
from panpriv_beam.parsing.values.amounts import FRACTIONAL
from panpriv_beam.parsing.values.changes import CHANGE
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.parsing.values.deriving import NO_DERIVED_TIME
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.parsing.values.identifiers import NO_ID
from panpriv_beam.parsing.values.rounding import look_rounded

ROUNDED_IDS = "batches_with_rounded_ids"
NEVER_SKIPPED = (FRACTIONAL, CHANGE)
"""Faults of rows that are sound, so that a result without them would be wrong."""
_STRAY = "stray_times"
NOT_BAD = ("skipped_no_id", "skipped_null_value", "skipped_no_derived_time")


class Split(Protocol):
    """Of a batch input, for one worker to read at a stretch."""

    @property
    def size(self) -> int: ...

    def events(self, cleaner: Cleaner, counts: Counter[str]) -> Iterator[ColumnSets]: ...


def cleaned_rows(
    batch: Batch, name: str, cleaner: Cleaner, counts: Counter[str], times: np.ndarray | None = None
) -> ColumnSets:
    """`times` are the rows' own, for a query with no field for the time."""
    size = len(next(iter(batch.columns.values()))) + len(batch.unreadable)

    def stops(fault: Fault, rows: int) -> bool:
        counts[_STRAY] += rows * fault.may_be_stray
        strays, so_far = counts[_STRAY], counts["rows"] + size
        is_stray = fault.may_be_stray and strays <= max(so_far // 20, 2) and 2 * strays < so_far
        return fault not in (NO_ID, NO_DERIVED_TIME) and (
            cleaner.parsing.on_bad_row == "fail" or (fault.needs_setting and not is_stray)
        )

    for place, fault in batch.unreadable:
        if stops(fault, 1):
            raise _refusal(f"{name}, {place()}", fault)
        counts[f"skipped_{fault.cause}"] += 1
    events, bad, _ = cleaner.clean(batch.columns, times, batch.timezone)
    for column, fault, rows in sorted(bad, key=lambda each: each.rows[0]):
        if stops(fault, rows.size):
            raise _refusal(f"{name}, {batch.place(int(rows[0]))}, column {column.name!r}", fault)
        counts[f"skipped_{fault.cause}"] += rows.size
    if any(look_rounded(each.ids.column) for each in events.by_query):
        counts[ROUNDED_IDS] += 1
    counts["rows"] += size
    counts.update(batch.notes)
    return events


def check_most_are_good(counts: Mapping[str, int]) -> None:
    """Rows with no ID are neither good nor bad. A topic's messages are skipped as they are read, and judged here."""
    for fault in NEVER_SKIPPED:
        if counts.get(f"skipped_{fault.cause}"):
            raise PanprivError(f"A message cannot be counted, so nothing was published. {fault.advice}")
    bad = {name: count for name, count in counts.items() if name.startswith("skipped_") and name not in NOT_BAD}
    total = counts.get("rows", 0) + counts.get("messages", 0) - sum(counts.get(name, 0) for name in NOT_BAD)
    if 2 * sum(bad.values()) > total:
        cause = max(bad, key=bad.__getitem__).removeprefix("skipped_").replace("_", " ")
        raise PanprivError(
            f"Most rows are bad ({sum(bad.values()):,} of {total:,}, mostly as {cause}), so nothing was published. "
            "Check fields and the input's settings; for files, on_bad_row: fail shows the first bad row."
        )


def _refusal(place: str, fault: Fault) -> PanprivError:
    otherwise = "" if fault.needs_setting else " To count such rows and go on, set input.on_bad_row: skip."
    otherwise = (
        " If only a few rows are like this, input.on_bad_row: skip passes them." if fault.may_be_stray else otherwise
    )
    return PanprivError(f"{place}: {fault.advice}{otherwise}")
