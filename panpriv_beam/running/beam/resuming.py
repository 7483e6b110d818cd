"""How a stream on Beam carries out its start: from a checkpoint, or by setting where its readers begin."""

import contextlib
import dataclasses
from typing import NamedTuple

from panpriv_beam import storage
from panpriv_beam.connectors.backlog import BeamReader, Starts, Tracker
from panpriv_beam.connectors.base import Say
from panpriv_beam.errors import PanprivError, PartlyUnreachable, Unreachable
from panpriv_beam.jobs.job import Job
from panpriv_beam.running.beam.launch import Launch
from panpriv_beam.running.beam.savepoints import check_savepoint
from panpriv_beam.running.local import checkpoint
from panpriv_beam.running.starting import plan_start, say_where_it_starts, send_again
from panpriv_beam.running.state_dir import StateDir, StreamNotes, settings_of_state
from panpriv_beam.windowing.windows import SECOND, now

LOCAL_START_UP, START_UP = 10 * SECOND, 120 * SECOND
"""Allowed for a runner to begin reading, where the place that it begins at cannot be fixed."""

RESUMING = ("savepoint_path", "update", "create_from_snapshot")
_UNCHECKED = "So only the watermark says when a window is complete, and open windows cannot be read again."


class Prepared(NamedTuple):
    job: Job
    launch: Launch
    trackers: list[Tracker]
    """One for each input, or none."""
    waits_for_checkpoint: bool = True
    tracks_offsets: bool = False
    """Whether the trackers are told what is in the state."""


def prepare(job: Job, launch: Launch, state: StateDir | None, say: Say) -> Prepared:
    """It may set a consumer group's offsets, so no other copy of the job may be running."""
    if savepoint := launch.given.get("savepoint_path"):
        check_savepoint(savepoint, launch, say)
    earlier = state.stream if state else None
    with contextlib.ExitStack() as stack:
        readers = [] if launch.is_dry_run else _readers(job, launch, earlier, stack, say)
        launch = _evenly_parallel(_with_checkpoints(job, launch, state, readers, say), readers, say)
        is_resuming = any(map(launch.given.get, RESUMING))
        start = plan_start(job, state, readers, is_resuming, say) if readers or is_resuming else None
        try:
            has_offsets = not is_resuming or False not in [reader.resume(say) for reader in readers]
            for reader, positions in zip(readers, start.positions if start else (), strict=False):
                reader.start_at(positions)
        except Unreachable as error:
            say(f"Warning: The consumer group's offsets cannot be set. {error} {_UNCHECKED}")
            readers, has_offsets = [], False
        if start and (readers or is_resuming):
            job = job.complete_from(start.complete_from)
        else:
            job = job.complete_from([_start_of_its_own(job, launch, earlier, say)] * len(job.queries))
        if readers:
            job = dataclasses.replace(job, sources=[reader.source(launch.runner, say) for reader in readers])
        sent = {} if launch.is_dry_run else _check_output(job, None if is_resuming else state, say)

        # Only a job that waits for checkpoints has rows in them, so one that takes over such state must go on waiting.
        waits = state is None or (is_resuming and (earlier is None or earlier.waits_for_checkpoint))
        if state:
            state.stream = StreamNotes(
                settings_of_state(job),
                launch.given["job_name"],
                waits,
                {name: coverage.complete_from for _, plan, coverage in job.queries for name in plan.given},
                _partition_counts(readers) or None,
                {topic: identifier for reader in readers for topic, identifier in reader.topic_ids.items()},
                (earlier.sent if earlier else {}) | sent,
                earlier.late if earlier else {},
            )
        trackers = [reader.tracker() for reader in readers]
        return Prepared(job, launch, trackers, waits, bool(trackers) and has_offsets and launch.runner.is_flink)


def attached(job: Job, launch: Launch, state: StateDir | None, say: Say) -> Prepared:
    """For a job that is running already. It changes nothing."""
    with contextlib.ExitStack() as stack:
        readers = _readers(job, launch, state.stream if state else None, stack, say)
        return Prepared(job, launch, [reader.tracker() for reader in readers])


def _readers(
    job: Job, launch: Launch, earlier: StreamNotes | None, stack: contextlib.ExitStack, say: Say
) -> list[BeamReader]:
    """Empty unless this process can look at every input."""
    name = launch.given["job_name"]
    found = [source.beam_reader(job.cleaner(source), f"{name}-{side}") for side, source in enumerate(job.sources)]
    try:
        readers = [stack.enter_context(reader) for reader in found if reader] if all(found) else []
    except Unreachable as error:
        could_look_before = earlier and earlier.partitions
        if could_look_before or isinstance(error, PartlyUnreachable):
            raise
        say(f"Warning: {error} {_UNCHECKED}")
        return []
    for reader in readers:
        reader.check(say)
    return readers


