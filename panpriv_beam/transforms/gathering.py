"""Gathers tiny bundles for a second, before their sums are cut between the shards.

A bundle writes to every shard, so that nobody sees which one an event went to. On Dataflow a bundle often has one
event, and that would cost far more than the event does. Flink's bundles are long, and need no such step.

It is a grouping with a trigger, since on Beam's own streaming runner only a grouping holds the watermark.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window

from panpriv_beam.aggregation.bundle_sums import cut_together
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.transforms.plain_coder import ADDRESSED
from panpriv_beam.transforms.route import addressed
from panpriv_beam.windowing.windows import DAY, SECOND

GATHERED = (
    "Before they reach the state, about a second's sums wait in the runner with no noise, as they do in a shuffle. "
    "They are sealed if there is a secret."
)
_SECONDS = 1
_MOST_LATE = 7 * DAY
"""Past a window's length. Events that are later still are dropped here, and are not among the operator's counts."""


class Gather(beam.PTransform):
    """From uncut messages to addressed ones. Both are stamped just before the deadline of their first step."""

    def __init__(self, sharding: Sharding) -> None:
        super().__init__()
        self._sharding = sharding

    def expand(self, uncut: beam.PCollection) -> beam.PCollection:
        start, end = self._sharding.plan.timeline.bounds(self._sharding.plan.timeline.window_of(0))
        soon = trigger.AfterProcessingTime(_SECONDS)
        by_deadline = beam.WindowInto(
            window.FixedWindows(0.001),
            trigger=trigger.AfterWatermark(early=soon, late=trigger.AfterCount(1)),
            accumulation_mode=trigger.AccumulationMode.DISCARDING,
            timestamp_combiner=window.TimestampCombiner.OUTPUT_AT_EARLIEST,
            allowed_lateness=((end or 0) - (start or 0) + _MOST_LATE) // SECOND,
        )
        gathered = uncut | "ByDeadline" >> by_deadline | "ForASecond" >> beam.GroupByKey()
        cut = gathered | "Cut" >> beam.FlatMap(_cut, self._sharding).with_output_types(ADDRESSED)
        return cut | "Unwindow" >> beam.WindowInto(window.GlobalWindows())


def _cut(gathered: Any, sharding: Sharding) -> Iterator[Any]:
    if uncut := list(map(sharding.received, gathered[1])):
        yield from (addressed(sharding.for_shuffle(message)) for message in cut_together(sharding, uncut))
