"""Turns the raw columns of any source into each query's events, and says which rows are bad."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.aggregation.fields import Columns, ColumnSets
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.amounts import COARSELY_ROUNDED, NO_AMOUNT, read_amounts
from panpriv_beam.parsing.values.changes import changes_in, operations_beside
from panpriv_beam.parsing.values.columns import Column, RawColumns, Selection, plain_name
from panpriv_beam.parsing.values.faults import Fault, Faults
from panpriv_beam.parsing.values.identifiers import NO_ID, IdReader
from panpriv_beam.parsing.values.labels import KeyFinder, Labels, unlisted
from panpriv_beam.parsing.values.matching import Matching
from panpriv_beam.parsing.values.text import tidied
from panpriv_beam.parsing.values.times import ABSURD, read_times
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import DAY, EARLIEST, LATEST, now

MOST_AHEAD = DAY
"""How far a message's time may be ahead of the clock."""
MOST_CLOCK_BEHIND = 30 * DAY
"""In a live stream, a message's own time stands in for a clock that is behind it by up to so much."""

_NOTHING = Columns(Ids(pa.array([], pa.string())), None, 0, None)


class Query(NamedTuple):
    """Statistics that count the same events in the same windows and keys."""

    selection: Selection
    plan: Plan
    coverage: Coverage


class BadRows(NamedTuple):
    column: Column
    fault: Fault
    rows: np.ndarray


class RowMarks(NamedTuple):
    """What a live stream learns of each message under one query, whether it is counted or not."""

    times: np.ndarray
    """Its event's, or if that cannot be read, its own."""
    is_suspect: np.ndarray
    """It is skipped, and the job does not say that such messages are to be expected."""
    is_bad: np.ndarray
    """It is skipped, and not just for lack of an ID."""

    def take(self, rows: np.ndarray) -> "RowMarks":
        return RowMarks(*(each[rows] for each in self))

    def within(self, timeline: Timeline, latest: int) -> np.ndarray:
        start, end = timeline.start or EARLIEST, min(timeline.end or LATEST, latest)
        return np.flatnonzero((self.times >= start) & (self.times < end))


class Cleaned(NamedTuple):
    events: ColumnSets
    bad: list[BadRows]
    """Every row that some query had to leave out, each under one fault. Rows with no ID are here too."""
    marks: list[RowMarks]
    """For each query, in a live stream."""


class _Finders:
    """Of one query's keys and `where`. They are made once, since the lists may be long."""

    def __init__(self, selection: Selection, plan: Plan) -> None:
        self.key = KeyFinder(plan.keys, selection.key) if plan.keys else None
        self.where = [(column, KeyFinder(wanted, [column], is_filter=True)) for column, wanted in selection.where]


