"""One run of a batch job over files, with a `state_dir`: what it must read, and what it may then release.

Only files that are new, have changed, or hold part of a window that is still to be released are read. The history is
saved before any window is recorded, so a run that is killed loses no warning and raises no false one.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from panpriv_beam import storage
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.connectors.source import File
from panpriv_beam.events.events import Amounts
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.running.incremental.continuity import Intact, broken_totals, carried_over
from panpriv_beam.running.incremental.input_history import Changes, InputHistory, SeenFile
from panpriv_beam.running.incremental.manifest import Extent, Manifest, reported_steps, slices_of, steps_in
from panpriv_beam.running.incremental.seen_inputs import SeenInputs
from panpriv_beam.running.meanings import digest
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing.coverage import CHANGED, GONE, Coverage, Gap, window_name
from panpriv_beam.windowing.timeline import Timeline

_MOST_EMPTY = 7
_READING = Parsing.model_fields.keys() - {"on_bad_row", "avro"}
"""The settings that give a file's rows their meaning."""
_ALTERED = (
    "Files have come or changed since these windows of {names} were recorded, so their published numbers are off: "
    "{times}. To correct one, run the job once with --again and a time in it, which spends its budget again."
)
_LOST = (
    "Files that held part of these windows of {names} are gone, or were replaced, before they could be released: "
    "{times}. Bring them back, or if they were meant to go, remove inputs.json from state_dir."
)
_EMPTY = (
    "New windows of {names} take in days, or shorter stretches, for which the input has no row at all: {times}. "
    "If a file is missing, add it and use --again."
)


class _Warning(NamedTuple):
    wording: str
    statistics: Iterable[str]
    times: str


