"""Holds the watermark for each open step, on a runner whose timers do not.

On BundleBasedDirectRunner a timer's output trails the watermark, so a later grouping would drop it, and the pipeline
would end before its last windows. A grouping does hold the watermark there. So a shard that opens a window sends a
marker for each step into one, which waits until the step's results have come too.
"""

from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.utils.timestamp import Timestamp

from panpriv_beam.windowing.timeline import Timeline

MARKERS = "markers"


def marker(timeline: Timeline, step: int) -> Any:
    """A step that is withheld gets a second one, in place of its results."""
    stamped = window.TimestampedValue((step, []), Timestamp(micros=timeline.deadline(step)))
    return beam.pvalue.TaggedOutput(MARKERS, stamped)


def held(results: beam.PCollection, markers: beam.PCollection, groups: int) -> beam.PCollection:
    """Takes and gives lists of results. Each group of keys sends two elements for a step."""
    by_step = results | "ByStep" >> beam.Map(lambda some: (some[0].step, some)).with_output_types(tuple[int, Any])
    once_all_have_come = beam.WindowInto(
        window.GlobalWindows(),
        trigger=trigger.Repeatedly(trigger.AfterCount(2 * groups)),
        accumulation_mode=trigger.AccumulationMode.DISCARDING,
        timestamp_combiner=window.TimestampCombiner.OUTPUT_AT_EARLIEST,
        allowed_lateness=2 * 86_400,  # The global window ends a day before an infinite watermark.
    )
    together = (by_step, markers) | "WithMarkers" >> beam.Flatten() | "UntilReleased" >> once_all_have_come
    grouped = together | "Hold" >> beam.GroupByKey().with_input_types(tuple[int, Any])
    return grouped | "Held" >> beam.FlatMap(lambda pair: filter(None, pair[1])).with_output_types(Any)
