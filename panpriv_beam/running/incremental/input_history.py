"""What earlier runs saw of one input's files, for one query, and what a new look at them changes.

It holds digests of the files' names, and each file's slices of time with their checksums (`manifest.py`). So it holds
no ID, count or event's time.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from panpriv_beam.compat import format_3
from panpriv_beam.running.incremental.manifest import CHECKSUMS, Extent, Reach, widest
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap
from panpriv_beam.windowing.windows import DAY, Windows


class SeenFile(NamedTuple):
    stamp: str
    """A digest of its size and of when it was written."""
    extent: Extent


class Changes(NamedTuple):
    altered: set[int]
    """Slices that have other events than before."""
    lost: set[int]
    """Slices that a file no longer holds, unless others have taken over just what it had."""
    rewritten: frozenset[int] = frozenset()
    """Of the altered slices, those that may have lost events and not only gained some."""


@dataclass
class InputHistory:
    files: dict[str, SeenFile] = field(default_factory=dict)
    """By a digest of the name."""
    gone: dict[int, dict[str, int]] = field(default_factory=dict)
    """For each slice, the checksum of each file that no longer holds it."""
    spans: list[tuple[int, int]] = field(default_factory=list)
    """The first and last slice that the input has had at one time, for each stretch that touches no other."""
    intact: dict[str, dict[int, int]] = field(default_factory=dict)
    """For each running total that the last run watched, and each of its open windows that has lost no event: the
    revision from which that is so."""

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "InputHistory":
        files = {
            name: SeenFile(stamp, Extent({at: each % CHECKSUMS for at, each in checksums}, reach and Reach(*reach)))
            for name, (stamp, checksums, reach) in saved["files"].items()
        }
        gone = {at: {name: each % CHECKSUMS for name, each in checksums.items()} for at, checksums in saved["gone"]}
        intact = {name: dict(each) for name, each in format_3.intact_by_statistic(saved.get("intact", [])).items()}
        return cls(files, gone, [(first, last) for first, last in saved["spans"]], intact)

    def copy(self) -> "InputHistory":
        return InputHistory(
            self.files,
            {time_slice: dict(each) for time_slice, each in self.gone.items()},
            self.spans,
        )

    def as_json(self) -> dict[str, Any]:
        """Every checksum is written with as many digits, so that the length does not depend on whose events it has."""

        def of_one_length(checksums: dict[Any, int]) -> dict[Any, int]:
            return {name: checksum + CHECKSUMS for name, checksum in checksums.items()}

        files = {
            name: (stamp, list(of_one_length(each.checksums).items()), each.reach)
            for name, (stamp, each) in self.files.items()
        }
        return {
            "files": files,
            "gone": [(time_slice, of_one_length(each)) for time_slice, each in self.gone.items()],
            "spans": self.spans,
            "intact": {name: list(each.items()) for name, each in self.intact.items()},
        }

    def update(self, files: dict[str, SeenFile], is_recorded: Callable[[int], bool]) -> Changes:
        """Takes all the files that there are now.

        A file that goes as another comes may have been replaced by it. In a recorded slice, it has more likely expired.
        """
        removed = _by_time_slice({name: each for name, each in self.files.items() if files.get(name) != each})
        added = _by_time_slice({name: each for name, each in files.items() if self.files.get(name) != each})
        changes = Changes(set(), removed.keys() - added.keys())
        for time_slice in changes.lost:
            self.gone[time_slice] = self.gone.get(time_slice, {}) | removed[time_slice]
        for time_slice, checksums in added.items():
            before = removed.get(time_slice, {}) | self._take_back(time_slice, checksums)
            if _total(checksums) != _total(before):
                changes.altered.add(time_slice)
                if Counter(filter(None, before.values())) - Counter(checksums.values()):
                    changes = changes._replace(rewritten=changes.rewritten | {time_slice})
                vanished = {name: each for name, each in removed.get(time_slice, {}).items() if name not in checksums}
                if vanished and is_recorded(time_slice):
                    self.gone[time_slice] = self.gone.get(time_slice, {}) | vanished
                elif vanished:
                    changes.lost.add(time_slice)
        self.files = files
        if reach := self._reach():
            self.spans = _joined([*self.spans, reach[:2]])
        return changes

    def gaps(self, slices: Windows, vouches_for_end: bool, vouches_for_start: bool) -> Iterator[Gap]:
        """The operator's word stands for the input's reach, but does not bring back what is known to be gone."""
        for first, last in _joined((time_slice, time_slice) for time_slice in self.gone):
            yield Gap(slices.bounds(first)[0], slices.bounds(last)[1], coverage.GONE)
        reach = self._reach()
        if not vouches_for_end and reach is None:
            yield Gap(None, None, coverage.ENDS_EARLY)
        elif not vouches_for_end and reach:
            # Files may be cut at midnight in UTC, and then have only a part of a local day.
            yield Gap(min(slices.bounds(reach.last)[1], (reach.last_day + 1) * DAY), None, coverage.ENDS_EARLY)
        if not vouches_for_start and self.spans:
            yield from self._gaps_before(slices, reach)
        for before, span in itertools.pairwise(() if vouches_for_end else self.spans):
            if (end := slices.bounds(before[1])[1]) < (day := _start_of_day(slices, span[0])):
                yield Gap(end, day, coverage.NEVER_SEEN)

    def _gaps_before(self, slices: Windows, reach: Reach | None) -> Iterator[Gap]:
        first = self.spans[0][0]
        if reach and reach.first == first and reach.first_day * DAY - slices.bounds(first)[0] > DAY // 2:
            yield Gap(None, reach.first_day * DAY, coverage.BEGINS_LATE)
        yield Gap(None, _start_of_day(slices, first), coverage.BEGINS_LATE)

    def _reach(self) -> Reach | None:
        return widest(each.extent.reach for each in self.files.values())

    def _take_back(self, time_slice: int, checksums: dict[str, int]) -> dict[str, int]:
        """The files that were gone and have come back, under their names or with their events."""
        gone = self.gone.pop(time_slice, {})
        if _total(gone) == _total(checksums):
            return gone
        back = {name: each for name, each in gone.items() if name in checksums or each in checksums.values()}
        if len(back) < len(gone):
            self.gone[time_slice] = {name: each for name, each in gone.items() if name not in back}
        return back


def _start_of_day(slices: Windows, time_slice: int) -> int:
    days, begins = slices if slices.calendar else Windows(DAY, DAY), slices.bounds(time_slice)[0]
    return days.bounds(days.between(begins, begins + 1)[0])[0]


def _total(checksums: dict[str, int]) -> int:
    return sum(checksums.values()) % CHECKSUMS


def _by_time_slice(files: dict[str, SeenFile]) -> dict[int, dict[str, int]]:
    checksums: dict[int, dict[str, int]] = defaultdict(dict)
    for name, file in files.items():
        for time_slice, checksum in file.extent.checksums.items():
            checksums[time_slice][name] = checksum
    return checksums


def _joined(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    result: list[tuple[int, int]] = []
    for first, last in sorted(spans):
        if result and first <= result[-1][1] + 1:
            first, last = result[-1][0], max(last, result.pop()[1])
        result.append((first, last))
    return result
