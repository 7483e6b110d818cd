"""Reads a log, and writes a job file that runs as it is."""

import dataclasses
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.commands.cautions import warnings_for
from panpriv_beam.commands.exact_totals import exact_totals, in_memory
from panpriv_beam.commands.init.choices import Choices, Wanted, choose
from panpriv_beam.commands.init.columns import columns_of
from panpriv_beam.commands.init.dialect import dialect_of
from panpriv_beam.commands.init.job_text import DELTA, EPSILON, Columns, Places, job_text, path_in
from panpriv_beam.commands.terminal import console, table
from panpriv_beam.commands.wording import number, printable
from panpriv_beam.connectors.settings import Input
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs import job_yaml
from panpriv_beam.jobs.checking import checked
from panpriv_beam.jobs.job import Job, load_job
from panpriv_beam.jobs.scheduling import least_reserve, under
from panpriv_beam.privacy.guarantee import WHOLE_ID, Guarantee
from panpriv_beam.privacy.secret import new_secret
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.merges import INIT, Merge, merges_in, note_merge
from panpriv_beam.publishing.record import Record
from panpriv_beam.running.local.cores import usable_cores
from panpriv_beam.windowing.windows import now

PROTECTIONS = {
    "seal": "The state is exact and encrypted. It is not pan-private: a copy and the secret together show who is in "
    "it. At epsilon 1 a count is off by about 1.4, however large.",
    "noise": "The total's state is pan-private: it holds noise, so one copy of it exposes nobody. At epsilon 1 it is "
    "off by about 100 at 1,000 IDs, and 2,400 at a million; on a budget for many windows, by far more.",
    "both": "The total's state has that noise and that error, and is encrypted too. So several copies of it show "
    "nothing without the secret, and one copy with the secret exposes nobody.",
}
SUBJECTS = {
    "totals": "Each ID's total in a window, such as what a customer spends in a day.",
    "events": "Single events, such as the value of an order or the latency of a request.",
}
_EXACT_BESIDE_NOISE = (
    "A breakdown or a summary cannot hold noise. It keeps the same people in an exact table, which only the secret "
    "protects, so this job as a whole is not pan-private. For that, leave out --key and --amount."
)
_CORRECTIONS, _WINDOWS_FOR_A_CORRECTION = 10, 5


class Request(NamedTuple):
    input: str
    id: str | None
    time: str | None
    key: str | None
    amount: str | None
    of: str | None
    window: str | None
    output: str
    protection: str | None
    settings: Sequence[str]
    """Of the input, each as NAME=VALUE."""


def init(request: Request) -> None:
    target = Path(request.output)
    source = {"path": path_in(target, request.input)} | dict(map(_setting, request.settings))
    if request.id is None:
        table(console(), ["column", "type"], columns_of(checked(Input, source)).items(), left=2)
        console().print("Now name the column of IDs with --id, and others with --time, --key and --amount.")
        return
    if target.exists():
        raise PanprivError(f"{target} exists already. Name another job file with -o.")
    if request.window and not request.time:
        raise PanprivError("--window needs --time, the column that holds each event's time.")
    if request.of and not request.amount:
        raise PanprivError("--of needs --amount, the column that holds what to sum.")
    columns = Columns(request.id, request.time, request.key, request.amount)
    window = (request.window or "1d") if request.time else None
    protection = request.protection or _ask("Protect the stored state by", "protection", PROTECTIONS)
    subject = columns.amount and (request.of or _ask("Summarise the amounts of", "of", SUBJECTS))
    wanted = Wanted(bool(columns.key), bool(columns.amount), protection != "seal", events_per_id=subject == "events")
    needs_secret = protection == "seal" or wanted.keys_per_id or wanted.bounds
    places = Places.beside(target, has_secret=needs_secret or protection == "both")
    spent = _spent_with(wanted, places.state_dir)
    counting = _counting_job(source, columns, window, wanted)

    def draft(choices: Choices) -> Job:
        return load_job(
            job_yaml.parsed(job_text(source, columns, window, choices, places._replace(secret=None), spent))
        )

    choices = _choose_from_log(counting, wanted, draft)
    reserved = _reserve(draft(choices), spent)
    source = source | dialect_of(counting)
    with storage.naming(str(target)):
        target.parent.mkdir(parents=True, exist_ok=True)
        if wanted.epsilon:
            note_merge(_cost(wanted.epsilon), [places.state_dir])
        if places.secret and not os.path.exists(places.secret):
            _write_secret(places.secret)
        storage.write_whole({str(target): job_text(source, columns, window, choices, places, reserved).encode()})
    for line in _account(target, places, protection, wanted, choices):
        console().print(printable(line))


def _setting(pair: str) -> tuple[str, Any]:
    name, _, value = pair.partition("=")
    return name, value.split(",") if name in ("columns", "missing_ids", "optional_fields") else value


