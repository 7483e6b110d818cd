"""What a run prints."""

import itertools
from collections import Counter

from panpriv_beam import storage
from panpriv_beam.commands.cautions import CORRELATED
from panpriv_beam.commands.terminal import console, show_estimates
from panpriv_beam.commands.wording import marked_if_unknown, printable
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.estimates_file import Row
from panpriv_beam.jobs.budget import total_over
from panpriv_beam.jobs.guarantee_file import budget_record, guarantees_in_force, spent_record
from panpriv_beam.jobs.job import Job
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.publisher import RELEASED, STEPS_RELEASED
from panpriv_beam.running.remarks import remarks_on
from panpriv_beam.running.state_dir import StateDir

_MOST_ROWS = 60


def warn(text: str) -> None:
    console(stderr=True).print(f"Warning: {printable(text)}")


def show_run(job: Job, counts: Counter[str], ledger: Ledger, written: list[Row] | None) -> None:
    """`written` is the output, unless a runner wrote it."""
    out, path = console(), job.spec.output.path
    if path:
        rows = written or estimates_file.decode(storage.read(path))
        displays = {name: statistic.display for name, statistic in job.statistics.items()}
        shown = _first_of_each([row for row in rows if row["statistic"] in displays], _MOST_ROWS // len(displays))
        bounds = {name: statistic.settings.get("bounds") for name, statistic in job.statistics.items()}
        show_estimates(out, [marked_if_unknown(row, bounds[row["statistic"]]) for row in shown], displays)
        for name, statistic in job.statistics.items():
            if statistic.caveat:
                out.print(f"{printable(name)}: {statistic.caveat}")
        if _a_sketch_has_several_windows(job, rows):
            out.print(CORRELATED)
        more = f" ({len(shown)} are shown)" if len(rows) > len(shown) else ""
        out.print(f"Wrote {len(rows):,} {'estimate' if len(rows) == 1 else 'estimates'} to {path}{more}.")
        out.print(f"The guarantee is in {path}{estimates_file.GUARANTEE_SUFFIX}.")
    if job.spec.state_dir:
        new = counts[STEPS_RELEASED] + sum(counts[RELEASED + name] for name in job.plan_of)
        out.print(f"New releases in this run: {new:,}.")
    if job.budget:
        out.print(printable(budget_record(job, ledger)["text"]))
    if ledger.releases or not job.budget:
        out.print(printable(spent_record(job, ledger)["text"]))
    for remark in remarks_on(job, counts):
        console(stderr=True).print(printable(remark.text))


def show_guarantees(job: Job) -> None:
    ledger = StateDir(job).ledger() if job.spec.state_dir else Ledger()
    if job.budget:
        console().print(printable(budget_record(job, ledger)["text"]))
        return
    for name, guarantee in guarantees_in_force(job, ledger).items():
        console().print(f"{printable(name)}: {guarantee}")
    if ledger.releases:
        console().print(printable(ledger.spent()["text"]))
    if len(job.queries) > 1:
        console().print(printable(total_over(job)["text"]))


def _a_sketch_has_several_windows(job: Job, rows: list[Row]) -> bool:
    sketches = [name for name, statistic in job.statistics.items() if statistic.nbytes]
    return any(len({row["window_start"] for row in rows if row["statistic"] == name}) > 1 for name in sketches)


def _first_of_each(rows: list[Row], most: int) -> list[Row]:
    """So that no statistic is crowded out. A short table is shown whole."""
    if len(rows) <= _MOST_ROWS:
        return rows
    by_statistic = itertools.groupby(rows, key=lambda row: row["statistic"])
    return [row for _, members in by_statistic for row in itertools.islice(members, max(most, 3))]
