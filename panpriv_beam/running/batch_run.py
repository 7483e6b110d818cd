"""All of a batch job but the counting, which is the engine's: what to read, what may be released, and the output."""

import contextlib
import dataclasses
import functools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.budget import guarantee_file
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.shard import Result, is_due
from panpriv_beam.partitioning.wholeness import Doubt, Verdict
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.publishing.publisher import RELEASED, Publisher
from panpriv_beam.publishing.record import standing
from panpriv_beam.running import enforcing, preparing, state_dir
from panpriv_beam.running.night import Night
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.seen_inputs import SeenInputs
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.sinks import estimates_file
from panpriv_beam.sinks.estimates_file import Record
from panpriv_beam.sinks.one_file import staging_folder, write_one_file
from panpriv_beam.sources.files.hive import hiding_ids
from panpriv_beam.sources.files.listing import fixed_part
from panpriv_beam.sources.files.pieces import Listing, PieceSize, find_pieces, input_files
from panpriv_beam.sources.frames import frame_as_file, frame_pieces
from panpriv_beam.sources.rows import Piece
from panpriv_beam.sources.survey import Survey, reported_windows

_OTHER_BOUNDS = (
    "{name} has no window.size, so it is released once, and comes again with the start and end that it had then. "
    "To release it with today's, run the job once with --again, which spends its budget again."
)


class BatchRun:
    def __init__(self, job: Job, state: StateDir | None, staged: str | None, data: Any = None) -> None:
        """`data` is a table in memory, which takes the input's place."""
        self.job, self._state, self._staged, self._data = job, state, staged, data
        entries = state.record.entries() if state else []
        self._recorded, self._doubts = Recorded(job, entries), list[Doubt]()
        sources = enumerate(job.spec.input)
        self._listings = {side: self._listing(each.path, bool(entries)) for side, each in sources if each.path}
        files = {side: listing.files for side, listing in self._listings.items()}
        if data is not None:
            files = {0: [frame_as_file()]}
        self._night = Night(job, state, self._recorded, files) if state and files else None

    @property
    def is_surveyed(self) -> bool:
        """Whether `verdicts` needs to know what each file held."""
        return self._night is not None or bool(self._state and self.job.budget)

    def pieces(self, piece_size: PieceSize | None) -> list[Sequence[Piece]]:
        """Of each input."""
        return [self._pieces_of(side, piece_size) for side in range(len(self.job.spec.input))]

    def verdicts(self, survey: Survey) -> list[Verdict]:
        """For each question, once the input has been read and found sound. From here on, state_dir is written to."""
        if self._state:
            self._state.save()
        if self._night:
            found = self._night.verdicts(survey)
        else:
            found = [Verdict((), self._recorded.complete(grid)) for _, grid in self.job.questions]
        verdicts = [each._replace(doubts=(*self._doubts, *each.doubts)) for each in found]
        if self._state and self.job.budget:
            due = [self._due(question, verdict, survey) for question, verdict in enumerate(verdicts)]
            enforcing.check_batch(self.job, self._state, self._recorded, due)
        return verdicts

    def _due(self, question: int, verdict: Verdict, survey: Survey) -> list[int]:
        grid = self.job.questions[question].grid
        windows = reported_windows(grid, survey.steps_with_rows(question))
        opened = {each for state in {grid.sharing_state(window) for window in windows} for each in state}
        return [window for window in opened if is_due(grid, verdict, window, Counter())]

    def publishers(self) -> list[Publisher]:
        usual = preparing.publishers(self.job, self._staged, self._state)
        return [dataclasses.replace(each, corrections=self._recorded.corrections) for each in usual]

    def rows(self, results: Iterable[Result]) -> list[Record]:
        """Takes all that this run has published. With a record, the output has every window of that."""
        grids = self.job.grids
        if not self._state:
            rows = [row for result in results for row in estimates_file.records(grids[result.statistic], [result])]
        else:
            rows = [
                row
                for (name, *bounds), by_key in standing(self._state.record.entries()).items()
                if name in grids
                for key, recorded in by_key.items()
                for row in estimates_file.records_of(name, key, bounds, recorded)
            ]
        return estimates_file.in_order(rows, grids)

    def ledger(self, results: Iterable[Result]) -> Ledger:
        if self._state:
            return self._state.ledger()
        grids, guarantees = self.job.grids, self.job.guarantees
        windows = {(result.statistic, result.window): None for result in results}
        return Ledger(Release.of(grids[name], name, window, 0, guarantees[name]) for name, window in windows)

    def ledger_of_counts(self, counts: Counter[str]) -> Ledger:
        """For the command, which gets only the counts back from a runner."""
        if self._state:
            return self._state.ledger()
        if self.job.budget:
            return Ledger()  # Counts do not say in which stretch a release lies.
        guarantees = self.job.guarantees.items()
        return Ledger(
            Release(name, None, None, at, each) for name, each in guarantees for at in range(counts[RELEASED + name])
        )

    def write_file(self, results: Sequence[Result]) -> None:
        output = self.job.spec.output
        assert output.path
        rows, guarantee = self.rows(results), guarantee_file(self.job, self.ledger(results))
        with storage.naming(output.path):
            write_one_file(output.path, rows, guarantee, self._staged, output.sketches)

    def warn(self, say: Callable[[str], None]) -> None:
        """Each warning is kept until it has been shown."""
        for name, grid in self.job.grids.items():
            if self._recorded.has_other_bounds(grid, name):
                say(_OTHER_BOUNDS.format(name=name))
        if self._night and self._state and (seen := SeenInputs.load(self._state.folder, self.job.seal)).warnings:
            for warning in seen.warnings:
                say(warning)
            dataclasses.replace(seen, warnings=[]).save()

    def _listing(self, pattern: str, has_published: bool) -> Listing:
        with hiding_ids(self.job.questions):
            listing = listing_for(self.job, pattern)
        if not (listing.files or listing.uncommitted or (has_published and storage.exists(fixed_part(pattern)))):
            raise PanprivError(f"input.path {pattern!r} matches no file. Paths are relative to the current folder.")
        return listing

    def _pieces_of(self, side: int, piece_size: PieceSize | None) -> Sequence[Piece]:
        source = self.job.spec.input[side]
        if self._data is not None:
            return frame_pieces(self._data, self.job.cleaner(source))
        if source.kafka:
            from panpriv_beam.sources.streams.bounded_kafka import kafka_pieces  # Its clients are slow to load.

            pieces, doubts = kafka_pieces(self.job.cleaner(source), is_vouched_for=self.job.until is not None)
            self._doubts += doubts
            return pieces
        if not source.path:
            return []
        listing = self._listings[side]
        files = self._night.to_read(side) if self._night else listing.files
        is_all = len(files) == len(listing.files)
        with hiding_ids(self.job.questions):
            return find_pieces(self.job.cleaner(source), listing._replace(files=files), piece_size, is_all)