class IncrementalRun:
    def __init__(self, job: Job, state: StateDir, recorded: Recorded, files: dict[int, list[File]]) -> None:
        """`files` has those of each input that is files, by its number."""
        self._job = job
        self._recorded = recorded
        self._salt = state.id
        self._seen = SeenInputs.load(state.folder, job.seal)
        self._complete = [recorded.complete(plan) for plan in job.plans]
        self._files = {side: {self._name(each): each for each in some} for side, some in files.items()}
        self._to_read = {side: self._needed(side) for side in files}

    def to_read(self, side: int) -> list[File]:
        return [file for name, file in self._files[side].items() if name in self._to_read[side]]

    def with_what_files_show(self, coverages: list[Coverage], manifest: Manifest) -> list[Coverage]:
        """Adds the gaps in each query's files, once they have been read."""
        moving = {side: self._changed_meanwhile(side) for side in self._files}
        histories, result, warnings = dict(self._seen.histories), [], list[_Warning]()
        watched: dict[str, Intact] = defaultdict(dict)  # Queries can share a history.
        for query, (plan, coverage) in enumerate(zip(self._job.plans, coverages, strict=True)):
            changes, slices = Changes(set(), set()), set[int]()
            for side in self._files:
                earlier = self._history(side, query)
                history = histories[key := self._key(side, query)] = earlier.copy() if earlier else InputHistory()
                history.intact = watched[key]
                found = history.update(
                    self._files_now(side, query, manifest), functools.partial(self._is_recorded, plan)
                )
                coverage = coverage.with_gaps(self._gaps(query, history, moving[side]))
                slices.update(history.gone, *(file.extent.checksums for file in history.files.values()))
                if plan.timeline.has_running_totals:
                    met, rewritten = steps_in(plan.timeline, slices), steps_in(plan.timeline, found.rewritten)
                    history.intact |= carried_over(plan, earlier.intact if earlier else {})
                    coverage = coverage.with_gaps(broken_totals(plan, self._recorded, history.intact, met, rewritten))
                if earlier:  # With nothing to compare them with, files cannot be told to be late.
                    changes = Changes(changes.altered | found.altered, changes.lost | found.lost)
            result.append(coverage)
            warnings += self._warnings(plan, coverage, changes, slices)
        unshown = list(dict.fromkeys([*self._seen.warnings, *_in_words(warnings)]))
        dataclasses.replace(self._seen, histories=histories, warnings=unshown).save()
        return result

    def _name(self, file: File) -> str:
        return digest([self._salt, storage.absolute(file.path)])

    def _stamp(self, file: File) -> str:
        return digest([self._salt, *file.status, file.partition])[:8]

    def _key(self, side: int, query: int) -> str:
        selection, plan, _ = self._job.queries[query]
        reading = self._job.sources[side].parsing.model_dump(include=_READING, exclude_defaults=True)
        times = [[column.name for column in selection.main_time], selection.timezone, slices_of(plan.timeline)]
        has_decimals = ["decimals"] if plan.amounts is Amounts.DECIMAL else []
        return digest([side, selection.identity, plan.keys, reading, times, *has_decimals])

    def _history(self, side: int, query: int) -> InputHistory | None:
        return self._seen.histories.get(self._key(side, query))

    def _needed(self, side: int) -> set[str]:
        needed, stamps = set(), {name: self._stamp(file) for name, file in self._files[side].items()}
        for query in range(len(self._job.queries)):
            known = (self._history(side, query) or InputHistory()).files
            is_wanted = functools.cache(functools.partial(self._is_wanted, query))
            for name, stamp in stamps.items():
                if name not in known or known[name].stamp != stamp or any(map(is_wanted, known[name].extent.checksums)):
                    needed.add(name)
        return needed

    def _is_wanted(self, query: int, time_slice: int) -> bool:
        """Whether a slice is in a window that could be released now."""
        _, plan, coverage = self._job.queries[query]
        complete = self._complete[query]
        return any(
            window not in complete and not coverage.why_incomplete(window)
            for window in steps_in(plan.timeline, [time_slice])
        )

    def _is_recorded(self, plan: Plan, time_slice: int) -> bool:
        return any(self._recorded.has(plan, window) for window in steps_in(plan.timeline, [time_slice]))

    def _files_now(self, side: int, query: int, manifest: Manifest) -> dict[str, SeenFile]:
        """Queries that share a history may skip different rows, so all take the checksums of the first."""
        known = (self._history(side, query) or InputHistory()).files
        first = next(each for each in range(query + 1) if self._key(side, each) == self._key(side, query))
        return {
            name: SeenFile(self._stamp(file), manifest.extents.get((side, file.path, first), Extent()))
            if name in self._to_read[side]
            else known[name]
            for name, file in self._files[side].items()
        }

    def _changed_meanwhile(self, side: int) -> list[str]:
        if self._job.until is not None:
            return []
        stored = (file for file in self.to_read(side) if not file.is_in_memory)
        return [self._name(file) for file in stored if storage.status_of(file.path) != file.status]

    def _gaps(self, query: int, history: InputHistory, moving: list[str]) -> Iterator[Gap]:
        selection, plan, _ = self._job.queries[query]
        if not selection.time and plan.timeline == Timeline():
            if history.gone or moving:
                yield Gap(None, None, GONE if history.gone else CHANGED)
            return
        slices = slices_of(plan.timeline)
        for time_slice in {time_slice for name in moving for time_slice in history.files[name].extent.checksums}:
            yield Gap(*slices.bounds(time_slice), CHANGED)
        is_vouched_for = self._job.until is not None
        for gap in history.gaps(slices, is_vouched_for, is_vouched_for and plan.timeline.start is not None):
            if gap.reason != GONE or self._has_open_windows(query, gap):
                yield gap

    def _has_open_windows(self, query: int, gap: Gap) -> bool:
        """Old files go all the time. Leaving out what they no longer matter to keeps the list short."""
        windows = self._job.queries[query].plan.timeline.windows
        met = windows.between(gap.start or 0, gap.end or 0) if windows else [0]
        return not self._complete[query].issuperset(met)

    def _warnings(self, plan: Plan, coverage: Coverage, changes: Changes, slices: set[int]) -> Iterator[_Warning]:
        altered = defaultdict(list)
        for window in steps_in(plan.timeline, changes.altered):
            if names := self._recorded.standing(plan, window):
                altered[tuple(names)].append(window)
        for listed, windows in altered.items():
            yield _Warning(_ALTERED, listed, _named(plan, windows))
        unreleased = [window for window in steps_in(plan.timeline, changes.lost) if window not in coverage.recorded]
        if lost := [window for window in unreleased if not coverage.is_at_the_edge(window)]:
            yield _Warning(_LOST, plan.given, _named(plan, lost))
        if plan.timeline.windows:
            reported = reported_steps(plan.timeline, slices)
            new = [each for each in sorted(reported - coverage.recorded) if not coverage.why_incomplete(each)]
            spans = (slices_of(plan.timeline).between(*plan.timeline.windows.bounds(window)) for window in new)
            empty = sorted({time_slice for span in spans for time_slice in span if time_slice not in slices})
            if empty and (self._job.until is None or plan.timeline.listed_steps):
                named = ", ".join(
                    window_name(slices_of(plan.timeline).bounds(time_slice)[0]) for time_slice in empty[-_MOST_EMPTY:]
                )
                named += f" and {len(empty) - _MOST_EMPTY:,} earlier ones" * (len(empty) > _MOST_EMPTY)
                yield _Warning(_EMPTY, plan.given, named)


def _in_words(warnings: list[_Warning]) -> list[str]:
    """What holds for several statistics is said once."""
    names: dict[tuple[str, str], list[str]] = defaultdict(list)
    for each in warnings:
        names[each.wording, each.times] += each.statistics
    return [wording.format(names=", ".join(some), times=times) for (wording, times), some in names.items()]


def _named(plan: Plan, windows: list[int]) -> str:
    return ", ".join(dict.fromkeys(window_name(plan.timeline.bounds(window)[0]) for window in windows))
