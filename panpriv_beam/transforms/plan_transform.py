"""The steps from events to rows. `Aggregate` and job files both come in here, with their settings checked."""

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
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing.allotment import allotted
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.transforms import runners
from panpriv_beam.transforms.bounded import BatchEngine
from panpriv_beam.transforms.plain_coder import ADDRESSED, Plain
from panpriv_beam.transforms.publish import Publish, StableParDo
from panpriv_beam.transforms.route import Route, RouteInWindows, addressed
from panpriv_beam.transforms.unbounded import Closing, StreamEngine
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import duration


class PlanTransform(beam.PTransform):
    """Flink finds a checkpoint's state by these steps' labels, and its timers by their number too. Change neither."""

    _publish: type[Publish] = Publish
    _output_type: Any = Any

    def __init__(
        self,
        plan: Plan,
        reader: Reader,
        publisher: Publisher,
        coverage: Coverage | beam.PCollection | None = None,
        budget: Budget | None = None,
    ) -> None:
        """A batch job's `coverage` is a PCollection of one, and nothing is released before that has come."""
        super().__init__()
        self._plan = plan
        self._reader = reader
        self._publisher = publisher
        self._coverage = coverage
        self._budget = budget
        self._guarantees: dict[str, Guarantee] | None = None

    @property
    def guarantees(self) -> dict[str, Guarantee]:
        """Each statistic's guarantee for one window. Read it after applying the transform, which sets the windows."""
        if self._guarantees is None and self._budget:
            raise PanprivError(
                "With a budget, the guarantees follow from the input. Read them after applying Aggregate."
            )
        return dict(self._guarantees or self._plan.guarantees)

    def expand(self, inputs: Any) -> Any:
        if isinstance(inputs, dict):
            inputs = list(inputs.values())
        sides = tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,)
        pipeline = sides[0].pipeline
        local = runners.is_local(pipeline)
        unbounded = not all(side.is_bounded for side in sides)
        # A streaming runner keeps what it groups in its state, so there even bounded input goes to noisy state at once.
        is_streaming = not local and pipeline.options.view_as(StandardOptions).streaming
        stateful = unbounded or (is_streaming and not isinstance(self._coverage, beam.PCollection))
        saves = self._publisher.saving is not None

        plan = self._for_inputs(sides, unbounded, one_shard=stateful and local)
        plans = allotted(self._budget, plan.by_kind(stores_state=stateful or saves), unbounded, saves)
        self._guarantees = {name: guarantee for part in plans for name, guarantee in part.guarantees.items()}
        if len(plans) > 1:
            cells, tables = map(self._part, plans)
            return (sides | "Cells" >> cells, sides | "Tables" >> tables) | beam.Flatten()

        sharding = sharding_of(plans[0])
        rows = self._of_stream(sides, sharding, unbounded) if stateful else self._of_batch(sides, sharding)
        # Publish puts each row back in its window, as Reshuffle does.
        rows._windowing = runners.without_dropping(sides[0].windowing) if stateful and local else sides[0].windowing
        return rows

    def _of_batch(self, sides: tuple[Any, ...], sharding: Sharding) -> beam.PCollection:
        publisher, saving = self._publisher, self._publisher.saving
        if saving and not (saving.run or runners.has_durable_groupings(sides[0].pipeline)):
            publisher = dataclasses.replace(publisher, saving=saving._replace(run=uuid.uuid4().hex))
        coverage = self._coverage or Coverage(sharding.plan.timeline)
        if isinstance(coverage, beam.PCollection):
            coverage = beam.pvalue.AsSingleton(coverage)
        results = self._messages(sides, sharding) | "Own" >> BatchEngine(sharding, publisher.saving, coverage)
        publish = beam.ParDo(self._publish(sharding.plan, publisher, _is_windowed(sides)))
        return results | "Publish" >> publish.with_output_types(self._output_type)

    def _of_stream(self, sides: tuple[Any, ...], sharding: Sharding, unbounded: bool) -> beam.PCollection:
        pipeline, plan, publisher = sides[0].pipeline, sharding.plan, self._publisher
        on_flink = runners.checkpoints_on_flink(pipeline)
        if plan.seal is None:
            logging.getLogger(__name__).warning(TWO_CHECKPOINTS)
        watermark = runners.watermark_of(pipeline, on_flink) if unbounded else runners.Watermark.TRUSTED
        closing = Closing(self._coverage or Coverage(plan.timeline), watermark, publisher.read_until)
        results = self._messages(sides, sharding) | "Own" >> StreamEngine(
            sharding, publisher.saving, closing, self.label
        )
        # Local runners retry no further back than the step that failed. A record takes steps in their order.
        if not runners.is_local(pipeline) and not (plan.timeline.has_running_totals and publisher.record):
            results |= "Barrier" >> beam.Reshuffle().with_output_types(Plain)
        par_do = StableParDo if on_flink and publisher.waits_for_checkpoint else beam.ParDo
        publish = par_do(self._publish(plan, publisher, _is_windowed(sides)))
        return results | "Publish" >> publish.with_output_types(self._output_type)

    def _part(self, plan: Plan) -> "PlanTransform":
        """The same transform for some of the statistics."""
        part = PlanTransform(dataclasses.replace(self._plan, given=plan.given), self._reader, self._publisher)
        part._publish, part._output_type = self._publish, self._output_type
        return part

    def _messages(self, sides: tuple[Any, ...], sharding: Sharding) -> Any:
        """From every input, and one to open each listed window; all in the global window."""
        timeline, windowed = sharding.plan.timeline, _is_windowed(sides)
        ranged = timeline.start is not None or timeline.end is not None
        route = RouteInWindows if windowed or (ranged and not self._reader.has_time) else Route
        parts = []
        for number, side in enumerate(sides):
            routing = beam.ParDo(route(sharding, self._reader, number, windowed))
            part = side | f"Route{number}" >> routing.with_output_types(ADDRESSED)
            if not side.windowing.is_default():
                part |= f"Unwindow{number}" >> beam.WindowInto(beam.window.GlobalWindows())
            parts.append(part)
        if timeline.listed_steps is not None:
            seeds = beam.FlatMap(_seeds, sharding).with_output_types(ADDRESSED)
            parts.append(sides[0].pipeline | "Start" >> beam.Impulse() | "OpenListedWindows" >> seeds)
        return parts[0] if len(parts) == 1 else parts | "Together" >> beam.Flatten()

    def _for_inputs(self, sides: tuple[Any, ...], unbounded: bool, one_shard: bool) -> Plan:
        plan = self._plan
        if not plan.inputs_needed <= len(sides) <= 2:
            raise PanprivError(
                "Aggregate takes one input or two, and a statistic of two streams needs two: (left, right) | Aggregate."
            )
        found = {runners.windows_of(side.windowing) for side in sides}
        if len(found) > 1:
            raise PanprivError("The two inputs have different windows. Apply the same WindowInto to both.")
        if windows := found.pop():
            if plan.timeline.windows:
                raise PanprivError("The input is in windows already. Remove either the WindowInto or window=.")
            if self._reader.has_time and windows.period > windows.size:
                raise PanprivError("Windows with gaps would drop whole elements. Use window= in place of WindowInto.")
            lateness = duration("allowed_lateness", sides[0].windowing.allowed_lateness)
            plan = dataclasses.replace(
                plan, timeline=Timeline(windows, plan.timeline.start, plan.timeline.end, lateness)
            )
        if unbounded and plan.timeline.windows is None:
            raise PanprivError("A stream never ends, so its global window would never be released. Give it windows.")
        return dataclasses.replace(plan, chosen_shards=1) if one_shard else plan


def _is_windowed(sides: tuple[Any, ...]) -> bool:
    return not isinstance(sides[0].windowing.windowfn, beam.window.GlobalWindows)


def _seeds(_: Any, sharding: Sharding) -> Iterator[Any]:
    for window in sharding.plan.timeline.listed_windows:
        yield from (addressed(Message(window, shard_key)) for shard_key in range(len(sharding.shard_keys)))
