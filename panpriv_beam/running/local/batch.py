"""Runs a batch job on this machine's cores without Beam, which takes longer to load than most such jobs take to run.

The steps are those of the pipeline: each worker sums its splits by cell, and this process holds every shard.
"""

import contextlib
import functools
import itertools
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from typing import NamedTuple

from panpriv_beam.aggregation import bundle_sums
from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.release import release
from panpriv_beam.aggregation.result import Result
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.aggregation.store import WindowStore, check_room, sharding_of
from panpriv_beam.connectors.source import SplitSize
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.formats.batch import CannotSplit
from panpriv_beam.parsing.rows import Split
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.incremental.manifest import Manifest
from panpriv_beam.running.local import forked
from panpriv_beam.running.local.cores import usable_cores
from panpriv_beam.running.reading import Findings, SplitReader, checked_together

_LEAST_TASK_BYTES, _MOST_TASK_BYTES = 2**24, 2**30
_WORKER_OPTIONS = re.compile(
    r"(--direct_num_workers[= ](?P<count>\d+)|--direct_running_mode[= ]multi_(processing|threading)| )*"
)

_Sent = tuple[int, Message]
"""With the number of its query."""


class _Task(NamedTuple):
    reader: SplitReader
    splits: Sequence[Split]
    shardings: list[Sharding]


def workers_for(job: Job, beam_options: Sequence[str]) -> int | None:
    """How many workers to run the job with here; None if it needs Beam, or the options ask for it."""
    options = _WORKER_OPTIONS.fullmatch(" ".join(beam_options))
    if job.is_stream or job.needs_beam or not options:
        return None
    return int(options["count"] or 0) or usable_cores()


def run_locally(run: BatchRun, workers: int, progress: str | None = None) -> tuple[list[Result], Counter[str]]:
    """Gives what it has published, and the operator's counts."""
    stores, findings = read_locally(run, workers, progress)
    results, counts = [], findings.counts
    coverages, publishers = run.coverages(findings), run.publishers()
    by_query = [  # A query with too many rows is refused here, before another has been released.
        store.finish_all(coverage, publisher.saving is not None, counts)
        for store, coverage, publisher in zip(stores, coverages, publishers, strict=True)
    ]
    for store, finished, publisher in zip(stores, by_query, publishers, strict=True):
        for drawn in release(store.sharding, finished, publisher.saving, {}):
            results += publisher.publish(store.sharding.plan, drawn, counts)
    run.write_output(results)
    return results, counts


def read_locally(run: BatchRun, workers: int, progress: str | None = None) -> tuple[list[WindowStore], Findings]:
    """Each query's state, with nothing released."""
    if run.job.seal:
        run.job.seal.check()
    try:
        return _read(run, workers, progress, functools.partial(_split_bytes, workers) if workers > 1 else None)
    except CannotSplit:
        return _read(run, workers, progress, None)


def _read(
    run: BatchRun, workers: int, progress: str | None, split_size: SplitSize | None
) -> tuple[list[WindowStore], Findings]:
    job, shardings = run.job, list(map(sharding_of, run.job.plans))
    tasks = [
        _Task(SplitReader(job.cleaner(source), side, progress, run.needs_manifest), splits, shardings)
        for side, source in enumerate(job.sources)
        for splits in _shared_out(run.splits(side, split_size), workers)
    ]
    stores, findings = list(map(WindowStore, shardings)), []
    for store in stores:
        store.windows.update(store.sharding.plan.timeline.listed_windows)
    with contextlib.closing(_side_by_side(job, tasks, workers)) as arrivals:
        for arrival in arrivals:
            if isinstance(arrival, Findings):
                findings.append(arrival)
            else:
                query, message = arrival
                _take(stores[query], message)
                check_room(stores)
    return stores, checked_together(findings)


def _take(store: WindowStore, message: Message) -> None:
    """Messages wait only while they are small beside the shards that they would bring into being."""
    plan = store.sharding.plan
    store.enqueue(message)
    plan.check_size(len(store.windows))
    if store.waiting_bytes > min(bundle_sums.HELD_BYTES, 4 * len(store.windows) * plan.bytes_a_window):
        store.add_enqueued()


def _task_count(workers: int, total_bytes: int) -> int:
    rounds = -(-total_bytes // (workers * _MOST_TASK_BYTES))
    return max(1, min(workers * rounds, total_bytes // _LEAST_TASK_BYTES))


def _split_bytes(workers: int, total_bytes: int) -> int:
    """Finding where a split starts has a cost, so there are only enough of them to even out the tasks."""
    return max(_LEAST_TASK_BYTES, total_bytes // (4 * _task_count(workers, total_bytes)))


def _shared_out(splits: Sequence[Split], workers: int) -> list[list[Split]]:
    """Into runs of about equal size, as many for each worker."""
    total = sum(split.size for split in splits)
    count = _task_count(workers, total)
    runs: dict[int, list[Split]] = defaultdict(list)
    before = 0
    for split in splits:
        runs[(before + split.size // 2) * count // (total + 1)].append(split)
        before += split.size
    return list(runs.values())


def _summed(task: _Task) -> Iterator[_Sent | Findings]:
    """The task's messages, and then its findings."""
    sums = [
        BundleSums(sharding, CleanColumns(query), task.reader.side, by_pane=True)
        for query, sharding in enumerate(task.shardings)
    ]
    findings = Findings(Counter(), Manifest())
    for events in task.reader.events(task.splits, findings):
        for query, of_query in enumerate(sums):
            yield from ((query, message) for message in of_query.add(events, None, None))
    for query, of_query in enumerate(sums):
        yield from ((query, message) for message in of_query.flush())
        findings.counts.update(of_query.counts)
    yield findings


def _side_by_side(job: Job, tasks: list[_Task], workers: int) -> Generator[_Sent | Findings, None, None]:
    """Processes are faster than threads, but cannot be forked beside a network client, nor safely on other systems."""
    if workers == 1 or len(tasks) <= 1:
        yield from itertools.chain.from_iterable(map(_summed, tasks))
    elif sys.platform == "linux" and all(source.can_fork for source in job.sources):
        yield from forked.in_order(_summed, tasks, workers)
    else:
        pool = futures.ThreadPoolExecutor(workers)
        try:
            yield from itertools.chain.from_iterable(pool.map(lambda task: list(_summed(task)), tasks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
