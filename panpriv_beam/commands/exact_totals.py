"""Reads a job's input into exact totals, for `evaluate` and `init`. Nothing here is private, and nothing is stored."""

import dataclasses
from typing import Any

import numpy as np

from panpriv_beam import limits
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.table_shard import joined_tables
from panpriv_beam.connectors.settings import Output
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Amounts, Events
from panpriv_beam.jobs.job import Job
from panpriv_beam.running import preparing
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.local.batch import read_locally
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.cropped_dot_product import CroppedDotProduct
from panpriv_beam.statistics.distinct_count import DistinctCount
from panpriv_beam.statistics.event_summary import EventSummary
from panpriv_beam.statistics.summary import Summary
from panpriv_beam.tables.event_summary import OfEvents
from panpriv_beam.tables.measures import Measure
from panpriv_beam.tables.summary import Wanted
from panpriv_beam.tables.table import Table


def in_memory(job: Job) -> Job:
    """The same job with no state_dir, no output and no seal."""
    if job.is_stream or any(source.needs_beam for source in job.sources):
        raise PanprivError("This reads files, or a topic with kafka.until. Give a sample of the events with --input.")
    spec = job.spec.model_copy(update={"state_dir": None, "output": Output()})
    queries = [query._replace(plan=dataclasses.replace(query.plan, seal=None)) for query in job.queries]
    result = dataclasses.replace(job, spec=spec, queries=queries, sink=None)
    preparing.check_places(result, needs_output=False)
    return result


def exact_totals(job: Job, workers: int) -> dict[str, dict[int, Table]]:
    """By statistic and whole window: each ID's total under every key that it has."""
    twin = dataclasses.replace(job, queries=[query._replace(plan=_unbounded(query.plan)) for query in job.queries])
    totals: dict[str, dict[int, Table]] = {name: {} for name in job.plan_of}
    for store in read_locally(BatchRun(twin), workers)[0]:
        for window in sorted(store.windows):
            for name, table in zip(store.sharding.plan.given, joined_tables(store.whole_shards(window)), strict=True):
                totals[name][window] = table
            store.drop(window)
    return totals


def _unbounded(plan: Plan) -> Plan:
    given = {name: _keeping_totals(statistic) for name, statistic in plan.given.items()}
    timeline = dataclasses.replace(plan.timeline, windows=plan.timeline.whole_windows)
    return dataclasses.replace(
        plan, given=given, timeline=timeline, keys_per_id=limits.KEYS_PER_ID, one_key_per_id=False
    )


class _EveryEvent(EventSummary):
    """Its table has a sample for each event, which is that event's amount as it came."""

    def _measure(self) -> Measure:
        return _RawAmounts(Wanted(["count"], [], finds_keys=True), None, 1, 1)


class _RawAmounts(OfEvents):
    def __init__(self, *settings: Any) -> None:
        super().__init__(*settings)
        self.most_samples = limits.TABLE_ROWS

    def samples_of(self, events: Events, totals: np.ndarray) -> np.ndarray:
        return events.amounts_or_ones().astype(np.float64).view(np.int64)


def _keeping_totals(statistic: Statistic) -> Statistic:
    if statistic.amounts is not Amounts.WHOLE:
        return _EveryEvent(1, 1, statistic.settings["bounds"], delta=0.1, salt=statistic.salt)
    if statistic.counting.sides > 1:
        return CroppedDotProduct(epsilon=1, cap=1, pan_private=False, salt=statistic.salt)
    if isinstance(statistic, Summary):  # Only there does an amount of zero give an ID a key.
        return Summary(1, (0, 1), delta=0.1, salt=statistic.salt)
    return DistinctCount(epsilon=1, deletions=True, pan_private=False, delta=0.1, salt=statistic.salt)
