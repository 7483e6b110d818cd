"""What went into a sketch, so that no noise and no event is merged in twice.

Why this is private: a mark is random, and a span is a public window. Neither depends on the data.
"""

import heapq
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from panpriv_beam import limits


class Span(NamedTuple):
    """A window of one stream of events, in microseconds."""

    stream: str
    """A digest of the input, the statistic's name and the key."""
    start: int
    end: int


def new_mark() -> int:
    """Even, which tells it from a derived one."""
    return int.from_bytes(os.urandom(8)) & ~1


@dataclass(frozen=True)
class Lineage:
    marks: frozenset[int]
    """One for each sketch that was born and merged in. Past the limit, the smallest stand for all."""
    spans: tuple[Span, ...] = ()
    run: str | None = None
    """Which run of a pipeline released it, so that a retry within that run can tell."""

    @classmethod
    def newborn(cls) -> "Lineage":
        return cls(frozenset([new_mark()]))

    def before_update(self) -> "Lineage":
        """An odd mark is a digest of earlier cells (`compat/format_1.py`). Beside later ones it would be a second
        copy, so it goes."""
        if not any(mark & 1 for mark in self.marks):
            return self
        return Lineage(frozenset(new_mark() if mark & 1 else mark for mark in self.marks), self.spans)

    def shares_ancestor(self, other: "Lineage") -> bool:
        return not self.marks.isdisjoint(other.marks)

    def shares_events(self, other: "Lineage") -> bool:
        return any(
            a.stream == b.stream and a.start < b.end and b.start < a.end for a in self.spans for b in other.spans
        )

    def merged(self, other: "Lineage") -> "Lineage":
        marks = self.marks | other.marks
        if len(marks) > limits.MARKS:
            marks = frozenset(heapq.nsmallest(limits.MARKS, marks))
        return Lineage(marks, _joined([*self.spans, *other.spans]))


def _joined(spans: Iterable[Span]) -> tuple[Span, ...]:
    """Spans that touch become one."""
    result: list[Span] = []
    for span in sorted(spans):
        if result and result[-1].stream == span.stream and result[-1].end >= span.start:
            result[-1] = result[-1]._replace(end=max(result[-1].end, span.end))
        else:
            result.append(span)
    return tuple(result)