class Cleaner:
    def __init__(self, parsing: Parsing, queries: Sequence[Query], is_live: bool = False) -> None:
        self.parsing = parsing
        self.queries = queries
        self._is_live = is_live
        self._ids = IdReader(parsing.missing_ids)
        self._finders = [_Finders(query.selection, query.plan) for query in queries]
        self._counts = Counter[str]()

    @property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys(column for query in self.queries for column in query.selection.columns))

    @property
    def summed_columns(self) -> list[Column]:
        """Of the queries that count repeats."""
        return [column for each, _, _ in self.queries if each.counts_repeats for column in each.columns]

    @property
    def operations(self) -> list[Column]:
        """Columns to read too, since the job's fields lie in the envelope of a change log."""
        return operations_beside(self.summed_columns)

    @property
    def matchings(self) -> list[Matching]:
        finders = (finder for each in self._finders for finder in (each.key, *(finder for _, finder in each.where)))
        return [matching for finder in finders if finder for matching in finder.matchings]

    def settle_counts(self, counts: Counter[str], may_stop: bool) -> None:
        """Adds what it has seen since the last call, such as what the filters matched. Queries may share one."""
        by_name, self._counts = self._counts, Counter[str]()
        for matching in self.matchings:
            is_required = matching.field not in self.parsing.optional_fields
            matching.settle(own := Counter[str](), may_stop and is_required, self.parsing.on_bad_row == "skip")
            by_name |= own
        counts.update(by_name)

    def clean(
        self, raw: RawColumns, arrived: np.ndarray | None = None, timezone: str | None = None, clock: int | None = None
    ) -> Cleaned:
        """Gives each query's events.

        Args:
            arrived: Each message's own time.
            timezone: That of a format whose times are all in one zone.
            clock: The time now, if the caller knows better than the host.
        """
        values, present = _Values(raw, self.parsing, self._ids), clock or now()
        events, found, marks = [], [], []
        for query, finders in zip(self.queries, self._finders, strict=True):
            zone = self.parsing.timezone or timezone or query.selection.timezone
            try:
                columns, bad, times = self._answer(values, query, finders, arrived, zone, present)
            except _Unreadable as error:
                column, fault = error.args
                columns, times = _NOTHING, arrived
                bad = [BadRows(column, fault, np.arange(len(raw[query.selection.id])))]
            events.append(columns)
            found += bad
            if self._is_live and times is not None:
                marks.append(self._marks(times, bad))
        self._counts += values.counts
        return Cleaned(ColumnSets(tuple(events)), found if len(events) == 1 else _each_row_once(found), marks)

    def _marks(self, times: np.ndarray, bad: list[BadRows]) -> RowMarks:
        marks = RowMarks(times, np.zeros(times.size, bool), np.zeros(times.size, bool))
        for column, fault, rows in bad:
            if fault == NO_ID:
                marks.is_suspect[rows] = column.name not in self.parsing.optional_fields
            else:
                marks.is_suspect[rows], marks.is_bad[rows] = self.parsing.on_bad_row == "fail", True
        return marks

    def _answer(
        self, values: "_Values", query: Query, finders: _Finders, arrived: np.ndarray | None, zone: str, present: int
    ) -> tuple[Columns, list[BadRows], np.ndarray | None]:
        """With the time of every message of a live stream."""
        selection, plan, _ = query
        faults = _changes(values, selection) if selection.counts_repeats else []
        ids = values.ids(selection.id, faults)
        of_time: _Found = []
        times = values.times(selection.time, zone, of_time) if selection.time else arrived
        faults += of_time
        amounts, has_no_amount = values.amounts(selection.amount, faults) if selection.amount else (None, None)
        of_keys = [values.labels(each, faults) for each in selection.key]
        keys, labels = (
            unlisted(of_keys) if plan.finds_keys else (finders.key.positions(of_keys) if finders.key else 0, None)
        )
        faults += _unfit(selection, plan, Events(ids, amounts, keys))
        live = arrived if self._is_live else None
        if arrived is not None and times is not None:
            of_time.append(((selection.time or (selection.id,))[0], ABSURD, _absurd(times, live, plan, present)))
            faults.append(of_time[-1])
        kept, bad = np.ones(len(ids), bool), []
        for column, finder in finders.where:
            unreadable: _Found = []
            matching = finder.is_listed([values.labels(column, unreadable)])
            bad += _taken_out(unreadable, kept)
            kept &= matching
        bad += _taken_out(faults, kept)
        if has_no_amount is not None:
            kept &= ~has_no_amount
        events = Events(ids, amounts, keys) if kept.all() else Events(ids, amounts, keys).where(kept)
        if times is None:
            return (
                Columns(
                    events.ids, events.amounts, events.keys, None, uncounted=np.zeros((~kept).sum(), int), labels=labels
                ),
                bad,
                None,
            )
        has_time = _without(of_time, len(ids))
        reach, uncounted = _rows(times, has_time), times[has_time & ~kept]
        if selection.main_time and selection.main_time != selection.time:
            of_main: _Found = []
            main = values.times(selection.main_time, zone, of_main)
            has_main = _without(of_main, len(ids)) & (True if arrived is None else ~_absurd(main, live, plan, present))
            reach = main[has_main]
            uncounted = np.concatenate([uncounted, reach])
        columns = Columns(events.ids, events.amounts, events.keys, _rows(times, kept), None, uncounted, reach, labels)
        return columns, bad, None if live is None else np.where(has_time, times, live)


_Found = list[tuple[Column, Fault, np.ndarray]]


class _Unreadable(Exception):
    """A whole column is of no use. Its arguments are the column and the fault."""