@contextlib.contextmanager
def started(job: Job, data: Any = None, needs_output: bool = True) -> Iterator[BatchRun]:
    preparing.check_places(job, needs_input=data is None, needs_output=needs_output)
    with state_dir.opened(job) as state, _staging(job) as staged:
        yield BatchRun(job, state, staged, data)


@contextlib.contextmanager
def _staging(job: Job) -> Iterator[str | None]:
    """A batch job's sketches wait in a hidden folder until its estimates are written. With a record they need not."""
    output = job.spec.output
    if not (output.sketches and output.path) or job.spec.state_dir:
        yield None
        return
    with storage.naming(output.sketches):
        folder = staging_folder(output.sketches, output.path)
    try:
        yield folder
    finally:
        storage.remove(folder)


def listing_for(job: Job, pattern: str) -> Listing:
    """The files of one of its inputs, without those that a job writes."""
    return input_files(pattern, functools.partial(_is_own, job, _own_files(job)))


def _own_files(job: Job) -> dict[str, str]:
    """The real paths of the job file, its secrets and its output, by their last part, which is quick to look for."""
    paths = filter(None, (job.path, job.spec.output.path, *job.spec.secret_files))
    return {os.path.basename(name): os.path.realpath(path) for path in paths for name in (path, os.path.realpath(path))}


def _is_own(job: Job, own: dict[str, str], path: str) -> bool:
    if path.endswith((estimates_file.GUARANTEE_SUFFIX, ".sketch")):
        return True
    if job.spec.state_dir and storage.absolute(path).startswith(storage.join(storage.absolute(job.spec.state_dir), "")):
        return True
    if os.path.basename(path) not in own or (real := os.path.realpath(path)) not in own.values():
        return False
    is_output = job.spec.output.path and real == os.path.realpath(job.spec.output.path)
    if is_output and not storage.exists(path + estimates_file.GUARANTEE_SUFFIX):  # Then no job wrote it.
        raise PanprivError("output.path is one of the input files. Name another file.")
    return True
