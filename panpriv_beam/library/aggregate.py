"""The transform that most people use."""

import dataclasses
import datetime as dt
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from panpriv_beam.aggregation.fields import ColumnSets, Field, Fields
from panpriv_beam.aggregation.keys import public_keys
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Saving
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.connectors.settings import Output
from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.events.events import Amounts
from panpriv_beam.jobs.job import Job, JobLike
from panpriv_beam.jobs.queries import REACH, gaps_of_settings
from panpriv_beam.jobs.selections import amount_warnings
from panpriv_beam.jobs.spec import Spec
from panpriv_beam.library.elements import ElementSource, ReadElements
from panpriv_beam.library.from_job import AggregateJob
from panpriv_beam.library.inputs import check_schema, own_label, sides_of, windows_in
from panpriv_beam.library.state import steps_for_a_batch, steps_for_a_stream
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.parsing.values.columns import Column, Selection
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.privacy.seal import Seal, SecretLike
from panpriv_beam.publishing.allotment import allotted
from panpriv_beam.publishing.budget import with_budget
from panpriv_beam.running import preparing
from panpriv_beam.running.beam.job_steps import FINDINGS, JobSteps
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.tables.event_summary import NEEDS_AMOUNTS
from panpriv_beam.transforms import runners
from panpriv_beam.transforms.gathering import GATHERED
from panpriv_beam.transforms.metrics import NAMESPACE
from panpriv_beam.transforms.plan_transform import PlanTransform
from panpriv_beam.transforms.rows import Times, display_data_of, row_type_for
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import duration, instant, now

Moment: TypeAlias = str | float | dt.date | Timestamp
_WINDOW_SETTINGS = ("size", "period", "every", "align", "timezone", "allowed_lateness")
_OWN_FIELDS = "To count every ID, use Aggregate.from_job, where each statistic can have its own fields."


