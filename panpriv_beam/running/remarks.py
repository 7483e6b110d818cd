"""What a finished batch run tells its operator. It comes from exact counts, so it is not private."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from panpriv_beam.aggregation.bounding import CLAMPED, IDS, ROWS, WITH_MORE_KEYS, may_exceed_stderr
from panpriv_beam.events.events import Amounts
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.formats.batch import COUNTED_TOTALS
from panpriv_beam.parsing.rows import ROUNDED_IDS
from panpriv_beam.parsing.values.amounts import COARSELY_ROUNDED, NO_AMOUNT
from panpriv_beam.parsing.values.deriving import FAILED, failure_text
from panpriv_beam.parsing.values.matching import MATCHED, NEARLY_MATCHED, near_miss_text
from panpriv_beam.windowing.coverage import window_name, withheld_in

_MOST_NAMED, _NOTABLE_SHARE = 40, 0.05
_COUNTS = {
    "rows": "rows read",
    "messages": "messages read",
    "skipped_no_id": "skipped with no ID",
    NO_AMOUNT.cause: "with no amount",
    "events_with_unlisted_key": "dropped with an unlisted key",
    "events_outside_start_and_end": "dropped outside start and end",
    "late_events": "dropped as late",
}
_NOTES = {
    "uncommitted_files": "Files that were not read, since Spark's log of the folder does not list them: {count}.",
    COUNTED_TOTALS: (
        "Warning: Files that end with a row that starts with Total: {count}. It has an ID and a time, so it was "
        "counted as an event. If it holds totals, remove it."
    ),
    ROUNDED_IDS: (
        "Warning: Long numeric IDs end as if a spreadsheet or a float had rounded them. If so, different IDs have "
        "become one and the counts are low. Export the data again with that column as text."
    ),
}


class Remark(NamedTuple):
    text: str
    is_routine: bool = False


def remarks_on(job: Job, counts: Counter[str]) -> Iterator[Remark]:
    yield from _on_bounding(job, counts)
    yield from _on_withheld(counts)
    if not job.spec.state_dir:
        yield from _on_cut_windows(job)
    yield from (Remark(text.format(count=f"{counts[name]:,}")) for name, text in _NOTES.items() if counts[name])
    yield from _on_matches(job, counts)
    yield from _on_failures(counts)
    yield from _on_amounts(counts)
    skipped = {
        name: name.replace("skipped_", "skipped as ").replace("_", " ")
        for name in counts
        if name.startswith("skipped_")
    }
    names = _COUNTS | {name: text for name, text in sorted(skipped.items()) if name not in _COUNTS}
    parts = [f"{counts[name]:,} {text}" for name, text in names.items() if counts[name]] or ["no rows were counted"]
    has_bad_rows = bool(skipped.keys() - _COUNTS.keys())
    yield Remark(f"For the operator only (exact, so not private): {', '.join(parts)}.", is_routine=not has_bad_rows)


def _on_bounding(job: Job, counts: Counter[str]) -> Iterator[Remark]:
    """What a table's intervals leave out."""
    for name, statistic in job.statistics.items():
        clamped = "totals were clamped" if statistic.amounts is Amounts.WHOLE else "IDs had events cut down or clamped"
        for part, whole, what, remedy in (
            (WITH_MORE_KEYS, IDS, "IDs had more keys than keys_per_id", "Raise keys_per_id"),
            (CLAMPED, ROWS, clamped, statistic.against_clamping),
        ):
            if count := counts[part + name]:
                share = count / counts[whole + name]
                text = f"For the operator only: in {name}, {count:,} {what} ({share:.1%})."
                if may_exceed_stderr(counts, name, part):
                    yield Remark(
                        f"Warning: {text} That could move a number by more than its standard error, which the "
                        f"intervals do not allow for. {remedy}; `panpriv evaluate` shows the effect."
                    )
                else:
                    yield Remark(text, is_routine=True)


def _on_matches(job: Job, counts: Counter[str]) -> Iterator[Remark]:
    filters = (f"{each.setting}.{each.name}" for query in job.queries for each, _ in query.selection.where)
    conditions = (each.setting for query in job.queries for each in query.selection.filters)
    for name in dict.fromkeys([*filters, *conditions]):
        text = f"{name} matched {counts[MATCHED + name]:,} of {counts['rows'] + counts['messages']:,} rows."
        if counts[MATCHED + name] or not counts["rows"] + counts["messages"]:
            yield Remark(f"For the operator only: {text}", is_routine=True)
        else:
            yield Remark(f"Warning: {text} Check how the input spells its values.")
    for name, count in counts.items():
        if name.startswith(NEARLY_MATCHED) and count:
            yield Remark(f"Warning: {near_miss_text(name)} There were {count:,}.")


def _on_failures(counts: Counter[str]) -> Iterator[Remark]:
    for name in sorted(name for name in counts if name.startswith(FAILED) and counts[name]):
        rows = f"{counts[name]:,} of {counts['rows'] + counts['messages']:,} rows"
        yield Remark(f"Warning: For the operator only: {failure_text(name, rows)}")


def _on_amounts(counts: Counter[str]) -> Iterator[Remark]:
    rows, blank = counts["rows"] + counts["messages"], counts[NO_AMOUNT.cause]
    if rows and blank >= rows:
        yield Remark("Warning: No row has an amount. Check fields.amount.")
    if rounded := counts[COARSELY_ROUNDED.cause]:
        text = f"For the operator only: rounding moved {rounded:,} amounts by more than 1%."
        is_notable = rounded > _NOTABLE_SHARE * (rows - blank)
        yield Remark(f"Warning: {text} Raise input.amount_scale.") if is_notable else Remark(text, is_routine=True)


def _on_withheld(counts: Counter[str]) -> Iterator[Remark]:
    starts = defaultdict(list)
    for each in withheld_in(counts):
        starts[each.statistic, each.reason].append(each.start)
    statistics = defaultdict(list)
    for (name, reason), windows in starts.items():
        statistics[reason, tuple(windows)].append(name)
    for (reason, some), names in statistics.items():
        half = _MOST_NAMED // 2
        named = some if len(some) <= _MOST_NAMED else [*some[:half], f"{len(some) - 2 * half:,} more", *some[-half:]]
        yield Remark(f"Held back from {', '.join(names)}, because {reason}: {', '.join(named)}.")


def _on_cut_windows(job: Job) -> Iterator[Remark]:
    """With a record they are held back. Without one they are published, as they always were."""
    for _, plan, coverage in job.queries:
        timeline = plan.timeline
        for setting, edge in (("start", timeline.start), ("end", timeline.end)):
            if timeline.windows and edge is not None:
                published = itertools.filterfalse(coverage.why_incomplete, timeline.windows.between(edge, edge + 1))
                if cut := list(dict.fromkeys(start for start, _ in map(timeline.bounds, published) if start != edge)):
                    statistics, names = ", ".join(plan.given), ", ".join(map(window_name, cut[:_MOST_NAMED]))
                    yield Remark(f"Warning: window.{setting} cuts these windows of {statistics} short: {names}.")
