"""All of a job as one transform."""

import dataclasses
import datetime as dt
import logging
from typing import Any

import apache_beam as beam

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job, JobLike, load_job
from panpriv_beam.jobs.selections import selection_warnings
from panpriv_beam.library.elements import ElementSource, JobCleaner, ReadElements
from panpriv_beam.library.inputs import check_schema, own_label, sides_of, windows_in
from panpriv_beam.library.state import steps_for_a_batch, steps_for_a_stream
from panpriv_beam.parsing.values.columns import plain_name
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.running.beam.job_steps import FINDINGS
from panpriv_beam.transforms import runners
from panpriv_beam.transforms.gathering import GATHERED
from panpriv_beam.transforms.metrics import NAMESPACE
from panpriv_beam.transforms.rows import display_data_of, row_type_for
from panpriv_beam.windowing.windows import instant, iso


class AggregateJob(beam.PTransform):
    """Made by `Aggregate.from_job`."""

    def __init__(self, job: JobLike, times: str, until: Any, again: Any) -> None:
        super().__init__()
        self._given = job
        self._times = times
        self._until = None if until is None else _as_text(until)
        self._again = () if again is None else (_as_text(again),)
        self._row_type = row_type_for(times)
        self._job = self._loaded(is_stream=False)

    @property
    def guarantees(self) -> dict[str, Guarantee]:
        """Each statistic's guarantee for one window. Read it after applying the transform: a stream's may differ."""
        return self._job.guarantees

    def default_label(self) -> str:
        return "Aggregate"

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self.guarantees) | ({"budget": str(self._job.budget)} if self._job.budget else {})

    def expand(self, inputs: Any) -> beam.PCollection:
        sides = sides_of(inputs, self._job.plans)
        own_label(self, sides[0].pipeline, self._job.plan_of)
        if windows_in(sides):
            raise PanprivError("The input is in windows already, and a job has its own. Remove the WindowInto.")
        is_stream = runners.is_unbounded(sides)
        job = self._loaded(is_stream)
        if len(job.sources) > len(sides):
            raise PanprivError("The job has two inputs. Apply it to both: (left, right) | Aggregate.from_job(job).")
        job = dataclasses.replace(job, sources=[*job.sources, job.sources[0]][: len(sides)], sink=None)
        self._job = job = job.assuming(GATHERED) if runners.gathers(sides) else job

        for warning in selection_warnings(job.spec, job.queries, is_stream):
            logging.getLogger(NAMESPACE).warning(warning)

        reads, cleaners = [], []
        for side, (elements, source) in enumerate(zip(sides, job.sources, strict=True)):
            cleaners.append(cleaner := JobCleaner(job.cleaner(source), side, is_stream))
            check_schema(elements, [(column.name, column.setting) for column in cleaner.required_columns], plain_name)
            read = beam.ParDo(ReadElements(job.queries, side, cleaner, is_stream))
            reads.append(
                elements | f"Read{side}" >> (read if is_stream else read.with_outputs(FINDINGS, main="events"))
            )
        if is_stream:
            steps = steps_for_a_stream(job, sides[0].pipeline)
        else:
            steps = steps_for_a_batch(job, [read[FINDINGS] for read in reads], cleaners)
        parts = [
            rows for _, rows in steps.by_plan(reads if is_stream else [read.events for read in reads], self._times)
        ]
        return parts[0] if len(parts) == 1 else parts | "AllQueries" >> beam.Flatten().with_output_types(self._row_type)

    def _loaded(self, is_stream: bool) -> Job:
        return load_job(
            self._given,
            until=self._until,
            again=self._again,
            source_of=lambda parsing: ElementSource(parsing, is_stream),
        )


def _as_text(moment: Any) -> str:
    """Text and dates are left for the job to read in its own time zone."""
    return str(moment) if isinstance(moment, str | dt.date) else iso(instant("until or again", moment))
