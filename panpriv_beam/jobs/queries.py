"""Works out what each statistic of a job counts, and groups those that count the same into one query."""

import dataclasses
import difflib
import json
from collections.abc import Iterable, Iterator
from typing import Any

from panpriv_beam.aggregation.keys import public_keys
from panpriv_beam.aggregation.plan import LISTED_KEYS, Plan
from panpriv_beam.connectors.source import Source
from panpriv_beam.errors import PanprivError, about
from panpriv_beam.events.events import Amounts
from panpriv_beam.jobs import job_yaml
from panpriv_beam.jobs.checking import checked, without_blanks
from panpriv_beam.jobs.keys_file import read_keys
from panpriv_beam.jobs.secret_managers import with_managers
from panpriv_beam.jobs.selections import Selector, as_text
from panpriv_beam.jobs.spec import QuerySettings, Spec
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.parsing.values.columns import Selection
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.publishing.allotment import allotted
from panpriv_beam.publishing.budget import Budget, with_budget
from panpriv_beam.tables.event_summary import NEEDS_AMOUNTS
from panpriv_beam.windowing import windows
from panpriv_beam.windowing.coverage import AFTER_UNTIL, CUT_BY_END, CUT_BY_START, NOT_OVER, Coverage, Gap
from panpriv_beam.windowing.timeline import Timeline

_OWN = tuple(QuerySettings.model_fields)
_LAID_OVER = ("fields", "window")
REACH = (
    "Which days, or shorter windows, each input has rows for is public, be they counted or not: a window that it "
    "does not cover is held back."
)


def queries_of(spec: Spec, sources: list[Source], vouched: int | None = None) -> tuple[list[Query], Budget | None]:
    """`vouched` is the time of --until."""
    own_settings = {name: _settings_of(name, settings) for name, settings in spec.statistics.items()}
    statistics, budget = with_budget(own_settings, job_yaml.typed(spec.budget), spec.window.timezone)
    seal, until = Seal.for_pipeline(with_managers(spec.secret)), _until(spec, sources)
    is_stream, saves = any(source.is_stream for source in sources), spec.output.sketches is not None

    queries, selector = [], Selector(spec)
    for asked, own, names in _groups(spec):
        selection = selector.selection(asked, own, names[0])
        with about(f"statistics.{names[0]}" if own else None):
            keys, keys_epsilon = _keys(asked)
            coverage = _coverage(spec, sources, asked, until, vouched)
        reads_files_by_time = (
            (asked.fields.time or asked.window.size)
            and spec.state_dir
            and any(source.has_listing for source in sources)
        )
        plan = Plan(
            {name: statistics[name] for name in names},
            keys,
            coverage.timeline,
            finds_keys=bool(selection.key) and keys is None,
            keys_epsilon=keys_epsilon,
            keys_per_id=asked.keys_per_id,
            one_key_per_id=asked.one_key_per_id,
            chosen_shards=spec.shards,
            seal=seal,
            assumptions=(REACH,) if reads_files_by_time else (),
        )
        if plan.timeline.has_running_totals and (saves or spec.output.min_value is not None):
            raise PanprivError(
                "Running totals take neither output.sketches nor min_value. Give them a job of their own."
            )
        queries += [Query(_for(part, selection), part, coverage) for part in plan.by_kind(is_stream or saves)]

    plans = allotted(budget, [query.plan for query in queries], is_stream, saves)
    counts_late = min(queries, key=_reluctance_to_count_late_events)
    return [
        Query(query.selection, plan, dataclasses.replace(query.coverage, counts_late_events=query is counts_late))
        for query, plan in zip(queries, plans, strict=True)
    ], budget


def _for(plan: Plan, selection: Selection) -> Selection:
    if plan.amounts is Amounts.DECIMAL and not selection.amount:
        raise PanprivError(f"statistics.{next(iter(plan.given))}: {NEEDS_AMOUNTS}")
    counts_repeats = not all(statistic.counts_events_once for statistic in plan.given.values())
    amount = None if plan.amounts is Amounts.NONE else selection.amount
    return dataclasses.replace(selection, amount=amount, counts_repeats=counts_repeats)


def _groups(spec: Spec) -> Iterable[tuple[QuerySettings, dict[str, Any], list[str]]]:
    """What is asked, the part of that which the first of its statistics sets itself, and the names of them all."""
    groups: dict[str, tuple[QuerySettings, dict[str, Any], list[str]]] = {}
    for name in spec.statistics:
        own = _own_of(spec, name)
        with about(f"statistics.{name}" if own else None):
            asked = query_settings_of(spec, name)
        groups.setdefault(json.dumps(asked.model_dump(), sort_keys=True, default=repr), (asked, own, []))[2].append(
            name
        )
    return groups.values()


