"""Reads a job's input into exact totals, for `evaluate` and `init`. Nothing here is private, and nothing is stored."""

import dataclasses

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.table_shard import TableShard
from panpriv_beam.running import preparing
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.here.batch import read_here, workers_for
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.cropped_dot_product import CroppedDotProduct
from panpriv_beam.statistics.summary import Summary
from panpriv_beam.tables.table import Table, joined


def in_memory(job: Job) -> Job:
    """The same job with no state_dir, no output and no seal."""
    if job.is_stream or any(each.bigquery for each in job.spec.input):
        raise PanprivError("This reads files, or a topic with kafka.until. Give a sample of the events with --input.")
    spec = job.spec.model_copy(update={"state_dir": None, "output": type(job.spec.output)()})
    questions = [each._replace(grid=dataclasses.replace(each.grid, seal=None)) for each in job.questions]
    result = dataclasses.replace(job, spec=spec, questions=questions)
    preparing.check_places(result, needs_output=False)
    return result


def exact_totals(job: Job) -> dict[str, dict[int, Table]]:
    """By statistic and whole window: each ID's total under every key that it has."""
    questions = [each._replace(grid=_unbounded(each.grid)) for each in job.questions]
    twin = dataclasses.replace(job, questions=questions)
    totals: dict[str, dict[int, Table]] = {name: {} for name in job.grids}
    for owners in read_here(BatchRun(twin, None, None), workers_for(twin, []) or 1)[0]:
        for window, shards in owners.states():
            for at, name in enumerate(owners.grid.given):
                totals[name][window] = joined(
                    [each.tables[at].whole() for each in shards if isinstance(each, TableShard)]
                )
    return totals


def _unbounded(grid: Grid) -> Grid:
    given = {name: _keeping_totals(each) for name, each in grid.given.items()}
    return dataclasses.replace(
        grid, given=given, windows=grid.whole_windows, keys_per_id=limits.KEYS_PER_ID, one_key_per_id=False
    )


def _keeping_totals(statistic: Statistic) -> Statistic:
    if statistic.counting.sides > 1:
        return CroppedDotProduct(epsilon=1, cap=1, pan_private=False, salt=statistic.salt)
    return Summary(1, (0, 1), delta=0.1, salt=statistic.salt)
