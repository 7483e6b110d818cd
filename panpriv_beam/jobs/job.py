"""A job: its file loaded, and every setting checked before any data is read."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.connectors.base import Connector
from panpriv_beam.connectors.settings import SERVICES, Input
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.source import Source
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs import job_yaml
from panpriv_beam.jobs.checking import checked, without_blanks
from panpriv_beam.jobs.queries import moment, queries_of
from panpriv_beam.jobs.spec import Spec
from panpriv_beam.parsing.messages import TIME_ATTRIBUTE
from panpriv_beam.parsing.values.cleaning import Cleaner, Query
from panpriv_beam.parsing.values.columns import Column, Selection
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.registry import named_statistics
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.windows import now

JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Job:
    spec: Spec
    queries: Sequence[Query]
    sources: Sequence[Source] = ()
    sink: Sink | None = None
    until: int | None = None
    """The operator's word that a batch input is complete up to this time."""
    again: tuple[int, ...] = ()
    """The recorded windows that hold these times are to be released once more."""
    path: str | None = None
    """Of its file, which a folder of input may hold too."""
    budget: Budget | None = None

    @property
    def plans(self) -> list[Plan]:
        return [query.plan for query in self.queries]

    @property
    def plan_of(self) -> dict[str, Plan]:
        """By statistic, in the job file's order."""
        found = {name: plan for plan in self.plans for name in plan.given}
        return {name: found[name] for name in self.spec.statistics or found}

    @property
    def statistics(self) -> dict[str, Statistic]:
        """As they run."""
        return {name: plan.statistics[name] for name, plan in self.plan_of.items()}

    @property
    def guarantees(self) -> dict[str, Guarantee]:
        return {name: plan.guarantees[name] for name, plan in self.plan_of.items()}

    @property
    def is_stream(self) -> bool:
        return any(source.is_stream for source in self.sources)

    @property
    def seal(self) -> Seal | None:
        return self.queries[0].plan.seal

    @property
    def sinks(self) -> list[Sink]:
        """Of its rows and of its dead letters."""
        return list(filter(None, [self.sink, *(source.dead_letters for source in self.sources)]))

    @property
    def connectors(self) -> list[Connector]:
        return [*self.sources, *self.sinks]

    @property
    def needs_beam(self) -> bool:
        return any(connector.needs_beam for connector in self.connectors)

    def cleaner(self, source: Source) -> Cleaner:
        queries = self.queries
        if source.time_attribute:
            time = (Column("time", f"@{source.time_attribute}", TIME_ATTRIBUTE),)
            queries = [query._replace(selection=dataclasses.replace(query.selection, time=time)) for query in queries]
        return Cleaner(source.parsing, queries, is_live=source.is_stream)

    def assuming(self, assumption: str) -> "Job":
        """The same job, with one more sentence in each of its guarantees."""
        if assumption in self.queries[0].plan.assumptions:
            return self
        queries = [
            query._replace(plan=dataclasses.replace(query.plan, assumptions=(*query.plan.assumptions, assumption)))
            for query in self.queries
        ]
        return dataclasses.replace(self, queries=queries)

    def complete_from(self, times: Sequence[int | None]) -> "Job":
        """The same job, told for each query from when its input has every event."""
        queries = [
            query._replace(coverage=dataclasses.replace(query.coverage, complete_from=time))
            for query, time in zip(self.queries, times, strict=True)
        ]
        return dataclasses.replace(self, queries=queries)


def load_job(
    job: JobLike,
    inputs: Sequence[str] = (),
    output: str | None = None,
    until: str | None = None,
    again: Sequence[str] = (),
    source_of: Callable[[Input], Source] = Input.source,
) -> Job:
    """From a file or its settings. `inputs` and `output` are paths that replace the job's own.

    `source_of` can give another source than the one that an input's settings name.
    """
    try:
        settings = job if isinstance(job, Mapping) else job_yaml.read(Path(job))
        if not isinstance(settings, Mapping):
            raise PanprivError("It must list settings, such as input, fields, statistics and output.")
        for name in ("secret", "state_dir"):  # A template that left one of these blank would weaken privacy in silence.
            if settings.get(name, "") is None and not isinstance(job, Mapping):
                raise PanprivError(f"{name} is empty. Give it a value, or remove the setting.")
        spec = checked(Spec, _with_paths(_stated(settings), inputs, output))
        sources = list(map(source_of, spec.input))
        _check_orders(spec, sources, until, again)
        vouched = None if until is None else min(moment("--until", until, spec), now())
        times = tuple(moment("--again", each, spec) for each in again)
        queries, budget = queries_of(spec, sources, vouched)
        return Job(
            spec,
            queries,
            sources,
            spec.output.sink(),
            vouched,
            times,
            None if isinstance(job, Mapping) else str(job),
            budget,
        )
    except PanprivError as error:
        raise error if isinstance(job, Mapping) else PanprivError(f"{os.fspath(job)}: {error}") from None


def job_of(subject: JobLike | Statistic) -> Job:
    """For the analyses, which take a job, a statistic, or a dict of statistics."""
    if isinstance(subject, Statistic) or (isinstance(subject, Mapping) and "statistics" not in subject):
        selection, plans = Selection(Column("id", "id", "fields.id")), Plan(named_statistics(subject)).by_kind(False)
        return Job(Spec(statistics={}), [Query(selection, plan, Coverage(plan.timeline)) for plan in plans])
    return load_job(subject)


def _check_orders(spec: Spec, sources: list[Source], until: str | None, again: Sequence[str]) -> None:
    if (until or again) and any(source.is_stream for source in sources):
        raise PanprivError("--until and --again are for batch jobs. To read a topic as a batch, set kafka.until.")
    if again and not spec.state_dir:
        raise PanprivError("--again corrects a window that state_dir has recorded. Without one, just run the job.")


def _stated(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Within a statistic, null takes back the job's setting. Anywhere else it is as if it were left out."""
    stated = without_blanks(dict(settings))
    if isinstance(statistics := settings.get("statistics"), dict):
        stated["statistics"] = {name: each for name, each in statistics.items() if each is not None}
    return dict(stated)


def _with_paths(settings: dict[str, Any], inputs: Sequence[str], output: str | None) -> dict[str, Any]:
    def with_path(section: Any, path: str) -> Any:
        given = section if isinstance(section, dict) else {}
        return {name: given[name] for name in given if name not in (*SERVICES, "dead_letter", "avro")} | {"path": path}

    if inputs:
        given = settings.get("input") or {}
        sections = given if isinstance(given, list) else [given] * len(inputs)
        if len(sections) != len(inputs):
            raise PanprivError(f"It has {len(sections)} inputs, so give --input that many times.")
        settings["input"] = list(map(with_path, sections, inputs))
    if output:
        settings["output"] = with_path(settings.get("output"), output)
    return settings
