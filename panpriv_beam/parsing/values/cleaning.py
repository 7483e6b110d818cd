"""Turns the raw columns of any source into each query's events, and says which rows are bad."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from panpriv_beam.aggregation.fields import Columns, ColumnSets
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.batch_values import BatchValues, Found, Unreadable
from panpriv_beam.parsing.values.changes import changes_in, operations_beside
from panpriv_beam.parsing.values.columns import Column, RawColumns, Selection, plain_name
from panpriv_beam.parsing.values.deriving import NO_DERIVED_TIME, with_derived
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.parsing.values.identifiers import NO_ID, IdReader
from panpriv_beam.parsing.values.labels import KeyFinder, unlisted
from panpriv_beam.parsing.values.marks import WITHOUT, RowMarks
from panpriv_beam.parsing.values.matching import Matching
from panpriv_beam.parsing.values.times import ABSURD
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.windows import DAY, now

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
        taken = (column for each, _, _ in queries for column in (*each.columns, *each.main_time))
        self._derived = list(dict.fromkeys(column for column in taken if column.expression))
        self.may_lack = {name for column in self._derived if column.expression for name in column.expression.may_lack}
        """The names of the columns for whose absence an expression provides."""

    @property
    def columns(self) -> list[Column]:
        """Those of the input that it needs."""
        return list(dict.fromkeys(column for query in self.queries for column in query.selection.inputs))

    @property
    def summed_columns(self) -> list[Column]:
        """Of the queries that count repeats."""
        return [column for each, _, _ in self.queries if each.counts_repeats for column in each.inputs]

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
        if self._derived:
            raw = with_derived(raw, self._derived, self.parsing, timezone, of_expressions := Counter[str]())
            self._counts.update(of_expressions)
        values, present = BatchValues(raw, self.parsing, self._ids), clock or now()
        events, found, marks = [], [], []
        for query, finders in zip(self.queries, self._finders, strict=True):
            zone = self.parsing.timezone or timezone or query.selection.timezone
            try:
                columns, bad, times, matches = self._answer(values, query, finders, arrived, zone, present)
            except Unreadable as error:
                column, fault = error.args
                columns, times, matches = _NOTHING, arrived, None
                bad = [BadRows(column, fault, np.arange(len(raw[query.selection.id])))]
            events.append(columns)
            found += bad
            if self._is_live and times is not None:
                marks.append(self._marks(raw, query.selection, times, matches, bad))
        self._counts += values.counts
        return Cleaned(ColumnSets(tuple(events)), found if len(events) == 1 else _each_row_once(found), marks)

    def _marks(
        self, raw: RawColumns, selection: Selection, times: np.ndarray, matches: np.ndarray | None, bad: list[BadRows]
    ) -> RowMarks:
        is_suspect, is_bad = np.zeros(times.size, bool), np.zeros(times.size, bool)
        matches, expected = ~is_bad if matches is None else matches, {*self.parsing.optional_fields, *self.may_lack}
        of_where = [each for column in (*dict(selection.where), *selection.filters) for each in column.inputs]
        counted_by = [each for column in (*selection.key, selection.amount) if column for each in column.inputs]
        for column in [*of_where, *counted_by]:
            if raw[column].null_count and column.name not in expected:
                is_lacking = raw[column].is_null().to_numpy(zero_copy_only=False) & (matches | (column in of_where))
                self._counts[WITHOUT + column.name] += int(is_lacking.sum())
                is_suspect |= is_lacking
        for column, fault, rows in bad:
            if fault in (NO_ID, NO_DERIVED_TIME):
                is_suspect[rows] |= column.name not in self.parsing.optional_fields
            else:
                is_suspect[rows], is_bad[rows] = self.parsing.on_bad_row == "fail", True
        return RowMarks(times, is_suspect, is_bad, ~(matches | is_suspect | is_bad))

    def _answer(
        self, values: BatchValues, query: Query, finders: _Finders, arrived: np.ndarray | None, zone: str, present: int
    ) -> tuple[Columns, list[BadRows], np.ndarray | None, np.ndarray | None]:
        """With the time of every message of a live stream, and those that `where` and the filters let through."""
        selection, plan, _ = query
        faults = _changes(values, selection) if selection.counts_repeats else []
        ids = values.ids(selection.id, faults)
        of_time: Found = []
        times = values.times(selection.time, zone, of_time) if selection.time else arrived
        faults += of_time
        amounts, has_no_amount = (
            values.amounts(selection.amount, plan.amounts, faults) if selection.amount else (None, None)
        )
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
            unreadable: Found = []
            matching = finder.is_listed([values.labels(column, unreadable)])
            bad += _taken_out(unreadable, kept)
            kept &= matching
        for column in selection.filters:
            kept &= values.holds(column)
        matches = kept.copy() if finders.where or selection.filters else None
        bad += _taken_out(faults, kept)
        if has_no_amount is not None:
            kept &= ~has_no_amount
        events = Events(ids, amounts, keys) if kept.all() else Events(ids, amounts, keys).where(kept)
        if times is None:
            uncounted = np.zeros((~kept).sum(), int)
            columns = Columns(events.ids, events.amounts, events.keys, None, uncounted=uncounted, labels=labels)
            return columns, bad, None, None
        has_time = _without(of_time, len(ids))
        reach, uncounted = _rows(times, has_time), times[has_time & ~kept]
        if selection.main_time and selection.main_time != selection.time:
            of_main: Found = []
            main = values.times(selection.main_time, zone, of_main)
            has_main = _without(of_main, len(ids)) & (True if arrived is None else ~_absurd(main, live, plan, present))
            reach = main[has_main]
            uncounted = np.concatenate([uncounted, reach])
        columns = Columns(events.ids, events.amounts, events.keys, _rows(times, kept), None, uncounted, reach, labels)
        return columns, bad, None if live is None else np.where(has_time, times, live), matches


def _changes(values: BatchValues, selection: Selection) -> Found:
    """None if the query names the operation, as a filter or a key: its author has chosen what counts."""
    named = {plain_name(column.name) for column in selection.inputs}
    if any(plain_name(column.name) in named for column in values.operations):
        return []
    return [(column, *changes_in(column, values.labels(column, []))) for column in values.operations]


def _unfit(selection: Selection, plan: Plan, events: Events) -> Found:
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


def _without(found: Found, count: int) -> np.ndarray:
    """The rows that have none of these faults."""
    sound = np.ones(count, bool)
    for _, _, mask in found:
        sound &= ~mask
    return sound


def _rows(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return values if mask.all() else values[mask]


def _taken_out(found: Found, kept: np.ndarray) -> list[BadRows]:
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
    for each in sorted(found, key=lambda each: (not each.fault.needs_setting, each.fault in (NO_ID, NO_DERIVED_TIME))):
        if (rows := np.setdiff1d(each.rows, seen, assume_unique=True)).size:
            bad.append(each._replace(rows=rows))
            seen = np.append(seen, rows)
    return bad
