"""Reads a log, and writes a job file that runs as it is."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.commands.exact_totals import exact_totals, in_memory
from panpriv_beam.commands.init.choices import Choices, choose
from panpriv_beam.commands.init.columns import columns_of
from panpriv_beam.commands.init.job_text import DELTA, Columns, Places, job_text, path_in
from panpriv_beam.commands.terminal import console, table
from panpriv_beam.commands.wording import number, printable
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.checking import checked
from panpriv_beam.jobs.job import load_job
from panpriv_beam.mechanisms.guarantee import WHOLE_ID, Guarantee
from panpriv_beam.publishing.merges import Merge, merges_in, note_merge
from panpriv_beam.sealing.secret import new_secret
from panpriv_beam.sources.settings import Input

PROTECTIONS = {
    "seal": "The state is encrypted. At epsilon 1 a count is off by about 1.4, however large. The secret opens it all.",
    "noise": "The total's state holds noise. At epsilon 1 it is off by about 100 at 1,000 IDs, and 2,400 at a million.",
    "both": "The error of noise, and the state is encrypted too. Even the secret does not open the total's state.",
}


class Request(NamedTuple):
    input: str
    id: str | None
    time: str | None
    key: str | None
    amount: str | None
    window: str | None
    output: str
    protection: str | None
    settings: Sequence[str]
    """Of the input, each as NAME=VALUE."""


def init(request: Request) -> None:
    target = Path(request.output)
    settings = dict(each.partition("=")[::2] for each in request.settings)
    source = {"path": path_in(target, request.input)} | settings
    if request.id is None:
        table(console(), ["column", "type"], columns_of(checked(Input, source)).items(), left=2)
        console().print("Now name the column of IDs with --id, and others with --time, --key and --amount.")
        return
    if target.exists():
        raise PanprivError(f"{target} exists already. Name another job file with -o.")
    if request.window and not request.time:
        raise PanprivError("--window needs --time, the column that holds each event's time.")
    columns = Columns(request.id, request.time, request.key, request.amount)
    window = (request.window or "1d") if request.time else None
    protection = request.protection or _ask_for_protection()
    choices = _choose_from_log(source, columns, window, protection)
    places = Places.beside(target, has_secret=protection != "noise")
    with storage.naming(str(target)):
        target.parent.mkdir(parents=True, exist_ok=True)
        spent = _record_cost(choices, places.state_dir)
        if places.secret and not os.path.exists(places.secret):
            _write_secret(places.secret)
        storage.write_whole({str(target): job_text(source, columns, window, choices, places, spent).encode()})
    _show_job(target, places, protection, choices)


def _ask_for_protection() -> str:
    if not sys.stdin or not sys.stdin.isatty():
        return "seal"
    table(console(), ["protection", "what it costs"], PROTECTIONS.items(), left=2)
    answer = ""
    while answer not in PROTECTIONS:
        try:
            answer = input("Protect the stored state by seal, noise or both? [seal] ").strip() or "seal"
        except EOFError:
            return "seal"
    return answer


def _choose_from_log(source: dict[str, str], columns: Columns, window: str | None, protection: str) -> Choices:
    """The log is read even if there is nothing to choose, so that a mistake shows now."""
    counting: dict[str, Any] = {"type": "summary", "epsilon": 1, "delta": DELTA, "bounds": [0, 1]}
    statistics = {"totals": counting | {"fields": {"amount": columns.amount}}}
    if columns.key:
        statistics["by_key"] = counting | {"fields": {"key": columns.key}}
    fields, windows = {"id": columns.id, "time": columns.time}, {"size": window} if window else {}
    job = load_job({"input": source, "fields": fields, "window": windows, "statistics": statistics})
    try:
        tables = {name: list(by_window.values()) for name, by_window in exact_totals(in_memory(job)).items()}
    except PanprivError as error:
        if "input." not in str(error):
            raise
        raise PanprivError(f"{error} Here, give a setting of input as --set NAME=VALUE.") from None
    return choose(
        tables.get("by_key"),
        tables["totals"],
        wants_bounds=columns.amount is not None,
        wants_expected=protection != "seal",
    )


def _record_cost(choices: Choices, state_dir: str) -> float:
    """Gives what every `init` for this state_dir has spent, this one included."""
    if choices.epsilon:
        cost = Guarantee(0.0, choices.epsilon, "add_remove", WHOLE_ID, False, (), is_table=True)
        note_merge(Merge([], None, None, cost, "(panpriv init)"), [state_dir])
    return round(sum(each.guarantee.epsilon for each in merges_in([state_dir]) if each.end is None), 9)


def _write_secret(path: str) -> None:
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(new_secret() + "\n")


def _show_job(target: Path, places: Places, protection: str, choices: Choices) -> None:
    with_secret = f", and its secret in {places.secret}. Keep that apart from the state" if places.secret else ""
    lines = [f"Wrote {target}{with_secret}.", f"Protection: {protection}. {PROTECTIONS[protection]}"]
    for name, statistic in load_job(target).statistics.items():
        error = statistic.stderr(statistic.counting.typical or 0)
        lines.append(f"On its share of the budget, {name} will be off by about {number(error)}.")
    if choices.epsilon:
        lines.append(f"Choosing its settings privately cost epsilon {choices.epsilon:g}. Its ledger records that.")
    for line in [*lines, f"Next: panpriv run {target}"]:
        console().print(printable(line))
