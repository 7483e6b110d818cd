"""A job's queries as Beam steps. The command's pipelines and `Aggregate.from_job` both apply these."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import apache_beam as beam

from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.connectors.sink import numbered
from panpriv_beam.jobs.job import Job
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.reading import checked_together
from panpriv_beam.transforms.plan_transform import PlanTransform
from panpriv_beam.windowing.coverage import Coverage

FINDINGS = "findings"


class JobSteps(NamedTuple):
    job: Job
    publishers: Sequence[Publisher]
    coverages: beam.PCollection | None = None
    """Of a batch job, from `coverages_of`."""

    def by_plan(self, inputs: Sequence[beam.PCollection], times: str | None = None) -> list[tuple[Plan, Any]]:
        """From each input's `ColumnSets` to each plan's lists of results, or with `times` to its rows."""
        outputs = []
        for at, (query, publisher) in enumerate(zip(self.job.queries, self.publishers, strict=True)):
            steps = PlanTransform(query.plan, CleanColumns(at), publisher, self.coverage_of(at), times)
            outputs.append((query.plan, tuple(inputs) | numbered("Aggregate", at) >> steps))
        return outputs

    def coverage_of(self, query: int) -> Coverage | beam.PCollection:
        if self.coverages is None:
            return self.job.queries[query].coverage
        return self.coverages | numbered("Coverage", query) >> beam.Map(lambda coverages: coverages[query])


def coverages_of(run: BatchRun, findings: Sequence[beam.PCollection]) -> beam.PCollection:
    """One list, once all the input has been read and found sound, and the budget allows what is due."""
    found = beam.pvalue.AsIter(findings | "AllFindings" >> beam.Flatten())
    check = beam.Map(lambda _, run, found: run.coverages(checked_together(found)), run, found)
    return findings[0].pipeline | "Once" >> beam.Impulse() | "Coverages" >> check.with_output_types(Any)
