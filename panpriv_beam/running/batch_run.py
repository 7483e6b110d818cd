"""All of a batch job but the counting, which is the engine's: what to read, what may be released, and the output."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from panpriv_beam import storage
from panpriv_beam.aggregation.result import Result
from panpriv_beam.compat import format_1
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.estimates_file import Row
from panpriv_beam.connectors.files.hive import hiding_ids
from panpriv_beam.connectors.source import BatchRead, Listing, Source, SplitSize
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.guarantee_file import guarantee_file
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.rows import Split
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.publishing.publisher import RELEASED, Publisher
from panpriv_beam.publishing.record import standing
from panpriv_beam.running import enforcing, preparing, state_dir
from panpriv_beam.running.incremental.manifest import Manifest, reported_steps
from panpriv_beam.running.incremental.run import IncrementalRun
from panpriv_beam.running.incremental.seen_inputs import SeenInputs
from panpriv_beam.running.reading import Findings
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.starting import late_text
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing.coverage import Coverage, Gap

_OTHER_BOUNDS = (
    "{name} has no window.size, so it is released once, and comes again with the start and end that it had then. "
    "To release it with today's, run the job once with --again, which spends its budget again."
)


class BatchRun:
    def __init__(self, job: Job, state: StateDir | None = None, staged: str | None = None) -> None:
        """`staged` is the folder in which its sketches wait."""
        self.written: list[Row] | None = None
        self._warnings: list[str] = []
        self.job = job = preparing.as_recorded(job, state, self._warnings.append)
        self._state = state
        self._staged = staged
        self._recorded = Recorded(job, state)
        self._gaps: list[Gap] = []
        self._listings = [listing_of(job, source, may_be_empty=not self._recorded.is_empty) for source in job.sources]
        files = {side: listing.files for side, listing in enumerate(self._listings) if listing}
        self._incremental = IncrementalRun(job, state, self._recorded, files) if state and files else None

    @property
    def needs_manifest(self) -> bool:
        """Whether `coverages` needs to know what each file held."""
        return self._incremental is not None or bool(self._state and self.job.budget)

    def splits(self, side: int, split_size: SplitSize | None) -> Sequence[Split]:
        source, listing = self.job.sources[side], self._listings[side]
        if listing and self._incremental:
            needed = self._incremental.to_read(side)
            listing = listing._replace(files=needed, is_all=len(needed) == len(listing.files))
        with hiding_ids(self.job.queries):
            splits, gaps = source.splits(
                BatchRead(self.job.cleaner(source), listing, split_size, self.job.until is not None)
            )
        self._gaps += gaps
        return splits

    def coverages(self, findings: Findings) -> list[Coverage]:
        """For each query, once the input has been read and found sound. From here on, state_dir is written to."""
        manifest = findings.manifest
        self._check_filters(findings.counts)
        if self._state:
            self._state.save()
        coverages = [
            dataclasses.replace(coverage.with_gaps(self._gaps), recorded=self._recorded.complete(plan))
            for _, plan, coverage in self.job.queries
        ]
        if self._incremental:
            coverages = self._incremental.with_what_files_show(coverages, manifest)
        if self._state and self.job.budget:
            due = self._due_steps(coverages, manifest, withheld=Counter())
            enforcing.check_due(self.job, self._state, self._recorded, due)
        return coverages

    def _check_filters(self, counts: Counter[str]) -> None:
        """Only for a query that has published nothing, since a later night may well lack a value."""
        new = [query for query in self.job.queries if query.selection.where and not self._recorded.complete(query.plan)]
        parsing = self.job.sources[0].parsing
        for matching in Cleaner(parsing, new).matchings if counts["rows"] + counts["messages"] else ():
            if matching.field not in parsing.optional_fields:
                matching.check_no_pattern_is_meant(counts)

    def _due_steps(self, coverages: Sequence[Coverage], manifest: Manifest, withheld: Counter[str]) -> list[list[int]]:
        """For each query, of the windows that the input meets. Those that are held back are counted in `withheld`."""
        due = []
        for query, (plan, coverage) in enumerate(zip(self.job.plans, coverages, strict=True)):
            steps = reported_steps(coverage.timeline, manifest.slices_with_rows(query))
            windows = set(map(coverage.timeline.window_of, steps))
            due.append([step for window in windows for step in coverage.due_steps(window, plan.given, withheld)])
        return due

    def publishers(self) -> list[Publisher]:
        usual = preparing.publishers(self.job, self._staged, self._state)
        return [dataclasses.replace(each, corrections=self._recorded.corrections) for each in usual]

    def rows(self, results: Iterable[Result]) -> list[Row]:
        """Takes all that this run has published. With a record, the output has all of that, dropped statistics too."""
        plans = self.job.plan_of
        if not self._state:
            by_statistic = itertools.groupby(results, lambda result: result.statistic)
            rows = [row for name, of_one in by_statistic for row in estimates_file.rows_of(plans[name], of_one)]
        else:
            rows = [
                row
                for (name, *bounds), by_key in standing(self._state.record.entries()).items()
                for key, recorded in by_key.items()
                for row in estimates_file.labelled_rows(name, key, bounds, recorded)
            ]
        return estimates_file.in_order(rows, plans)

    def ledger(self, results: Iterable[Result]) -> Ledger:
        if self._state:
            return self._state.ledger()
        plans, guarantees = self.job.plan_of, self.job.guarantees
        steps = {(result.statistic, result.step): None for result in results}
        return Ledger(Release.of(plans[name], name, step, 0, guarantees[name]) for name, step in steps)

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

    def guarantee_file(self, results: Iterable[Result]) -> bytes:
        return guarantee_file(self.job, self.ledger(results), self._state.meanings.definitions if self._state else {})

    def write_output(self, results: Sequence[Result]) -> None:
        """Takes all that this run has published."""
        if self.job.sink is None:
            return
        rows, guarantee = self.rows(results), self.guarantee_file(results)
        if self._staged and (sketches := self.job.spec.output.sketches):
            with storage.naming(sketches):
                for name in storage.files_under(self._staged):
                    storage.move(storage.join(self._staged, name), storage.join(sketches, name))
        self.job.sink.write_batch(rows, guarantee)
        self.written = rows

    def warn(self, say: Callable[[str], None]) -> None:
        """Each warning is kept until it has been shown."""
        for warning in self._warnings:
            say(warning)
        for name, plan in self.job.plan_of.items():
            if self._recorded.has_other_bounds(plan, name):
                say(_OTHER_BOUNDS.format(name=name))
            if starts := [start for start in self._late(name) if self._recorded.is_first_release(plan, name, start)]:
                say(late_text([name], starts))
        if self._incremental and self._state and (seen := SeenInputs.load(self._state.folder, self.job.seal)).warnings:
            for warning in seen.warnings:
                say(warning)
            dataclasses.replace(seen, warnings=[]).save()

    def _late(self, name: str) -> list[int]:
        """The starts of the windows that a stream found late events for."""
        return self._state.stream.late.get(name, []) if self._state and self._state.stream else []


@contextlib.contextmanager
def started(job: Job, needs_output: bool = True) -> Iterator[BatchRun]:
    preparing.check_places(job, needs_output)
    with state_dir.opened(job) as state, _staging(job) as staged:
        yield BatchRun(job, state, staged)


@contextlib.contextmanager
def _staging(job: Job) -> Iterator[str | None]:
    """A batch job's sketches wait in a hidden folder until its estimates are written. With a record they need not."""
    sketches, sink = job.spec.output.sketches, job.sink
    if not (sketches and sink and sink.is_replaced_whole) or job.spec.state_dir:
        yield None
        return
    name = ".staged-" + hashlib.sha256(storage.absolute(sink.path or "").encode()).hexdigest()[:16]
    with storage.naming(sketches):
        for folder in {path.partition("/")[0] for path in storage.files_under(sketches)}:
            if folder == name or format_1.is_staging_folder(folder):  # A killed run left it.
                storage.remove(storage.join(sketches, folder))
    try:
        yield storage.join(sketches, name)
    finally:
        storage.remove(storage.join(sketches, name))


def listing_of(job: Job, source: Source, may_be_empty: bool = False) -> Listing | None:
    """The files of one of its inputs, without those that a job writes."""
    paths = filter(None, (job.path, job.spec.output.path, *job.spec.secret_files))
    # By their last part, which is quick to look for.
    own = {os.path.basename(name): os.path.realpath(path) for path in paths for name in (path, os.path.realpath(path))}
    with hiding_ids(job.queries):
        return source.listing(functools.partial(_is_own, job, own), may_be_empty)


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