def _partition_counts(readers: list[BeamReader]) -> list[int]:
    return [len(reader.end_positions) for reader in readers]


def _evenly_parallel(launch: Launch, readers: list[BeamReader], say: Say) -> Launch:
    """Beam splits the partitions evenly, if need be between more readers than there are tasks. A task with two
    readers takes turns between them, and waits on the idle one for every record of the other."""
    wanted = int(launch.given.get("parallelism") or 0)
    counts = _partition_counts(readers)

    def is_even(tasks: int) -> bool:
        return all(count <= tasks or count % tasks == 0 for count in counts)

    if not launch.runner.is_flink or wanted < 2 or is_even(wanted):
        return launch
    even = max(filter(is_even, range(1, wanted)))
    say(
        f"Warning: The job runs with --parallelism={even}, as {wanted} does not divide the partitions and would be "
        "far slower. For more tasks, give a divisor of the number of partitions, or that number."
    )
    return launch.with_option("parallelism", even)


def _with_checkpoints(job: Job, launch: Launch, state: StateDir | None, readers: list[BeamReader], say: Say) -> Launch:
    """Names the place for checkpoints, and the one to resume from. A cluster that cannot be seen may ignore that."""
    is_told_to = any(map(launch.given.get, RESUMING))
    can_resume = launch.cluster and not launch.ignores_savepoints
    latest = state.latest_checkpoint() if state and can_resume else None
    if (is_told_to or latest) and state and state.stream and state.stream.settings != settings_of_state(job):
        raise PanprivError(
            "The stored state was made with other statistics or shards. Restore them, or remove the checkpoints "
            "in state_dir: the job then reads its open windows again."
        )
    obstacle = (
        _obstacle(state.stream if state else None, readers, say)
        if launch.given.get("savepoint_path") or latest
        else None
    )
    if obstacle and is_told_to:
        raise PanprivError(f"The job cannot resume from --savepoint_path: {obstacle}. Start it without.")
    if state and not launch.is_dry_run:
        storage.remove(storage.join(state.checkpoints, checkpoint.NAME))
    if not (state and launch.runner.is_flink):
        return launch
    if obstacle:
        say(f"The job cannot resume from its checkpoint: {obstacle}.")
    elif latest and not is_told_to:
        say(f"Resuming from {latest}.")
        launch = launch.with_defaults(savepoint_path=_as_uri(latest))
    if not is_told_to:
        state.remove_checkpoints(but_for_latest=bool(latest) and not obstacle)
    return launch.with_defaults(state_backend="filesystem", state_backend_storage_path=_as_uri(state.checkpoints))


def _obstacle(earlier: StreamNotes | None, readers: list[BeamReader], say: Say) -> str | None:
    if readers and earlier and earlier.partitions not in (None, _partition_counts(readers)):
        return "partitions have been added since"
    topic_ids = earlier.topic_ids if earlier else {}
    return next(filter(None, (reader.obstacle_to_resuming(topic_ids, say) for reader in readers)), None)


def _start_of_its_own(job: Job, launch: Launch, earlier: StreamNotes | None, say: Say) -> int | None:
    """From when it has every event, if the place that reading starts at is not ours to choose."""
    starts, complete_from = {source.beam_starts for source in job.sources}, None
    if Starts.AT_THE_END in starts:
        complete_from = now() + (LOCAL_START_UP if launch.runner.is_local else START_UP)
    elif Starts.AFTER_ACKNOWLEDGED in starts and (launch.runner.is_local or earlier):
        complete_from = now()
    elif starts != {Starts.AT_THE_BEGINNING}:
        say("Warning: If an earlier run took part of a window, its count will be low. Set window.start past it.")
    say_where_it_starts([complete_from], "", say)
    return complete_from


def _check_output(job: Job, state: StateDir | None, say: Say) -> dict[str, int]:
    """Refuses a missing topic. With no checkpoint to repeat them, sends the recorded windows that may not have been."""
    if job.sink is None or not job.sink.is_used_at_launch:
        return {}
    with contextlib.closing(job.sink) as sink:
        try:
            sink.check()
            is_only = len(job.queries) == 1
            return send_again(job, state, lambda plan, some: sink.write_windows(plan, is_only, some)) if state else {}
        except Unreachable as error:
            say(f"Warning: {error} So windows that an earlier run recorded but did not send are not sent again.")
            return {}


def _as_uri(path: str) -> str:
    return path if storage.is_remote(path) else f"file://{path}"
