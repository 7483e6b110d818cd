"""What a release gives: numbers that may be published, and the sketch that they came from if it is to be saved."""

import hashlib
import json
from typing import Any, NamedTuple

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.sketches.lineage import Lineage, Span
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch

Numbers = tuple[float, float, float, float, float]
"""Of one row: value, stderr, low, high and epsilon."""
ItemRows = list[tuple[str | None, Numbers]]
"""Each with its item."""


class Result(NamedTuple):
    """One statistic's release for one key and step. Checkpoints hold it, so new fields need defaults."""

    step: int
    statistic: str
    key: str | None
    estimates: list[Numbers]
    saved: bytes | None = None
    items: list[str | None] | None = None
    """None stands for the statistic's `row_items`."""
    increase: Numbers | None = None
    """Of a running total: what this step adds to an earlier one."""

    @classmethod
    def of(cls, step: int, statistic: str, key: str | None, rows: ItemRows) -> "Result":
        return cls(step, statistic, key, [numbers for _, numbers in rows], items=[item for item, _ in rows])

    def rows(self, plan: Plan) -> ItemRows:
        items = plan.statistics[self.statistic].row_items if self.items is None else self.items
        return list(zip(items, self.estimates, strict=True))


class Saving(NamedTuple):
    """Where released sketches go, and what they are told of their origin."""

    folder: str
    stream: str
    """Names the input. Sketches of one stream, statistic and key share events if their windows overlap."""
    run: str | None = None
    """If set, a sketch that is already saved under this run stands, and a second release of it is dropped."""

    def added_to(self, result: Result, sketch: Sketch, plan: Plan) -> Result:
        start, end = plan.timeline.bounds(result.step)
        stream = hashlib.sha256(json.dumps([self.stream, result.statistic, result.key]).encode()).hexdigest()[:16]
        spans = () if start is None or end is None else (Span(stream, start, end),)
        sketch.lineage = Lineage(sketch.lineage.marks, spans, self.run)
        return result._replace(saved=sketch.to_bytes(plan.seal))


def item_rows(statistic: Settings, released: Any) -> ItemRows:
    """From what `Sketch.release` gives."""
    return [(item, estimate.numbers) for item, estimate in statistic.rows(released)]
