"""Turns results into output rows, behind a barrier, so that a retry repeats a release and never draws another."""

import itertools
import operator
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.portability import common_urns
from apache_beam.utils.windowed_value import WindowedValue

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.transforms.metrics import count_all, note_published
from panpriv_beam.transforms.route import beam_window
from panpriv_beam.transforms.rows import beam_rows
from panpriv_beam.windowing.windows import SECOND


class StableParDo(beam.ParDo):
    """Java's @RequiresStableInput, which Python's SDK lacks: Flink holds the input until a checkpoint has it."""

    def to_runner_api_parameter(self, context: Any, **extra: Any) -> Any:
        urn, payload = super().to_runner_api_parameter(context, **extra)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload


class Publish(beam.DoFn):
    """Gives the results of one step and group of keys as one list, or else their `rows`."""

    def __init__(self, plan: Plan, publisher: Publisher, rows: "RowFormat | None") -> None:
        self._plan = plan
        self._publisher = publisher
        self._rows = rows

    def process(self, element: Any) -> Iterator[Any]:
        """The steps of a running total may come together."""
        plan, step_of = self._plan, operator.attrgetter("step")
        for step, drawn in itertools.groupby(sorted(element[1], key=step_of), step_of):
            counts: Counter[str] = Counter()
            results = self._publisher.publish(plan, drawn, counts)
            if not plan.keys or any(result.key == plan.keys[0] for result in results):  # One group counts for all.
                counts["windows_published"] += 1
            count_all(counts)
            if plan.timeline.windows:
                note_published(plan.timeline.windows.bounds(step)[1] // SECOND)
            yield from self._rows.of(results, plan) if self._rows else [results]


class RowFormat(NamedTuple):
    """How a user's pipeline is given its results."""

    times: str
    into_windows: bool
    """Whether each row goes back into the Beam window that its events came in."""

    def of(self, results: Any, plan: Plan) -> Iterator[Any]:
        window, bounds = beam_window(plan.timeline, results[0].step), plan.timeline.bounds(results[0].step)
        for result in results:
            for row in beam_rows(result.statistic, result.key, bounds, result.rows(plan), self.times):
                yield WindowedValue(row, window.max_timestamp(), (window,)) if self.into_windows else row
