"""The text of the job file that `init` writes. It is made from flags, headers and private choices alone."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.commands.init.choices import Choices

EPSILON, DELTA = 3, 1e-6
"""Of the job's budget."""


class Columns(NamedTuple):
    id: str
    time: str | None
    key: str | None
    amount: str | None


class Places(NamedTuple):
    """Where the job keeps things, as its file names them."""

    state_dir: str
    secret: str | None
    estimates: str

    @classmethod
    def beside(cls, job: Path, has_secret: bool) -> "Places":
        estimates = job.with_name("estimates.csv") if job.stem == "job" else job.with_suffix(".estimates.csv")
        return cls(
            path_in(job, str(job.with_suffix(".state"))),
            path_in(job, str(job.with_suffix(".secret"))) if has_secret else None,
            path_in(job, str(estimates)),
        )


def path_in(job: Path, path: str) -> str:
    """A job's paths are relative to the current folder, so one that is written elsewhere gets whole paths."""
    return path if job.parent == Path() else storage.absolute(path)


def job_text(
    source: dict[str, Any], columns: Columns, window: str | None, choices: Choices, places: Places, reserved: float
) -> str:
    lines = [f"input: {_flow(source)}", f"fields: {_flow({'id': columns.id, 'time': columns.time})}"]
    if window:
        lines.append(f"window: {_flow({'size': window})}")
    if places.secret:
        lines.append(f"secret: {_flow({'path': places.secret})}  # It seals whatever state is stored.")
    lines.append(f"state_dir: {_flow(places.state_dir)}  # The ledger. With it, no window is released twice.")
    lines += _budget(window is not None, reserved)
    lines += _statistics(columns, choices)
    lines.append(f"output: {_flow({'path': places.estimates})}")
    return "".join(line + "\n" for line in lines)


def _budget(has_windows: bool, reserved: float) -> Iterator[str]:
    yield "# The most that one ID can lose to all the statistics together. A smaller epsilon means more noise."
    settings = f"epsilon: {EPSILON}, delta: {DELTA:g}"
    if has_windows:
        settings += ", per: 365d"
    if reserved:
        uses = "corrections, and for what init spent" if has_windows else "what init spent"
        yield f"budget: {{{settings}, reserved: {reserved:g}}}  # The reserved part is for {uses}."
    else:
        yield f"budget: {{{settings}}}"


def _statistics(columns: Columns, choices: Choices) -> Iterator[str]:
    yield "statistics:"
    state = f"expected: {choices.expected}" if choices.expected else "pan_private: false"
    yield f"  users: {{type: distinct_count, {state}}}"
    if columns.key:
        yield "  # Keys are found privately: one that few IDs have is left out. List them under keys to see them all."
        name = _flow("by_" + re.sub(r"\W+", "_", columns.key).strip("_").lower())
        keys = f"fields: {_flow({'key': columns.key})}, keys_per_id: {choices.keys_per_id}"
        yield f"  {name}: {{type: distinct_count, pan_private: false, {keys}, share: 2}}"
    if columns.amount:
        kind = f"event_summary, events_per_id: {choices.events_per_id}" if choices.events_per_id else "summary"
        value = "one event's amount" if choices.events_per_id else "an ID's total"
        summary = f"amounts: {{type: {kind}, fields: {_flow({'amount': columns.amount})}, quantiles: [0.5]"
        if choices.bounds and choices.events_per_id:
            yield "  # Of single events, each clamped to the bounds. For each ID's total, use the type summary."
            yield f"  {summary}, bounds: {list(choices.bounds)}}}"
        elif choices.bounds:
            yield "  # Of each ID's total in a window, clamped to the bounds. For single events, use event_summary."
            yield f"  {summary}, bounds: {list(choices.bounds)}}}"
        else:
            yield f"  # Too few IDs to choose bounds privately. Give the least and the most that {value} can be."
            yield f"  # {summary}, bounds: [LEAST, MOST]}}"


def _flow(value: Any) -> str:
    """YAML on one line. Text is quoted unless it is plainly a word."""
    if isinstance(value, dict):
        pairs = [f"{_flow(name)}: {_flow(each)}" for name, each in value.items() if each is not None]
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    is_a_word = re.fullmatch(r"[\w/][\w./-]*", value, re.ASCII) and value.lower() != "null"
    return str(value) if is_a_word else json.dumps(value, ensure_ascii=not value.isprintable())
