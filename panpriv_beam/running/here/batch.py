"""Runs a batch job on this machine's cores without Beam, which takes longer to load than most such jobs take to run.

The steps are those of the pipeline: each worker sums its pieces by cell, and this process owns every shard.
"""

import contextlib
import dataclasses
import functools
import itertools
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from typing import NamedTuple

from panpriv_beam import storage
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.bundle_sums import BundleSums
from panpriv_beam.partitioning.fields import CleanColumns
from panpriv_beam.partitioning.message import Message, SealedMessage
from panpriv_beam.partitioning.shard import Result
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.cores import usable_cores
from panpriv_beam.running.here import forked
from panpriv_beam.running.here.owners import Owners, check_room
from panpriv_beam.sources.files.pieces import FilePiece, PieceSize
from panpriv_beam.sources.formats.batch import CannotSplit
from panpriv_beam.sources.rows import Piece, check_most_are_good, with_progress
from panpriv_beam.sources.survey import Survey

_LEAST_TASK_BYTES, _MOST_TASK_BYTES = 2**24, 2**30
_WORKER_OPTIONS = re.compile(
    r"(--direct_num_workers[= ](?P<count>\d+)|--direct_running_mode[= ]multi_(processing|threading)| )*"
)

_Sent = tuple[int, Message | SealedMessage]
"""With the number of its question."""


class _Task(NamedTuple):
    job: Job
    side: int
    pieces: Sequence[Piece]
    progress: str | None
    is_surveyed: bool


class _Findings(NamedTuple):
    counts: Counter[str]
    survey: Survey


def workers_for(job: Job, beam_options: Sequence[str]) -> int | None:
    """How many workers to run the job with here; None if it needs Beam, or the options ask for it."""
    spec, options = job.spec, _WORKER_OPTIONS.fullmatch(" ".join(beam_options))
    needs_beam = (
        job.is_stream or spec.output.pubsub or spec.output.bigquery or any(each.bigquery for each in spec.input)
    )
    if needs_beam or not options:
        return None
    return int(options["count"] or 0) or usable_cores()


def run_here(run: BatchRun, workers: int, progress: str | None = None) -> Counter[str]:
    """Gives the operator's counts."""
    results, counts = released_here(run, workers, progress)
    write_output(run, results)
    return counts


def write_output(run: BatchRun, results: list[Result]) -> None:
    if settings := run.job.spec.output.kafka:
        from panpriv_beam.sinks.kafka_producer import produce  # Its clients are slow to load.

        produce(settings, run.rows(results))
    elif run.job.spec.output.path:
        run.write_file(results)


def read_here(run: BatchRun, workers: int, progress: str | None = None) -> tuple[list[Owners], Counter[str], Survey]:
    """Each question's state, with nothing released."""
    if run.job.seal:
        run.job.seal.check()
    try:
        piece_size = functools.partial(_piece_bytes, workers) if workers > 1 else None
        owners, (counts, survey) = _read(run, workers, progress, piece_size)
    except CannotSplit:
        owners, (counts, survey) = _read(run, workers, progress, None)
    check_most_are_good(counts)
    return owners, counts, survey


def released_here(run: BatchRun, workers: int, progress: str | None = None) -> tuple[list[Result], Counter[str]]:
    owners, counts, survey = read_here(run, workers, progress)
    results = []
    for each, verdict, publisher in zip(owners, run.verdicts(survey), run.publishers(), strict=True):
        for drawn in each.release(verdict, publisher.saving, counts):
            results += publisher.publish(each.grid, drawn, counts)
    return results, counts


def _read(
    run: BatchRun, workers: int, progress: str | None, piece_size: PieceSize | None
) -> tuple[list[Owners], _Findings]:
    job = run.job
    tasks = [
        _Task(job, side, some, progress, run.is_surveyed)
        for side, each in enumerate(run.pieces(piece_size))
        for some in _shared_out(each, workers)
    ]
    owners, findings = [Owners(grid) for _, grid in job.questions], _Findings(Counter(), Survey())
    with contextlib.closing(_side_by_side(job, tasks, workers)) as results:
        for result in results:
            if isinstance(result, _Findings):
                findings.counts.update(result.counts)
                findings.survey.add(result.survey)
            else:
                owners[result[0]].add(result[1])
                check_room(sum(each.table_rows for each in owners))
    return owners, findings


def _task_count(workers: int, total_bytes: int) -> int:
    rounds = -(-total_bytes // (workers * _MOST_TASK_BYTES))
    return max(1, min(workers * rounds, total_bytes // _LEAST_TASK_BYTES))


def _piece_bytes(workers: int, total_bytes: int) -> int:
    """Finding where a piece starts has a cost, so there are only enough of them to even out the tasks."""
    return max(_LEAST_TASK_BYTES, total_bytes // (4 * _task_count(workers, total_bytes)))


def _shared_out(pieces: Sequence[Piece], workers: int) -> list[list[Piece]]:
    """Into runs of about equal size, as many for each worker."""
    total = sum(piece.size for piece in pieces)
    count = _task_count(workers, total)
    runs: dict[int, list[Piece]] = defaultdict(list)
    before = 0
    for piece in pieces:
        runs[(before + piece.size // 2) * count // (total + 1)].append(piece)
        before += piece.size
    return list(runs.values())


def _summed(task: _Task) -> Iterator[_Sent | _Findings]:
    """The task's messages, and then its findings."""
    job, counts, survey = task.job, Counter[str](), Survey()
    cleaner = job.cleaner(job.spec.input[task.side])
    in_memory = [dataclasses.replace(grid, seal=None) for _, grid in job.questions]  # Nothing is shuffled or stored.
    sums = [BundleSums(grid, CleanColumns(at), task.side) for at, grid in enumerate(in_memory)]
    for piece in task.pieces:
        for events in with_progress(piece.events(cleaner, counts), counts, task.progress):
            if task.is_surveyed:
                survey.note(
                    task.side,
                    piece.path if isinstance(piece, FilePiece) else "",
                    [grid for _, grid in job.questions],
                    events,
                )
            for question, each in enumerate(sums):
                yield from ((question, message) for message in each.add(events, None, None))
    cleaner.settle_counts(counts, may_stop=False)
    for question, each in enumerate(sums):
        yield from ((question, message) for message in each.flush())
        counts.update(each.counts)
    yield _Findings(counts, survey)


def _side_by_side(job: Job, tasks: list[_Task], workers: int) -> Generator[_Sent | _Findings, None, None]:
    """Processes are faster than threads, but cannot be forked beside a network client, nor safely on other systems."""
    if workers == 1 or len(tasks) <= 1:
        yield from itertools.chain.from_iterable(map(_summed, tasks))
    elif sys.platform == "linux" and all(each.path and not storage.is_remote(each.path) for each in job.spec.input):
        yield from forked.in_order(_summed, tasks, workers)
    else:
        pool = futures.ThreadPoolExecutor(workers)
        try:
            yield from itertools.chain.from_iterable(pool.map(lambda task: list(_summed(task)), tasks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
