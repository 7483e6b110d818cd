"""One run of a batch job over files, with a `state_dir`: what it must read, and what it may then release.

Only files that are new, have changed, or hold part of a window that is still to be released are read. The history is
saved before any window is recorded, so a run that is killed loses no warning and raises no false one.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from panpriv_beam import storage
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning import wholeness
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.wholeness import Doubt, Verdict, window_name
from panpriv_beam.running.continuity import broken_totals
from panpriv_beam.running.input_history import Changes, InputHistory, SeenFile
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.seen_inputs import SeenInputs
from panpriv_beam.running.state_dir import StateDir, digest
from panpriv_beam.sources.files.listing import File
from panpriv_beam.sources.survey import Extent, Survey, reported_windows, steps_of, windows_of

_MOST_EMPTY = 7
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


class Night:
    def __init__(self, job: Job, state: StateDir, recorded: Recorded, files: dict[int, list[File]]) -> None:
        """`files` has those of each input that is files, by its number."""
        self._job, self._recorded, self._salt = job, recorded, state.id
        self._seen = SeenInputs.load(state.folder, job.seal)
        self._complete = [recorded.complete(grid) for _, grid in job.questions]
        self._files = {side: {self._name(each): each for each in some} for side, some in files.items()}
        self._to_read = {side: self._needed(side) for side in files}

    def to_read(self, side: int) -> list[File]:
        return [file for name, file in self._files[side].items() if name in self._to_read[side]]

    def verdicts(self, survey: Survey) -> list[Verdict]:
        """For each question, once the files have been read."""
        seen, verdicts, warnings = SeenInputs(self._seen.path, self._job.seal, {}, []), [], list[_Warning]()
        moving = {side: self._changed_meanwhile(side) for side in self._files}
        for question, (_, grid) in enumerate(self._job.questions):
            doubts: list[Doubt] = []
            changes, steps = Changes(set(), set()), set[int]()
            for side in self._files:
                earlier = self._history(side, question)
                history = earlier.copy() if earlier else InputHistory()
                found = history.update(
                    self._files_now(side, question, survey), functools.partial(self._is_recorded, grid)
                )
                seen.histories[self._key(side, question)] = history
                doubts += self._doubts(question, history, moving[side])
                steps.update(history.gone, *(each.extent.checksums for each in history.files.values()))
                if grid.steps:
                    met, rewritten = windows_of(grid, steps), windows_of(grid, found.rewritten)
                    doubts += broken_totals(grid, self._recorded, history.intact, met, rewritten)
                if earlier:  # With nothing to compare them with, files cannot be told to be late.
                    changes = Changes(changes.altered | found.altered, changes.lost | found.lost)
            verdicts.append(Verdict(tuple(doubts), self._complete[question]))
            warnings += self._warnings(grid, verdicts[-1], changes, steps)
        seen.histories = self._seen.histories | seen.histories
        seen.warnings = list(dict.fromkeys([*self._seen.warnings, *_in_words(warnings)]))
        seen.save()
        return verdicts

    def _name(self, file: File) -> str:
        return digest([self._salt, storage.absolute(file.path)])

    def _stamp(self, file: File) -> str:
        return digest([self._salt, *file.status, file.partition])[:8]

    def _key(self, side: int, question: int) -> str:
        selection, grid = self._job.questions[question]
        reading = self._job.spec.input[side].model_dump(exclude={"path", "on_bad_row"}, exclude_defaults=True)
        times = [[column.name for column in selection.main_time], selection.timezone, steps_of(grid)]
        return digest([side, selection.identity, grid.keys, reading, times])

    def _history(self, side: int, question: int) -> InputHistory | None:
        return self._seen.histories.get(self._key(side, question))

    def _needed(self, side: int) -> set[str]:
        needed, stamps = set(), {name: self._stamp(file) for name, file in self._files[side].items()}
        for question in range(len(self._job.questions)):
            known = (self._history(side, question) or InputHistory()).files
            is_wanted = functools.cache(functools.partial(self._is_wanted, question))
            for name, stamp in stamps.items():
                if name not in known or known[name].stamp != stamp or any(map(is_wanted, known[name].extent.checksums)):
                    needed.add(name)
        return needed

    def _is_wanted(self, question: int, step: int) -> bool:
        """Whether a step is in a window that could be released now."""
        grid, complete = self._job.questions[question].grid, self._complete[question]
        return any(window not in complete and not grid.why_not_whole(window) for window in windows_of(grid, [step]))

    def _is_recorded(self, grid: Grid, step: int) -> bool:
        return any(self._recorded.has(grid, window) for window in windows_of(grid, [step]))

    def _files_now(self, side: int, question: int, survey: Survey) -> dict[str, SeenFile]:
        known = (self._history(side, question) or InputHistory()).files
        return {
            name: SeenFile(self._stamp(file), survey.extents.get((side, file.path, question), Extent()))
            if name in self._to_read[side]
            else known[name]
            for name, file in self._files[side].items()
        }

    def _changed_meanwhile(self, side: int) -> list[str]:
        if self._job.until is not None:
            return []
        stored = (file for file in self.to_read(side) if not file.is_in_memory)
        return [self._name(file) for file in stored if storage.status_of(file.path) != file.status]

    def _doubts(self, question: int, history: InputHistory, moving: list[str]) -> Iterator[Doubt]:
        selection, grid = self._job.questions[question]
        if not selection.time:
            if history.gone or moving:
                yield Doubt(None, None, wholeness.GONE if history.gone else wholeness.CHANGED)
            return
        steps = steps_of(grid)
        for step in {step for name in moving for step in history.files[name].extent.checksums}:
            yield Doubt(*steps.bounds(step), wholeness.CHANGED)
        for doubt in history.doubts(steps, is_vouched_for=self._job.until is not None):
            if doubt.reason != wholeness.GONE or self._has_open_windows(question, doubt):
                yield doubt

    def _has_open_windows(self, question: int, doubt: Doubt) -> bool:
        """Old files go all the time. Leaving out what they no longer matter to keeps the list short."""
        windows = self._job.questions[question].grid.windows
        met = windows.between(doubt.start or 0, doubt.end or 0) if windows else [0]
        return not self._complete[question].issuperset(met)

    def _warnings(self, grid: Grid, verdict: Verdict, changes: Changes, steps: set[int]) -> Iterator[_Warning]:
        altered = defaultdict(list)
        for window in windows_of(grid, changes.altered):
            if names := self._recorded.standing(grid, window):
                altered[tuple(names)].append(window)
        for listed, windows in altered.items():
            yield _Warning(_ALTERED, listed, _named(grid, windows))
        if lost := [window for window in windows_of(grid, changes.lost) if window not in verdict.recorded]:
            yield _Warning(_LOST, grid.given, _named(grid, lost))
        if grid.windows:
            reported = reported_windows(grid, steps)
            new = [each for each in sorted(reported - verdict.recorded) if not grid.why_not_whole(each, verdict.doubts)]
            spans = (steps_of(grid).between(*grid.windows.bounds(window)) for window in new)
            empty = sorted({step for span in spans for step in span if step not in steps})
            if empty and (self._job.until is None or grid.listed_windows):
                named = ", ".join(window_name(steps_of(grid).bounds(step)[0]) for step in empty[-_MOST_EMPTY:])
                named += f" and {len(empty) - _MOST_EMPTY:,} earlier ones" * (len(empty) > _MOST_EMPTY)
                yield _Warning(_EMPTY, grid.given, named)


def _in_words(warnings: list[_Warning]) -> list[str]:
    """What holds for several statistics is said once."""
    names: dict[tuple[str, str], list[str]] = defaultdict(list)
    for each in warnings:
        names[each.wording, each.times] += each.statistics
    return [wording.format(names=", ".join(some), times=times) for (wording, times), some in names.items()]


def _named(grid: Grid, windows: list[int]) -> str:
    return ", ".join(dict.fromkeys(window_name(grid.bounds(window)[0]) for window in windows))