def _ask(question: str, heading: str, options: dict[str, str]) -> str:
    """The first is the default, which is taken if there is no terminal."""
    default, answer = next(iter(options)), ""
    if not sys.stdin or not sys.stdin.isatty():
        return default
    table(console(), [heading, "what it gives"], options.items(), left=2)
    while answer not in options:
        try:
            answer = input(f"{question} {' or '.join(options)}? [{default}] ").strip() or default
        except EOFError:
            return default
    return answer


def _spent_with(wanted: Wanted, state_dir: str) -> float:
    """By every `init` for this state_dir, this one included. What the budget could not hold is refused."""
    if Record(storage.absolute(state_dir), {}).entries():
        raise PanprivError(
            f"{state_dir} has the ledger of a job that has published, and a new job would overspend its budget. "
            "Restore that job's file and edit it, or name another job with -o, whose budget then adds to that one."
        )
    spent = round(wanted.epsilon + sum(each.guarantee.epsilon for each in merges_in([state_dir])), 9)
    if spent >= EPSILON:
        raise PanprivError(
            f"Earlier runs of init have spent nearly all of the budget that {state_dir} keeps. Write the job by hand."
        )
    return spent


def _cost(epsilon: float) -> Merge:
    return Merge([], None, None, Guarantee(0.0, epsilon, "add_remove", WHOLE_ID, False, (), is_table=True), INIT)


def _reserve(job: Job, spent: float) -> float:
    """For what init has spent, and for some corrections a year. A job with few windows gets fewer."""
    assert job.budget
    wanted = min(job.budget.releases_of(job.plans[0].timeline) // _WINDOWS_FOR_A_CORRECTION, _CORRECTIONS)
    if not wanted:
        return spent
    ledger = Ledger(noted=[_cost(spent).release()] if spent else [])
    unreserved = under(job, dataclasses.replace(job.budget, reserved=0.0))
    return least_reserve(unreserved, ledger, now(), lambda _, trial: trial.corrections_left() >= wanted) or spent


def _counting_job(source: dict[str, Any], columns: Columns, window: str | None, wanted: Wanted) -> Job:
    counting: dict[str, Any] = {"type": "distinct_count", "epsilon": 1, "delta": DELTA, "pan_private": False}
    of_amounts = {"type": "event_summary", "events_per_id": 1} if wanted.events_per_id else {"type": "summary"}
    statistics = {"totals": counting | (of_amounts | {"bounds": [0, 1]} if columns.amount else {})}
    if columns.key:
        statistics["by_key"] = counting | {"fields": {"key": columns.key, "amount": None}}
    fields = {"id": columns.id, "time": columns.time, "amount": columns.amount}
    return load_job({"input": source, "fields": fields, "window": {"size": window}, "statistics": statistics})


def _choose_from_log(job: Job, wanted: Wanted, draft: Callable[[Choices], Job]) -> Choices:
    """The log is read even if there is nothing to choose, so that a mistake shows now."""
    try:
        tables = {
            name: list(by_window.values()) for name, by_window in exact_totals(in_memory(job), usable_cores()).items()
        }
    except PanprivError as error:
        if "input." not in str(error):
            raise
        raise PanprivError(f"{error} Here, give a setting of input as --set NAME=VALUE.") from None

    def stderr_by_key(choices: Choices) -> float:
        return next(
            each for plan in draft(choices).plans if plan.finds_keys for each in plan.statistics.values()
        ).stderr(0)

    return choose(wanted, tables["totals"], tables.get("by_key", ()), stderr_by_key)


def _write_secret(path: str) -> None:
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(new_secret() + "\n")


def _account(target: Path, places: Places, protection: str, wanted: Wanted, choices: Choices) -> Iterator[str]:
    """What was written, and what to expect of it. Like the job file, it holds nothing else from the data."""
    job = load_job(target)
    with_secret = f", and its secret in {places.secret}. Keep that apart from the state" if places.secret else ""
    yield f"Wrote {target}{with_secret}."
    yield f"Protection: {protection}. {PROTECTIONS[protection]}"
    if protection != "seal" and (wanted.keys_per_id or wanted.bounds):
        yield f"Warning: {_EXACT_BESIDE_NOISE}"
    for name, statistic in job.statistics.items():
        error = statistic.stderr(statistic.counting.typical or 0)
        yield f"On its share of the budget, {name} will be off by about {number(error)}."
    yield from (f"Warning: {text}" for text in warnings_for(job))
    if choices.bounds and not wanted.events_per_id:
        yield "amounts is of each ID's total in a window. For the mean or the median of single events, add --of events."
    if wanted.bounds and not choices.bounds:
        yield f"Warning: Too few IDs to choose bounds privately, so the summary is left out. Give them in {target}."
    if wanted.epsilon:
        yield f"Choosing its settings privately cost epsilon {wanted.epsilon:g}. Its ledger records that."
    if choices.keys_per_id or choices.bounds:
        yield f"Those errors are noise alone. To see what keys_per_id and bounds leave out: panpriv evaluate {target}"
    yield f"Next: panpriv run {target}"