class Aggregate(beam.PTransform):
    """Estimates statistics for each window and public key, in one pass.

        events → hash and sum by cell → shuffle to each cell's one shard → noisy state → join → release

    Args:
        statistics: One statistic, or a dict from names to statistics. Their budgets add.
        id: The field that holds the ID, or a function of the element. With none, an element is its own ID.
        amount: Likewise, what an event adds to its ID's total, in every statistic. By default that is 1.
        key: Likewise, what to break the statistics down by. It may be a list of fields.
        time: Likewise, the time that places each row in its window. Otherwise the element's own window does.
        keys: The public keys. Each is reported, and events with other keys are dropped. If `key` is a
            list of fields, `keys` has a list for each, and every combination is a key. With `key` and no
            `keys`, a table's distinct count or summary with a `delta` finds them privately.
        keys_per_id: An ID counts under at most this many keys.
        one_key_per_id: Your promise that no ID spans keys. Without it, each ID is sampled under one key.
        window: {"size": ..., "period": ..., "timezone": ..., "allowed_lateness": ...} as in a job file, for input in
            the global window. It needs `time`, and is the way to calendar windows and, with "every", to running totals.
        start: Earlier events are dropped.
        end: Events from then on are dropped. With `start` too, every window between them is reported, even if empty.
        shards: Into how many shards each sketch is cut. By default one is about 1 MiB.
        save: A folder in which to save each window's sketches.
        secret: Seals the shuffle, the runner's state and saved sketches. Of a list, the first seals and all open.
        budget: {"epsilon": ..., "delta": ..., "per": ...} as in a job file. Each statistic is then a dict of its
            settings, with a "share" in place of its epsilon. With no `state_dir` it covers this one run.
        state_dir: A folder for the record and the ledger. Each window is then released once, when it is complete, and a
            later run gives the same rows. Every worker must be able to reach it.
        times: "text" gives `window_start` and `window_end` in ISO 8601, which every sink takes.
        until: Your word that a batch input is complete up to this time. Windows that end later are held back.
        again: The recorded windows that hold this time are released once more, which spends their budget again.
    """

    def __init__(
        self,
        statistics: Statistic[Any] | Mapping[str, Statistic[Any] | Mapping[str, Any]],
        id: Field = None,
        *,
        amount: Field = None,
        key: Field | Sequence[Field] = None,
        keys: Iterable[Any] | None = None,
        time: Field = None,
        one_key_per_id: bool = False,
        window: Mapping[str, Any] | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
        shards: int | None = None,
        save: str | os.PathLike[str] | None = None,
        secret: SecretLike | None = None,
        keys_per_id: int = 1,
        budget: Mapping[str, Any] | None = None,
        state_dir: str | os.PathLike[str] | None = None,
        times: Times = "timestamp",
        until: Moment | None = None,
        again: Moment | None = None,
    ) -> None:
        super().__init__()
        fields = Fields(id, amount, key if isinstance(key, str) or not isinstance(key, Sequence) else tuple(key), time)
        if key is None and keys is not None:
            raise PanprivError("key and keys go together: keys lists them in public, as the data may not reveal them.")
        window = _checked(window, time)
        timezone = window.get("timezone") or "UTC"
        named, checked_budget = with_budget(statistics, budget, timezone)
        plan = Plan(
            named,
            public_keys(keys, len(fields.key_columns)),
            Timeline.parse({**window, "start": start, "end": end}),
            one_key_per_id=one_key_per_id,
            chosen_shards=shards,
            seal=Seal.for_pipeline(secret),
            keys_per_id=keys_per_id,
            finds_keys=key is not None and keys is None,
        )
        folder = None if save is None else os.fspath(save)
        if any(part.amounts is Amounts.DECIMAL for part in plan.by_kind(stores_state=bool(folder))) and amount is None:
            raise PanprivError(NEEDS_AMOUNTS)
        if folder and plan.timeline.has_running_totals:
            raise PanprivError("Running totals save no sketches. Remove save, or every.")
        if again is not None and not state_dir:
            raise PanprivError("again corrects a window that state_dir has recorded. Without one, just run again.")
        self._until = None if until is None else min(instant("until", until, timezone), now())
        self._again = () if again is None else (instant("again", again, timezone),)
        self._plan = plan
        self._fields = fields
        self._budget = checked_budget
        self._times = times
        self._row_type = row_type_for(times)
        self._spec = Spec(
            statistics={}, output=Output(sketches=folder), state_dir=os.fspath(state_dir) if state_dir else None
        )
        self._guarantees = None if checked_budget else plan.guarantees

    @staticmethod
    def from_job(
        job: JobLike, times: Times = "timestamp", *, until: Moment | None = None, again: Moment | None = None
    ) -> AggregateJob:
        """All of a job, on your own PCollection of rows, tables or JSON messages in the global window.

        Args:
            job: A job file's path, or its settings as a dict. Its statistics with their own fields, windows and filters
                all apply, and so do its `budget`, `secret` and `state_dir`. It needs no `input` or `output`.
            times: "text" gives `window_start` and `window_end` in ISO 8601, which every sink takes.
            until: Your word that a batch input is complete up to this time. Windows that end later are held back.
            again: The recorded windows that hold this time are released once more, which spends their budget again.
        """
        return AggregateJob(job, times, until, again)

    @property
    def guarantees(self) -> dict[str, Guarantee]:
        """Each statistic's guarantee for one window. Read it after applying the transform, which sets the windows."""
        if self._guarantees is None:
            raise PanprivError(
                "With a budget, the guarantees follow from the input. Read them after applying Aggregate."
            )
        return dict(self._guarantees)

    def display_data(self) -> dict[str, Any]:
        budget = {"budget": str(self._budget)} if self._budget else {}
        return (display_data_of(self._guarantees) if self._guarantees else {}) | budget

    def expand(self, inputs: Any) -> beam.PCollection:
        sides = sides_of(inputs, [self._plan])
        label = own_label(self, sides[0].pipeline, self._plan.given)
        for side in sides:
            check_schema(side, self._fields.named)
        job = self._job_for(sides)
        self._guarantees = job.guarantees
        for warning in amount_warnings(job.queries, _OWN_FIELDS):
            logging.getLogger(NAMESPACE).warning(warning)
        if runners.is_unbounded(sides):
            steps = steps_for_a_stream(job, sides[0].pipeline)
        elif self._spec.state_dir:
            steps = steps_for_a_batch(job, [self._findings(job, number, side) for number, side in enumerate(sides)])
        else:
            steps = JobSteps(job, preparing.publishers(job, None, None))

        parts = []
        for at, (plan, publisher) in enumerate(zip(job.plans, steps.publishers, strict=True)):
            if folder := self._spec.output.sketches:
                publisher = dataclasses.replace(
                    publisher, saving=Saving(folder, folder, publisher.saving and publisher.saving.run)
                )
            parts.append(PlanTransform(plan, self._fields, publisher, steps.coverage_of(at), self._times))
        if len(parts) == 1:
            parts[0].label = label
            return parts[0].expand(sides)
        both = sides | "Cells" >> parts[0], sides | "Tables" >> parts[1]
        return both | beam.Flatten().with_output_types(self._row_type)

    def _job_for(self, sides: Sequence[beam.PCollection]) -> Job:
        """With the input's windows, and with the noise that its budget allows."""
        plan, is_stream = self._plan, runners.is_unbounded(sides)
        if windows := windows_in(sides):
            if plan.timeline.windows:
                raise PanprivError("The input is in windows already. Remove either the WindowInto or window=.")
            if self._fields.has_time and windows.period > windows.size:
                raise PanprivError("Windows with gaps would drop whole elements. Use window= in place of WindowInto.")
            lateness = duration("allowed_lateness", sides[0].windowing.allowed_lateness)
            plan = dataclasses.replace(
                plan, timeline=Timeline(windows, plan.timeline.start, plan.timeline.end, lateness)
            )
        if is_stream and plan.timeline.windows is None:
            raise PanprivError("A stream never ends, so its global window would never be released. Give it windows.")
        if is_stream and (self._until is not None or self._again):
            raise PanprivError("until and again are for batch jobs. Remove them from a stream.")
        coverage = Coverage(plan.timeline, tuple(gaps_of_settings(plan.timeline, self._spec, is_stream, self._until)))
        if self._spec.state_dir and not is_stream and plan.timeline != Timeline():
            plan = dataclasses.replace(plan, assumptions=(REACH,))
        saves = self._spec.output.sketches is not None
        plans = allotted(self._budget, plan.by_kind(runners.is_stateful(sides) or saves), is_stream, saves)
        queries = [Query(self._selection(plan), part, coverage) for part in plans]
        sources = [ElementSource(Parsing(), is_stream)] * len(sides)
        job = Job(self._spec, queries, sources, until=self._until, again=self._again, budget=self._budget)
        return job.assuming(GATHERED) if runners.gathers(sides) else job

    def _selection(self, plan: Plan) -> Selection:
        """What a state_dir knows the statistics by. It cannot see into a function."""

        def column(role: str, field: Field) -> Column:
            return Column(role, field if isinstance(field, str) else "(a function)" if field else "(the element)", role)

        fields = self._fields
        time = (column("time", fields.time),) if plan.timeline != Timeline() or fields.has_time else ()
        keys = tuple(column("key", field) for field in fields.key_columns if field)
        return Selection(
            column("id", fields.id), time, column("amount", fields.amount) if fields.amount else None, keys
        )

    def _findings(self, job: Job, number: int, side: beam.PCollection) -> beam.PCollection:
        """A second reading of the input, which shows the days that it covers."""
        fields, plan, has_time = self._fields, job.plans[0], bool(job.queries[0].selection.time)
        keys, count = sharding_of(plan).listed_keys, len(job.queries)
        taken = {each.amounts for each in job.plans}
        amounts = next(each for each in (Amounts.DECIMAL, Amounts.WHOLE, Amounts.NONE) if each in taken)

        def clean(elements: Any, times: np.ndarray, _: Any) -> list[ColumnSets]:
            columns = fields.read(elements, keys, amounts)
            if has_time and not fields.has_time:
                kept = np.ones(times.size, bool) if columns.kept is None else columns.kept
                columns = columns._replace(times=times[kept], uncounted=times[~kept])
            if has_time:
                counted, others = (times[:0] if each is None else each for each in (columns.times, columns.uncounted))
                columns = columns._replace(times=counted, reach=np.append(counted, others))
            return [ColumnSets((columns,) * count)]

        read = beam.ParDo(ReadElements(job.queries, number, clean, is_stream=False)).with_outputs(
            FINDINGS, main="events"
        )
        unwindowed = side | f"Whole{number}" >> beam.WindowInto(beam.window.GlobalWindows())
        return (unwindowed | f"Manifest{number}" >> read)[FINDINGS]


def _checked(window: Any, time: Field) -> Mapping[str, Any]:
    if window is None:
        return {}
    if not isinstance(window, Mapping) or time is None:
        raise PanprivError("window= takes a dict such as {'size': '1mo'}, and needs time=. Or use beam.WindowInto.")
    if unknown := [name for name in window if name not in _WINDOW_SETTINGS]:
        raise PanprivError(
            f"{unknown[0]!r} is not a setting of window. {suggestion(str(unknown[0]), _WINDOW_SETTINGS)}"
        )
    if "size" not in window:
        raise PanprivError("window needs the setting size.")
    return window
