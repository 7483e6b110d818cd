"""The one rule for whether a window is complete. Every engine asks it before a release.

A source says for which stretches of time it has no evidence that every event is there. A window that meets such a gap
is withheld, and is named with the reason. It is never recorded.

    files     `running/incremental/input_history.py`: the days that they cover, unless the operator vouches for them.
    a stream  `StreamSource.complete_until`: a window waits until that is past its end plus its lateness.
"""

import dataclasses
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import EARLIEST, LATEST, iso

NOT_OVER = "it is not over"
AFTER_UNTIL = "it ends after --until"
CUT_BY_START = "window.start cuts it short"
CUT_BY_END = "window.end cuts it short"
READ_TOO_LATE = "it began before the first record that could be read"
BEGINS_LATE = "the input does not go back to its first day"
ENDS_EARLY = "the input does not reach its end"
NEVER_SEEN = "no run has seen the input for some of its days"
GONE = "files that held some of it are gone"
CHANGED = "a file that holds some of it changed while it was read"
REWRITTEN = "its recorded steps may have lost events, whose IDs would count twice; --again releases all its steps anew"
DELETED = "the brokers deleted records before they were read"
RECREATED = "the topic was recreated"
TRUNCATED = "a partition has lost its last records, as after an unclean election"
EXPIRED = "the subscription keeps no message for so long"
RESUBSCRIBED = "the subscription was deleted"
ACKNOWLEDGED = "an earlier run acknowledged some of its messages, and no checkpoint has them"
SKIPPED = "many of its messages were skipped, or lack a field"
COMPACTED = "the topic is compacted, so records older than its min.compaction.lag.ms may be gone"
OPEN_TRANSACTION = "an open transaction hides the records behind it"
UNPAID = "the budget cannot pay for it"

_WITHHELD = "withheld|"


class Gap(NamedTuple):
    """A stretch of time for which the input may lack events. None is no limit."""

    start: int | None
    end: int | None
    reason: str

    def meets(self, start: int | None, end: int | None) -> bool:
        """A window with no start takes the input from wherever that begins, and likewise one with no end."""
        if self.start is None:
            return self.end is None or (start is not None and start < self.end)
        if self.end is None:
            return end is not None and end > self.start
        return (EARLIEST if start is None else start) < self.end and self.start < (LATEST if end is None else end)


class Unpaid(NamedTuple):
    """The windows of one statistic that its budget leaves out."""

    until: int = EARLIEST
    """Those that end by this time,"""
    ends: frozenset[int] = frozenset()
    """and those with these ends. A window with no end has `LATEST`."""
    corrected: frozenset[int] = frozenset()
    """The ends of those that are paid for all the same."""

    def holds(self, timeline: Timeline, step: int) -> bool:
        end = timeline.bounds(timeline.window_of(step))[1]
        if end is None:
            return LATEST in self.ends
        return (end <= self.until or end in self.ends) and end not in self.corrected


@dataclass(frozen=True)
class Coverage:
    """What is known of one query's input, and so which of its steps may be released."""

    timeline: Timeline
    gaps: tuple[Gap, ...] = ()
    complete_from: int | None = None
    """Where a stream's reading began. A window that began before it is withheld."""
    recorded: frozenset[int] = frozenset()
    """Steps that need no release."""
    sends_recorded: bool = False
    """Whether those go through all the same, to be given their recorded rows."""
    counts_late_events: bool = True
    """One query of a job does, so that the operator is told of each event once."""
    unpaid: Mapping[str, Unpaid] = field(default_factory=dict)
    """For each of its statistics, if the job has a budget and a record."""

    def with_gaps(self, found: Iterable[Gap]) -> "Coverage":
        return dataclasses.replace(self, gaps=(*self.gaps, *found))

    def began_too_early(self, step: int) -> bool:
        start = self.timeline.bounds(step)[0]
        if start is None or self.complete_from is None:
            return False
        return max(start, EARLIEST if self.timeline.start is None else self.timeline.start) < self.complete_from

    def why_incomplete(self, step: int) -> str | None:
        if self.began_too_early(step):
            return READ_TOO_LATE
        if self.unpaid and all(each.holds(self.timeline, step) for each in self.unpaid.values()):
            return UNPAID
        return next((gap.reason for gap in self.gaps if gap.meets(*self.timeline.bounds(step))), None)

    def is_at_the_edge(self, step: int) -> bool:
        """Whether it reaches outside the input or the job's range, so that no file that was seen can complete it."""
        edges = (gap for gap in self.gaps if gap.reason in (BEGINS_LATE, CUT_BY_START, CUT_BY_END))
        return any(gap.meets(*self.timeline.bounds(step)) for gap in edges)

    def due_steps(self, window: int, statistics: Collection[str], counts: Counter[str]) -> Iterator[int]:
        """Those that a batch job is to release. `counts` takes the ones that are withheld."""
        for step in self.timeline.steps_of(window):
            if step in self.recorded:
                yield from [step] if self.sends_recorded else ()
            elif reason := self.why_incomplete(step):
                name = self.later_steps_of + window_name(self.timeline.bounds(step)[0])
                counts.update(Withheld(statistic, name, reason).counter for statistic in statistics)
            else:
                yield step

    @property
    def later_steps_of(self) -> str:
        """Stands before the name of a withheld window, since a running total's earlier steps may be published."""
        return "the later steps of " if self.timeline.has_running_totals else ""


class Withheld(NamedTuple):
    statistic: str
    start: str
    reason: str

    @property
    def counter(self) -> str:
        """Its name among the operator's counts, which every runner brings back."""
        return f"{_WITHHELD}{self.start}|{self.reason}|{self.statistic}"


def withheld_in(counts: Mapping[str, int]) -> Iterator[Withheld]:
    for name in sorted(counts):
        if name.startswith(_WITHHELD):
            start, reason, statistic = name.removeprefix(_WITHHELD).split("|", 2)
            yield Withheld(statistic, start, reason)


def window_name(start: int | None) -> str:
    return "the whole input" if start is None else iso(start)