class _Values:
    """Reads each column of one batch once, however many queries take it."""

    def __init__(self, raw: RawColumns, parsing: Parsing, ids: IdReader) -> None:
        self._raw = raw
        self._parsing = parsing
        self._ids = ids
        self._known: dict[Any, tuple[Any, Faults]] = {}
        self.counts = Counter[str]()
        """Of the amounts that are blank, and that rounding has moved far."""

    @property
    def operations(self) -> list[Column]:
        return [column for column in self._raw if column.role == "operation"]

    def ids(self, column: Column, found: _Found) -> Ids:
        def read(faults: Faults) -> Ids:
            ids = self._ids.read(tidied(self._raw[column], faults), faults)
            return Ids(ids.fill_null(pa.scalar(0).cast(ids.type)) if ids.null_count else ids)

        result: Ids = self._once(column, column, read, found)
        return result

    def labels(self, column: Column, found: _Found) -> Labels:
        result: Labels = self._once(column, column, lambda faults: Labels.read(self._raw[column], faults), found)
        return result

    def amounts(self, column: Column, found: _Found) -> tuple[np.ndarray, np.ndarray | None]:
        """With the rows that have none."""

        def read(faults: Faults) -> tuple[np.ndarray, np.ndarray | None]:
            text = tidied(self._raw[column], faults)
            amounts, new = read_amounts(text, self._parsing.scale, self._parsing.decimal)
            remarks = {fault: rows for fault, rows in new if fault in (NO_AMOUNT, COARSELY_ROUNDED)}
            faults += [(fault, rows) for fault, rows in new if fault not in remarks]
            self.counts |= Counter({fault.cause: int(rows.sum()) for fault, rows in remarks.items()})
            return amounts, remarks.get(NO_AMOUNT)

        result: tuple[np.ndarray, np.ndarray | None] = self._once(column, column, read, found)
        return result

    def times(self, columns: tuple[Column, ...], zone: str, found: _Found) -> np.ndarray:
        def read(faults: Faults) -> np.ndarray:
            parts = [tidied(self._raw[column], faults) for column in columns]
            times, new = read_times(parts[0] if len(parts) == 1 else _joined(parts), self._parsing.time_format, zone)
            faults += new
            return times

        return np.asarray(self._once((columns, zone), columns[0], read, found), np.int64)

    def _once(self, name: Any, column: Column, read: Callable[[Faults], Any], found: _Found) -> Any:
        if name not in self._known:
            faults: Faults = []
            try:
                self._known[name] = read(faults), faults
            except MemoryError:
                raise
            except (PanprivError, pa.ArrowException) as error:
                said = (
                    str(error)
                    if isinstance(error, PanprivError)
                    else f"Its type, {self._raw[column].type}, does not fit."
                )
                raise _Unreadable(column, Fault(f"bad_{column.role}", said, needs_setting=True)) from None
        result, faults = self._known[name]
        found += [(column, fault, mask) for fault, mask in faults]
        return result


def _joined(parts: list[pa.Array]) -> pa.Array:
    """A date and a time of day, as one text."""
    date, clock = parts
    if pa.types.is_timestamp(date.type):
        date = date.cast(pa.date32())
    return pc.binary_join_element_wise(date.cast(pa.string()), clock.cast(pa.string()), " ")


def _changes(values: _Values, selection: Selection) -> _Found:
    """None if the query names the operation, as a filter or a key: its author has chosen what counts."""
    named = {plain_name(column.name) for column in selection.columns}
    if any(plain_name(column.name) in named for column in values.operations):
        return []
    return [(column, *changes_in(column, values.labels(column, []))) for column in values.operations]


def _unfit(selection: Selection, plan: Plan, events: Events) -> _Found:
    """Events that a statistic cannot count. Those under other keys are dropped anyway."""
    found = []
    for statistic in plan.statistics.values():
        for role, mask, advice in statistic.counting.unfit(events):
            column = selection.amount if role == "amount" and selection.amount else selection.id
            found.append((column, Fault(f"bad_{role}", advice), mask & (events.keys >= 0)))
    return found


def _absurd(times: np.ndarray, arrived: np.ndarray | None, plan: Plan, present: int) -> np.ndarray:
    """A time far from the clock would open a window that never closes, or in a live stream one that closed long ago."""
    absurd = times > MOST_AHEAD + (present if arrived is None else arrived.clip(present, present + MOST_CLOCK_BEHIND))
    if arrived is not None and plan.timeline.windows:
        start, end = plan.timeline.windows.bounds(0)
        absurd |= times < arrived - (end - start + plan.timeline.lateness + 7 * DAY)
    return absurd


def _without(found: _Found, count: int) -> np.ndarray:
    """The rows that have none of these faults."""
    sound = np.ones(count, bool)
    for _, _, mask in found:
        sound &= ~mask
    return sound


def _rows(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return values if mask.all() else values[mask]


def _taken_out(found: _Found, kept: np.ndarray) -> list[BadRows]:
    """Each kept row goes to its first fault, and is no longer kept."""
    bad = []
    for column, fault, mask in found:
        if mask.any() and (rows := np.flatnonzero(mask & kept)).size:
            bad.append(BadRows(column, fault, rows))
            kept[rows] = False
    return bad


def _each_row_once(found: list[BadRows]) -> list[BadRows]:
    """A fault that one query finds outranks another's missing ID."""
    bad, seen = [], np.zeros(0, np.int64)
    for each in sorted(found, key=lambda each: (not each.fault.needs_setting, each.fault == NO_ID)):
        if (rows := np.setdiff1d(each.rows, seen, assume_unique=True)).size:
            bad.append(each._replace(rows=rows))
            seen = np.append(seen, rows)
    return bad
