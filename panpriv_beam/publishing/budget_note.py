"""A job's budget, noted beside the sketches that it saves, so that `panpriv merge` can keep to it."""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.publishing.merges import FOLDER, merge_releases
from panpriv_beam.publishing.record import Record
from panpriv_beam.publishing.schedule import Schedule, Series
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import Windows, now

_ENDING = ".budget"


class BudgetNote(NamedTuple):
    state_dir: str
    budget: Budget
    series: list[Series]
    scheduled: dict[str, int | None] | None

    def encoded(self) -> bytes:
        series = [
            [name, dataclasses.asdict(each), dataclasses.asdict(timeline)] for name, each, timeline in self.series
        ]
        content = self._asdict() | {"format": 1, "budget": dataclasses.asdict(self.budget), "series": series}
        return json.dumps(content).encode()

    def ledger(self, folder: str) -> Ledger:
        """Whoever may read the sketches may not be allowed into state_dir. Then a full schedule stands for it."""
        try:
            releases = [entry.release for entry in Record(self.state_dir).entries()]
            return Ledger(releases, merge_releases([self.state_dir, folder]), self.scheduled)
        except PanprivError:
            return Ledger((), merge_releases([folder]))


def leave_note(note: BudgetNote | None, folder: str, job_id: str) -> None:
    """With none, it takes back the job's earlier one."""
    path = storage.join(folder, FOLDER, job_id + _ENDING)
    if note:
        storage.write_whole({path: note.encoded()})
    else:
        storage.remove(path)


def check_merge_fits(merge: Release, folders: Iterable[str]) -> None:
    for folder in folders:
        for note in _notes_in(folder):
            budget, extra = note.budget, spending.uses_of([merge])
            schedule = Schedule(budget, note.ledger(folder), note.series, now())
            if budget.counts(merge) and not schedule.fits(extra):
                raise PanprivError(
                    f"The job that saved these sketches has a budget of {budget}, which cannot pay for this release "
                    f"beside its scheduled windows. A merge comes out of budget.reserved, now {budget.reserved:g}. "
                    f"{budget.remedy_for(schedule.cost_with(extra))} Run the job once after any change."
                )


def _notes_in(folder: str) -> Iterator[BudgetNote]:
    notes = storage.join(folder, FOLDER)
    with storage.naming(notes):
        paths = [storage.join(notes, name) for name in storage.files_under(notes) if name.endswith(_ENDING)]
    for path in paths:
        with storage.naming(path):
            try:
                content = json.loads(storage.read(path))
                series = [
                    Series(name, Guarantee.from_json(guarantee), _timeline(**timeline))
                    for name, guarantee, timeline in content["series"]
                ]
                note = BudgetNote(content["state_dir"], Budget(**content["budget"]), series, content["scheduled"])
            except (ValueError, LookupError, TypeError):
                raise PanprivError("This note of a job's budget is damaged. Run that job, to write it anew.") from None
        yield note


def _timeline(windows: dict[str, Any] | None, **edges: Any) -> Timeline:
    return Timeline(Windows(**windows) if windows else None, **edges)
