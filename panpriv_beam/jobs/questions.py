"""Works out what each statistic of a job counts, and groups those that count the same into one question."""

import dataclasses
import difflib
from collections.abc import Iterator
from typing import Any

from panpriv_beam.cells.ids import canonical_text
from panpriv_beam.connections.secret_managers import with_managers
from panpriv_beam.errors import PanprivError, about
from panpriv_beam.jobs import job_yaml
from panpriv_beam.jobs.checking import checked, without_blanks
from panpriv_beam.jobs.keys_file import read_keys
from panpriv_beam.jobs.spec import Asking, Spec, Window
from panpriv_beam.partitioning import wholeness, windows
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.keys import public_keys
from panpriv_beam.partitioning.steps import windows_from
from panpriv_beam.partitioning.wholeness import Doubt
from panpriv_beam.publishing.allotment import allotted
from panpriv_beam.publishing.budget import Budget, with_budget
from panpriv_beam.sealing.seal import Seal
from panpriv_beam.sources.values.cleaning import Question
from panpriv_beam.sources.values.columns import Column, Selection

_OWN = tuple(Asking.model_fields)
_LAID_OVER = ("fields", "window")
_REACH = (
    "Which days, or shorter windows, each input has rows for is public, be they counted or not: a window that it "
    "does not cover is held back."
)


def questions_of(spec: Spec, vouched: int | None = None) -> tuple[list[Question], Budget | None]:
    """`vouched` is the time of --until."""
    own_settings = {name: _settings_of(name, settings) for name, settings in spec.statistics.items()}
    statistics, budget = with_budget(own_settings, job_yaml.typed(spec.budget), spec.window.timezone)
    is_stream, saves = any(source.is_stream for source in spec.input), spec.output.sketches is not None
    seal, until = Seal.for_pipeline(with_managers(spec.secret)), _until(spec)
    groups: list[tuple[Asking, dict[str, Any], list[str]]] = []
    for name, settings in spec.statistics.items():
        own = {setting: value for setting, value in settings.items() if setting in _OWN}
        with about(f"statistics.{name}" if own else None):
            asking = _laid_over(spec, own)
        group = next((names for other, _, names in groups if other.model_dump() == asking.model_dump()), None)
        if group is None:
            groups.append((asking, own, [name]))
        else:
            group.append(name)
    questions = []
    for asking, own, names in groups:
        with about(f"statistics.{names[0]}" if own else None):
            selection = _selection(spec, asking, own, names[0])
            (keys, keys_epsilon), times = _keys(asking), _times(spec, asking, until, vouched)
        of_keys: dict[str, Any] = {
            "keys_epsilon": keys_epsilon,
            "keys_per_id": asking.keys_per_id,
            "finds_keys": bool(selection.key) and keys is None,
        }
        given = {name: statistics[name] for name in names}
        grid = Grid(given, keys, asking.one_key_per_id, chosen_shards=spec.shards, seal=seal, **of_keys, **times)
        if grid.steps and (saves or spec.output.min_value is not None):
            raise PanprivError(
                "Running totals take neither output.sketches nor min_value. Give them a job of their own."
            )
        for part in grid.by_kind(stores_state=is_stream or saves):
            counts_repeats = not all(statistic.counts_events_once for statistic in part.given.values())
            questions.append(Question(dataclasses.replace(selection, counts_repeats=counts_repeats), part))
    grids = allotted(budget, [grid for _, grid in questions], is_stream, saves)
    questions = [each._replace(grid=grid) for each, grid in zip(questions, grids, strict=True)]
    first_to_close = min(questions, key=_reluctance_to_count_late_events)
    return [
        each if each is first_to_close else each._replace(grid=dataclasses.replace(each.grid, counts_late_events=False))
        for each in questions
    ], budget


def _reluctance_to_count_late_events(question: Question) -> tuple[bool, int, int]:
    """The best one takes every event, puts it in one window, and closes soonest."""
    selection, grid = question
    closes_after = grid.whole_windows.shortest_period + grid.lateness if grid.whole_windows else 0
    return bool(selection.where), grid.windows_per_event, closes_after