def _reluctance_to_count_late_events(query: Query) -> tuple[bool, int, int]:
    """The best one takes every event, puts it in one window, and closes soonest."""
    timeline = query.plan.timeline
    closes_after = timeline.whole_windows.shortest_period + timeline.lateness if timeline.whole_windows else 0
    return bool(query.selection.where or query.selection.filters), timeline.windows_per_event, closes_after


def _settings_of(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the statistic's class."""
    for setting in settings.keys() - _OWN:
        if near := difflib.get_close_matches(setting, _OWN, n=1, cutoff=0.8):
            raise PanprivError(f"statistics.{name}: {setting!r} is not a setting. Did you mean {near[0]!r}?")
    given = {setting: value for setting, value in settings.items() if setting not in _OWN and value is not None}
    return {
        setting: value if setting in ("type", "items") else job_yaml.typed(value) for setting, value in given.items()
    }


def _own_of(spec: Spec, name: str) -> dict[str, Any]:
    return {setting: value for setting, value in spec.statistics[name].items() if setting in _OWN}


def query_settings_of(spec: Spec, name: str) -> QuerySettings:
    """A statistic's `fields` and `window` go over the job's setting by setting, and its others replace the job's."""
    own = _own_of(spec, name)
    settings = spec.model_dump(include=set(_OWN), exclude_unset=True)
    if has_own_keys := bool(own.keys() & {"keys", "keys_file"}):
        settings |= {"keys": None, "keys_file": None}
    for setting, value in own.items():
        is_laid_over = setting in _LAID_OVER and isinstance(value, dict)
        settings[setting] = settings.get(setting, {}) | value if is_laid_over else value
    own_fields = own["fields"] if isinstance(own.get("fields"), dict) else {}
    drops_key = own_fields.get("key", "") is None and not has_own_keys
    drops_keys = has_own_keys and not (own.get("keys") is not None or own.get("keys_file") or "key" in own_fields)
    if (drops_key or drops_keys) and isinstance(settings.get("fields"), dict):  # Either one asks for a total over keys.
        settings |= {"keys": None, "keys_file": None, "fields": settings["fields"] | {"key": None}}
    return checked(QuerySettings, without_blanks(settings))


def _keys(asked: QuerySettings) -> tuple[tuple[str, ...] | None, float]:
    """With what it cost to find them."""
    if asked.keys is not None and asked.keys_file:
        raise PanprivError("Give keys or keys_file, not both.")
    keys, epsilon = read_keys(asked.keys_file) if asked.keys_file else (asked.keys, 0.0)
    if asked.fields.key is None and keys is not None:
        raise PanprivError(LISTED_KEYS)
    return None if keys is None else public_keys(as_text(keys), len(asked.fields.key or ())), epsilon


def _coverage(
    spec: Spec, sources: list[Source], asked: QuerySettings, until: int | None, vouched: int | None
) -> Coverage:
    """With the gaps that the settings and the clock give."""
    window, is_stream = asked.window, any(source.is_stream for source in sources)
    if window.period and not window.size:
        raise PanprivError("window.period needs window.size.")
    if is_stream and not (window.size and all(source.is_stream for source in sources)):
        raise PanprivError("A stream needs window.size, and cannot be paired with a file.")
    has_times = asked.fields.time or all(source.has_messages for source in sources)
    if (window.size or window.start or window.end or until) and not has_times:
        raise PanprivError("window needs fields.time, the column that holds each event's time.")
    with about("window"):
        timeline = Timeline.parse(window.model_dump())

    gaps = [] if until is None else [Gap(until, None, NOT_OVER)]
    gaps += gaps_of_settings(timeline, spec, is_stream, vouched)

    if until is not None and (timeline.end is None or until < timeline.end):
        if timeline.end is not None and not window.size:
            raise PanprivError("kafka.until is before window.end, so the window would be cut short. Move one of them.")
        timeline = dataclasses.replace(timeline, end=until)
    return Coverage(timeline, tuple(gaps))


def gaps_of_settings(timeline: Timeline, spec: Spec, is_stream: bool, vouched: int | None = None) -> Iterator[Gap]:
    """With a record, a window is released once. So it must be over, and not be cut short."""
    if vouched is not None:
        yield Gap(vouched, None, AFTER_UNTIL)
    elif spec.state_dir and not is_stream:
        yield Gap(windows.now() - timeline.lateness, None, NOT_OVER)
    if spec.state_dir and timeline.windows and timeline.start is not None:
        yield Gap(None, timeline.start, CUT_BY_START)
    if spec.state_dir and timeline.windows and timeline.end is not None:
        yield Gap(timeline.end, None, CUT_BY_END)


def _until(spec: Spec, sources: list[Source]) -> int | None:
    """Where a bounded read of Kafka ends, which is never later than now."""
    given = [source.until for source in sources if source.until]
    return min([windows.now(), *(moment("kafka.until", text, spec) for text in given)]) if given else None


def moment(setting: str, text: str, spec: Spec) -> int:
    if text.lower() == "now":
        return windows.now()
    return windows.instant(f"{setting}, if not now,", text, spec.window.timezone)
