"""The steps from events to results, for one plan. `Aggregate` and job files both come in here."""

import dataclasses
import logging
import uuid
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions

from panpriv_beam.aggregation.fields import Reader
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.plan import TWO_CHECKPOINTS, Plan
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.transforms import runners
from panpriv_beam.transforms.bounded import BatchEngine
from panpriv_beam.transforms.gathering import Gather
from panpriv_beam.transforms.holding import MARKERS, held
from panpriv_beam.transforms.plain_coder import ADDRESSED, Plain
from panpriv_beam.transforms.publish import Publish, RowFormat, StableParDo
from panpriv_beam.transforms.route import Route, RouteInWindows, addressed
from panpriv_beam.transforms.rows import row_type_for
from panpriv_beam.transforms.runners import Watermark
from panpriv_beam.transforms.unbounded import Closing, StreamEngine
from panpriv_beam.windowing.coverage import Coverage


class PlanTransform(beam.PTransform):
    """Flink finds a checkpoint's state by these steps' labels, and its timers by their number too. Change neither."""

    def __init__(
        self,
        plan: Plan,
        reader: Reader,
        publisher: Publisher,
        coverage: Coverage | beam.PCollection,
        times: str | None = None,
    ) -> None:
        """Takes a plan with one kind of state.

        Args:
            coverage: If it is a PCollection of one, the input is a batch, and nothing is released before that has come.
            times: With it, the output is rows. Otherwise it is lists of results.
        """
        super().__init__()
        self._plan = plan
        self._reader = reader
        self._publisher = publisher
        self._coverage = coverage
        self._times = times

    def expand(self, sides: Any) -> beam.PCollection:
        if isinstance(self._coverage, beam.PCollection) or not runners.is_stateful(sides):
            output = self._of_batch(sides, sharding_of(self._plan))
        elif runners.is_local(sides[0].pipeline):  # There a window's shards could not be joined again.
            output = self._of_stream(sides, sharding_of(dataclasses.replace(self._plan, chosen_shards=1)))
        else:
            output = self._of_stream(sides, sharding_of(self._plan))
        output._windowing = sides[0].windowing  # Each row has been put back in its window, as Reshuffle does.
        return output

    def _of_batch(self, sides: tuple[Any, ...], sharding: Sharding) -> beam.PCollection:
        publisher, saving = self._publisher, self._publisher.saving
        if saving and not (saving.run or runners.has_durable_groupings(sides[0].pipeline)):
            publisher = dataclasses.replace(publisher, saving=saving._replace(run=uuid.uuid4().hex))
        coverage = self._coverage
        if isinstance(coverage, beam.PCollection):
            coverage = beam.pvalue.AsSingleton(coverage)
        by_pane = self._reader.has_time or not runners.is_windowed(sides)  # Otherwise Beam has placed each element.
        results = self._messages(sides, sharding, by_pane=by_pane) | "Own" >> BatchEngine(
            sharding, publisher.saving, coverage, by_pane
        )
        return results | "Publish" >> self._publish(beam.ParDo, publisher, self._row_format(sides))

    def _of_stream(self, sides: tuple[Any, ...], sharding: Sharding) -> beam.PCollection:
        pipeline, plan, publisher, rows = sides[0].pipeline, self._plan, self._publisher, self._row_format(sides)
        on_flink = runners.checkpoints_on_flink(pipeline)
        if plan.seal is None:
            logging.getLogger(__name__).warning(TWO_CHECKPOINTS)
        if is_held := runners.timers_trail_the_watermark(pipeline):
            pipeline.options.view_as(StandardOptions).streaming = True  # Otherwise its groupings wait for the end.
        watermark = runners.watermark_of(pipeline, on_flink) if runners.is_unbounded(sides) else Watermark.TRUSTED
        closing = Closing(self._coverage, watermark, publisher.read_until, sends_markers=is_held)

        messages = self._messages(sides, sharding, runners.gathers(sides))
        outputs = messages | "Own" >> StreamEngine(sharding, publisher.saving, closing, self.label)
        results = outputs["results"]
        if is_held:
            published = results | "Publish" >> self._publish(beam.ParDo, publisher, None)
            results = held(published, outputs[MARKERS], len(sharding.shard_keys))
            return (
                results | "Rows" >> beam.FlatMap(rows.of, plan).with_output_types(row_type_for(rows.times))
                if rows
                else results
            )
        # Local runners retry no further back than the step that failed. A record takes steps in their order.
        if not runners.is_local(pipeline) and not (plan.timeline.has_running_totals and publisher.record):
            results |= "Barrier" >> beam.Reshuffle().with_output_types(Plain)
        par_do = StableParDo if on_flink and publisher.waits_for_checkpoint else beam.ParDo
        return results | "Publish" >> self._publish(par_do, publisher, rows)

    def _row_format(self, sides: tuple[Any, ...]) -> RowFormat | None:
        return RowFormat(self._times, runners.is_windowed(sides)) if self._times else None

    def _publish(self, par_do: Any, publisher: Publisher, rows: RowFormat | None) -> beam.PTransform:
        return par_do(Publish(self._plan, publisher, rows)).with_output_types(row_type_for(rows.times) if rows else Any)

    def _messages(
        self, sides: tuple[Any, ...], sharding: Sharding, gathers: bool = False, by_pane: bool = False
    ) -> Any:
        """From every input, and one to open each listed window; all in the global window."""
        timeline, windowed = sharding.plan.timeline, runners.is_windowed(sides)
        ranged = timeline.start is not None or timeline.end is not None
        route = RouteInWindows if windowed or (ranged and not self._reader.has_time) else Route
        parts = []
        for number, side in enumerate(sides):
            routing = beam.ParDo(route(sharding, self._reader, number, windowed, is_cut=not gathers, by_pane=by_pane))
            part = side | f"Route{number}" >> routing.with_output_types(ADDRESSED)
            if not side.windowing.is_default() and (not gathers or len(sides) > 1):
                part |= f"Unwindow{number}" >> beam.WindowInto(beam.window.GlobalWindows())
            parts.append(part)
        if gathers:
            parts = [(parts[0] if len(parts) == 1 else parts | "BothSides" >> beam.Flatten()) | Gather(sharding)]
        if timeline.listed_steps is not None:
            seeds = beam.FlatMap(_seeds, sharding).with_output_types(ADDRESSED)
            parts.append(sides[0].pipeline | "Start" >> beam.Impulse() | "OpenListedWindows" >> seeds)
        return parts[0] if len(parts) == 1 else parts | "Together" >> beam.Flatten()


def _seeds(_: Any, sharding: Sharding) -> Iterator[Any]:
    for window in sharding.plan.timeline.listed_windows:
        yield from (addressed(Message(window, shard_key)) for shard_key in range(len(sharding.shard_keys)))