def _settings_of(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the statistic's class."""
    for setting in settings.keys() - _OWN:
        if near := difflib.get_close_matches(setting, _OWN, n=1, cutoff=0.8):
            raise PanprivError(f"statistics.{name}: {setting!r} is not a setting. Did you mean {near[0]!r}?")
    given = {setting: value for setting, value in settings.items() if setting not in _OWN and value is not None}
    return {
        setting: value if setting in ("type", "items") else job_yaml.typed(value) for setting, value in given.items()
    }


def asking_of(spec: Spec, name: str) -> Asking:
    return _laid_over(spec, {setting: value for setting, value in spec.statistics[name].items() if setting in _OWN})


def _laid_over(spec: Spec, own: dict[str, Any]) -> Asking:
    """`fields` and `window` go over the job's setting by setting, and the others replace the job's."""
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
    return checked(Asking, without_blanks(settings))


def _selection(spec: Spec, asking: Asking, own: dict[str, Any], name: str) -> Selection:
    def column(role: str, field: str) -> Column:
        is_own = role in (own.get("fields") or ())
        return Column(role, field, f"statistics.{name}.fields.{role}" if is_own else f"fields.{role}")

    fields, where = asking.fields, f"statistics.{name}.where" if "where" in own else "where"
    if fields.id is None:
        raise PanprivError("The setting fields.id is missing. Add it.")
    matched = {
        field: values if isinstance(values, list | tuple) else [values]
        for field, values in (asking.where or {}).items()
    }
    zone = spec.window if "timezone" in spec.window.model_fields_set else asking.window
    return Selection(
        column("id", fields.id),
        tuple(column("time", field) for field in fields.time or ()),
        column("amount", fields.amount) if fields.amount else None,
        tuple(column("key", field) for field in fields.key or ()),
        tuple(
            (Column("key", field, where), canonical_text(_as_text(values), f"where.{field}"))
            for field, values in matched.items()
        ),
        zone.timezone,
        tuple(Column("time", field, "fields.time") for field in _main_time(spec)),
    )


def _main_time(spec: Spec) -> tuple[str, ...]:
    """The job's own time field, unless every statistic has another."""
    own_fields = (each.get("fields") for each in spec.statistics.values())
    is_used = any(not isinstance(fields, dict) or "time" not in fields for fields in own_fields)
    return spec.fields.time or () if is_used else ()


def _keys(asking: Asking) -> tuple[tuple[str, ...] | None, float]:
    """With what it cost to find them."""
    if asking.keys is not None and asking.keys_file:
        raise PanprivError("Give keys or keys_file, not both.")
    keys, epsilon = read_keys(asking.keys_file) if asking.keys_file else (asking.keys, 0.0)
    if asking.fields.key is None and keys is not None:
        raise PanprivError(
            "fields.key and keys go together: keys lists them in public, as the data may not reveal them."
        )
    return None if keys is None else public_keys(_as_text(keys), len(asking.fields.key or ())), epsilon


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return value.strip() if isinstance(value, str) else value


def _times(spec: Spec, asking: Asking, until: int | None, vouched: int | None) -> dict[str, Any]:
    """A grid's settings of time."""
    window, streams = asking.window, [source.is_stream for source in spec.input]
    if window.period and not window.size:
        raise PanprivError("window.period needs window.size.")
    if any(streams) and not (all(streams) and window.size):
        raise PanprivError("A stream needs window.size, and cannot be paired with a file.")
    has_times = asking.fields.time or all(source.has_messages for source in spec.input)
    if (window.size or window.start or window.end or until) and not has_times:
        raise PanprivError("window needs fields.time, the column that holds each event's time.")
    with about("window"):
        times = _of_window(window)
    times["doubts"] = tuple(_doubts(spec, times, until, vouched))
    if spec.state_dir and any(source.path for source in spec.input) and has_times:
        times["assumptions"] = (_REACH,)
    if until is not None and (times["end"] is None or until < times["end"]):
        if times["end"] is not None and not window.size:
            raise PanprivError("kafka.until is before window.end, so the window would be cut short. Move one of them.")
        times["end"] = until
    return times


def _doubts(spec: Spec, times: dict[str, Any], until: int | None, vouched: int | None) -> Iterator[Doubt]:
    """Those that the settings and the clock give."""
    if until is not None:
        yield Doubt(until, None, wholeness.NOT_OVER)
    if vouched is not None:
        yield Doubt(vouched, None, wholeness.AFTER_UNTIL)
    elif spec.state_dir and not any(source.is_stream for source in spec.input):
        yield Doubt(windows.now() - times["lateness"], None, wholeness.NOT_OVER)
    if spec.state_dir and times["windows"] and times["start"] is not None:
        yield Doubt(None, times["start"], wholeness.CUT_BY_START)
    if spec.state_dir and times["windows"] and times["end"] is not None:
        yield Doubt(times["end"], None, wholeness.CUT_BY_END)


def _of_window(window: Window) -> dict[str, Any]:
    windows.zone(window.timezone)
    return {
        "windows": windows_from(window.model_dump()),
        "start": None if window.start is None else windows.instant("start", window.start, window.timezone),
        "end": None if window.end is None else windows.instant("end", window.end, window.timezone),
        "lateness": windows.duration("allowed_lateness", window.allowed_lateness),
    }


def _until(spec: Spec) -> int | None:
    """Where a bounded read of Kafka ends, which is never later than now."""
    given = [source.kafka.until for source in spec.input if source.kafka and source.kafka.until]
    return min([windows.now(), *(moment("kafka.until", text, spec) for text in given)]) if given else None


def moment(setting: str, text: str, spec: Spec) -> int:
    if text.lower() == "now":
        return windows.now()
    return windows.instant(f"{setting}, if not now,", text, spec.window.timezone)
