"""A job's `state_dir`: who may use it, the settings that it belongs to, and its checkpoints.

job.json       what each statistic counts, since when it is scheduled, and how the stream was started
published/     the record, and with it the ledger
inputs.json    what a batch job has seen of its files
checkpoints/   Flink's, in one folder for each run; or the one file of a local stream
"""

import contextlib
import dataclasses
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypedDict

from panpriv_beam import storage
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.jobs.scheduling import series_of
from panpriv_beam.publishing.budget_note import BudgetNote, leave_note
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.merges import keep_notes, merge_releases
from panpriv_beam.publishing.record import Record
from panpriv_beam.running.meanings import Meanings, digest
from panpriv_beam.running.published import check_record_is_whole

_CHECKPOINT = re.compile(r"(?P<run>[0-9a-f]+)/chk-(?P<number>\d+)/_metadata")


class Acknowledged(TypedDict):
    """As of the last time that messages were acknowledged."""

    closed: int | None
    """The last step."""
    open: list[int]


@dataclass
class StreamNotes:
    """What a later run must know of the one that began the stream's state. These names are those in job.json."""

    settings: str
    job_name: str
    waits_for_checkpoint: bool
    whole_from: dict[str, int | None] = field(default_factory=dict)
    """By statistic: its `Coverage.complete_from`."""
    partitions: list[int] | None = None
    """How many each input had."""
    topic_ids: dict[str, str] = field(default_factory=dict)
    sent: dict[str, int] = field(default_factory=dict)
    """By statistic: every recorded window that ends by this time has reached the output."""
    late: dict[str, list[int]] = field(default_factory=dict)
    """By statistic: the starts of the windows that events came too late for."""
    acknowledged: dict[str, Acknowledged] = field(default_factory=dict)
    """By statistic, if the input cannot be read again."""
    lease: int = 0
    """The longest `StreamSource.lease`."""


class StateDir:
    def __init__(self, job: Job) -> None:
        assert job.spec.state_dir
        self._job = job
        self.folder = storage.absolute(job.spec.state_dir)
        self._path = storage.join(self.folder, "job.json")
        self.checkpoints = storage.join(self.folder, "checkpoints")
        try:
            with storage.naming(self.folder):
                notes: dict[str, Any] = (
                    json.loads(storage.read(self._path)) if storage.exists(self._path) else {"id": uuid.uuid4().hex}
                )
            self.id = str(notes["id"])
            self.meanings = Meanings(dict(notes.get("statistics", {})), dict(notes.get("definitions", {})))
            self.scheduled = dict(notes["scheduled"]) if job.budget and notes.get("scheduled") is not None else None
            self._sketch_folders = list(notes.get("sketch_folders", []))
            self.stream = StreamNotes(**notes["stream"]) if notes.get("stream") else None
        except PanprivError:
            raise
        except (ValueError, LookupError, TypeError):
            raise PanprivError(
                f"{self._path}: It is damaged, or is not a job's. Restore it, or name another state_dir."
            ) from None
        self.record = Record(self.folder, job.guarantees)
        if job.spec.output.sketches and storage.absolute(job.spec.output.sketches) not in self._sketch_folders:
            self._sketch_folders.append(storage.absolute(job.spec.output.sketches))

    def ledger(self) -> Ledger:
        noted = merge_releases([self.folder, *self._sketch_folders])
        return Ledger((entry.release for entry in self.record.entries()), noted, self.scheduled)

    def save(self) -> None:
        job = self._job
        notes = {
            "format": 1,
            "id": self.id,
            "statistics": self.meanings.digests,
            "definitions": self.meanings.definitions,
            "scheduled": self.scheduled,
            "stream": self.stream and dataclasses.asdict(self.stream),
            "sketch_folders": self._sketch_folders,
        }
        with storage.naming(self.folder):
            storage.write_whole({self._path: json.dumps(notes, indent=1).encode()})
            keep_notes(self._sketch_folders, self.folder)
        if sketches := job.spec.output.sketches:
            note = BudgetNote(self.folder, job.budget, series_of(job), self.scheduled) if job.budget else None
            with storage.naming(sketches):
                leave_note(note, storage.absolute(sketches), self.id)

    def note(self, notes: StreamNotes) -> None:
        """Saves them if they are new. After a failure they are still new."""
        earlier, self.stream = self.stream, notes
        try:
            if notes != earlier:
                self.save()
        except PanprivError:
            self.stream = earlier
            raise

    def latest_checkpoint(self) -> str | None:
        """Numbers go on rising across resumes. A job that went back to a savepoint removes the higher ones."""
        found = self._checkpoints()
        return storage.join(self.checkpoints, found[-1][0].removesuffix("/_metadata")) if found else None

    def remove_checkpoints(self, but_for_latest: bool) -> None:
        found = self._checkpoints()
        kept = found[-1]["run"] if found and but_for_latest else None
        self.remove_runs({each["run"] for each in found if each["run"] != kept})

    def runs(self) -> set[str]:
        """Those that have a checkpoint here."""
        return {each["run"] for each in self._checkpoints()}

    def remove_runs(self, runs: set[str]) -> None:
        """Each checkpoint that is kept is one more intrusion."""
        for run in runs:
            storage.remove(storage.join(self.checkpoints, run))

    def _checkpoints(self) -> list[re.Match[str]]:
        with storage.naming(self.checkpoints):
            found = filter(None, map(_CHECKPOINT.fullmatch, storage.files_under(self.checkpoints)))
        return sorted(found, key=lambda each: int(each["number"]))


def stream_name(job: Job) -> str:
    """The same for every copy of a stream, whatever its state_dir, and fit for Flink and Dataflow."""
    return "panpriv-" + digest(
        [[source.place for source in job.sources], *job.spec.output.identity, sorted(job.plan_of)]
    )


def settings_of_state(job: Job) -> str:
    """A digest of all that a checkpoint's state depends on."""
    return digest(
        [
            [
                plan.signature,
                sharding_of(plan).shards,
                plan.one_key_per_id,
                [[name, each.settings] for name, each in plan.given.items()],
                *([plan.keys_per_id] if plan.keys_per_id > 1 else []),
            ]
            for plan in job.plans
        ]
    )


@contextlib.contextmanager
def opened(job: Job, locks: contextlib.ExitStack | None = None) -> Iterator[StateDir | None]:
    """While it is open, a second copy of the job on this machine is refused. Closing `locks` ends that sooner."""
    folder = job.spec.state_dir and storage.absolute(job.spec.state_dir)
    with locks or contextlib.ExitStack() as stack:
        names = [stream_name(job)] if job.is_stream and job.sink else []
        if folder and storage.is_remote(folder):
            names.append(folder)
        elif folder:
            with storage.naming(folder):
                os.makedirs(folder, exist_ok=True)
            _lock(stack, storage.join(folder, ".lock"))
        for name in names:
            _lock(stack, os.path.join(tempfile.gettempdir(), f"panpriv-{digest([os.path.expanduser('~'), name])}.lock"))
        state = StateDir(job) if folder else None
        if state:
            state.meanings.take(job, state.record)
            check_record_is_whole(job, state.record)
        yield state


def _lock(stack: contextlib.ExitStack, path: str) -> None:
    import filelock  # It loads asyncio, which a job with nothing to lock need not wait for.

    try:
        stack.enter_context(filelock.FileLock(path, timeout=0))
    except filelock.Timeout:
        raise PanprivError(
            "This job is already running, and a second copy would publish its windows twice. Stop that one first."
        ) from None
