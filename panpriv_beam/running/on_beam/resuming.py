"""How a stream on Beam starts: from a checkpoint, by reading its open windows again, or by withholding them.

Whichever it is, a window is published whole or the operator is told why not. Beam's reader starts at its group's
offsets, so they are set before the job is launched. A job with no group of its own gets one that is named after it.
"""

import contextlib
import dataclasses
from dataclasses import dataclass, field

from panpriv_beam import storage
from panpriv_beam.connections.kafka_client import PartlyUnreachable
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.windows import SECOND, now
from panpriv_beam.running.here import checkpoint
from panpriv_beam.running.on_beam.launch import Launch
from panpriv_beam.running.on_beam.obstacles import check_savepoint, obstacle_to_resuming
from panpriv_beam.running.on_beam.witness import Witness
from panpriv_beam.running.resending import send_again
from panpriv_beam.running.starting import Say, say_where_it_starts, start_afresh
from panpriv_beam.running.state_dir import StateDir, StreamNotes, settings_of_state
from panpriv_beam.sinks.direct import sink_for
from panpriv_beam.sources.settings import KafkaInput
from panpriv_beam.sources.streams.kafka_backlog import KafkaBacklog, kafka_backlog
from panpriv_beam.sources.streams.source import Partition, Positions
from panpriv_beam.sources.streams.topics import STALE

START_UP = 120 * SECOND
"""Allowed for a cluster to begin reading, where the place that it begins at cannot be fixed."""

_RESUMING = ("savepoint_path", "update", "create_from_snapshot")
_UNCHECKED = "So only the watermark says when a window is whole, and open windows cannot be read again."
_RENEW = (
    "To end that, stop it, remove the checkpoints from state_dir, and start it again without --savepoint_path: "
    "it then reads its open windows again."
)


@dataclass
class Start:
    job: Job
    launch: Launch
    waits_for_checkpoint: bool = True
    witness: Witness | None = None
    empty_partitions: list[Partition] = field(default_factory=list)
    commits_offsets: bool = True
    """A restored reader keeps its old settings, and an earlier release's may have had no group."""


def prepare(job: Job, launch: Launch, state: StateDir | None, say: Say) -> Start:
    """It may set a consumer group's offsets, so no other copy of the job may be running."""
    if savepoint := launch.given.get("savepoint_path"):
        check_savepoint(savepoint, launch, say)
    with contextlib.ExitStack() as stack:
        kafkas = [] if launch.is_dry_run else _look_at_kafka(job, launch, stack, say)
        launch = _evenly_parallel(_with_checkpoints(job, launch, state, kafkas, say), kafkas, say)
        earlier = state.stream if state else None
        sent, commits = earlier.sent if earlier else {}, True
        if is_resuming := any(map(launch.given.get, _RESUMING)):
            times = [earlier.whole_from.get(next(iter(grid.given))) if earlier else None for _, grid in job.questions]
            kafkas, commits = _with_stale_offsets(kafkas, say)
        else:
            times, kafkas = _read_afresh(job, launch, state, kafkas, say)
        if not launch.is_dry_run:
            sent |= _check_output(job, None if is_resuming else state, say)
        job = _with_kafka_settings(job, kafkas, launch).whole_from(times)
        # Only a job that waits for checkpoints has rows in them, so one that takes over such state must go on waiting.
        waits = state is None or (is_resuming and (earlier is None or earlier.waits_for_checkpoint))
        if state:
            whole_from = {name: grid.whole_from for name, grid in job.grids.items()}
            counts = [len(each.held) for each in kafkas] or None
            topic_ids = {topic: identifier for each in kafkas for topic, identifier in each.ends.topic_ids.items()}
            name = launch.given["job_name"]
            state.stream = StreamNotes(settings_of_state(job), name, waits, whole_from, counts, topic_ids, sent)
        witness = Witness([(each.settings, each.ends) for each in kafkas]) if kafkas else None
        by_create_time = (kafka for kafka in kafkas if kafka.settings.record_time == "create")
        empty = [partition for kafka in by_create_time for partition, held in kafka.held.items() if not held]
        return Start(job, launch, waits, witness, empty, commits)


def attached(job: Job, launch: Launch, say: Say) -> Start:
    """For a job that is running already. It changes nothing."""
    with contextlib.ExitStack() as stack:
        inputs = [(each.settings, each.ends) for each in _look_at_kafka(job, launch, stack, say)]
        return Start(job, launch, witness=Witness(inputs) if inputs else None)


def _look_at_kafka(job: Job, launch: Launch, stack: contextlib.ExitStack, say: Say) -> list[KafkaBacklog]:
    """Empty if the inputs are not all Kafka's, or this process lacks the means to look at them."""
    inputs = [source.kafka for source in job.spec.input if source.kafka]
    if len(inputs) < len(job.spec.input):
        return []
    try:
        kafkas = [
            stack.enter_context(kafka_backlog(job.cleaner(source), group=f"{launch.given['job_name']}-{side}"))
            for side, source in enumerate(job.spec.input)
        ]
    except PartlyUnreachable:
        raise
    except Unreachable as error:
        if job.spec.state_dir and (notes := StateDir(job).stream) and notes.partitions:  # It could look before.
            raise
        say(f"Warning: {error} {_UNCHECKED}")
        return []
    for kafka in kafkas:
        kafka.settings = _with_its_record_time(kafka.settings, kafka.of_topics.stamps_on_append)
        kafka.check(say)
    return kafkas


def _with_its_record_time(settings: KafkaInput, on_append: bool | None) -> KafkaInput:
    """Beam's reader fails on every record of the other kind, and Flink restarts it without end."""
    if on_append is None or settings.record_time == "processing":
        return settings
    needed = "log_append" if on_append else "create"
    if settings.record_time != needed and "record_time" in settings.model_fields_set:
        kind = "LogAppendTime" if on_append else "CreateTime"
        raise PanprivError(f"The topic's timestamps are {kind}. Set kafka.record_time: {needed}, or leave it out.")
    return settings.model_copy(update={"record_time": needed})


def _evenly_parallel(launch: Launch, kafkas: list[KafkaBacklog], say: Say) -> Launch:
    """Beam splits the partitions evenly, if need be between more readers than there are tasks. A task with two
    readers takes turns between them, and waits on the idle one for every record of the other."""
    wanted = int(launch.given.get("parallelism") or 0)
    counts = [len(kafka.held) for kafka in kafkas]
    if not launch.on_flink or wanted < 2 or all(count <= wanted or count % wanted == 0 for count in counts):
        return launch
    even = next(
        tasks for tasks in range(wanted, 0, -1) if all(count <= tasks or count % tasks == 0 for count in counts)
    )
    say(
        f"Warning: The job runs with --parallelism={even}, as {wanted} does not divide the partitions and would be "
        "far slower. For more tasks, give a divisor of the number of partitions, or that number."
    )
    return launch.with_option("parallelism", even)


def _with_checkpoints(job: Job, launch: Launch, state: StateDir | None, kafkas: list[KafkaBacklog], say: Say) -> Launch:
    """Names the place for checkpoints, and the one to resume from. A cluster that cannot be seen may ignore that."""
    is_told_to = any(map(launch.given.get, _RESUMING))
    can_resume = launch.cluster and not launch.ignores_savepoints
    latest = state.latest_checkpoint() if state and can_resume else None
    if (is_told_to or latest) and state and state.stream and state.stream.settings != settings_of_state(job):
        raise PanprivError(
            "The stored state was made with other statistics or shards. Restore them, or remove the checkpoints "
            "in state_dir: the job then reads its open windows again."
        )
    obstacle = obstacle_to_resuming(state, kafkas, say) if launch.given.get("savepoint_path") or latest else None
    if obstacle and is_told_to:
        raise PanprivError(f"The job cannot resume from --savepoint_path: {obstacle}. Start it without.")
    if state and not launch.is_dry_run:
        storage.remove(storage.join(state.checkpoints, checkpoint.NAME))
    if not (state and launch.on_flink):
        return launch
    if obstacle:
        say(f"The job cannot resume from its checkpoint: {obstacle}.")
    elif latest and not is_told_to:
        say(f"Resuming from {latest}.")
        launch = launch.with_defaults(savepoint_path=_as_uri(latest))
    if not is_told_to:
        state.remove_checkpoints(but_for_latest=bool(latest) and not obstacle)
    return launch.with_defaults(state_backend="filesystem", state_backend_storage_path=_as_uri(state.checkpoints))


def _with_stale_offsets(kafkas: list[KafkaBacklog], say: Say) -> tuple[list[KafkaBacklog], bool]:
    """The group's offsets may be of a later checkpoint than the one resumed from. Also says whether it has any."""
    has_offsets = True
    try:
        if any(kafka.topics.is_auto_committed(kafka.held) for kafka in kafkas):
            say(
                "Warning: The reader in this state commits offsets ahead of its checkpoints, so after a backlog a "
                f"window may close early, with a low count. {_RENEW}"
            )
        for kafka in kafkas:
            if committed := kafka.topics.committed(kafka.held):
                kafka.topics.commit(committed, STALE)
            has_offsets &= bool(committed)
    except Unreachable as error:
        say(f"Warning: The consumer group's offsets cannot be set. {error} {_UNCHECKED}")
        return [], False
    if not has_offsets:
        say(f"Warning: With no offsets to go by, this run closes windows by the watermark alone. {_RENEW}")
    return kafkas, has_offsets


def _read_afresh(
    job: Job, launch: Launch, state: StateDir | None, kafkas: list[KafkaBacklog], say: Say
) -> tuple[list[int | None], list[KafkaBacklog]]:
    """For each question, the time from which it will have every event; and the inputs, if their offsets are set."""
    if kafkas:
        offsets, whole_from, _ = start_afresh(job, state, kafkas, say)
        try:
            for kafka, each in zip(kafkas, offsets, strict=True):
                _pin(kafka, each)
        except Unreachable as error:
            say(f"Warning: The consumer group's offsets cannot be set. {error} {_UNCHECKED}")
        else:
            return whole_from, kafkas
    times = [_unpinned(job, launch, state, say)] * len(job.questions)
    say_where_it_starts(times, "", say)
    return times, []


def _pin(kafka: KafkaBacklog, offsets: Positions) -> None:
    """Reading starts one record sooner: until it has had a record, a partition holds every window open."""
    before = {each: kafka.topics.last(each, range(kafka.held[each].start, offset)) for each, offset in offsets.items()}
    kafka.topics.commit({each: last.offset if last else offsets[each] for each, last in before.items()})


def _unpinned(job: Job, launch: Launch, state: StateDir | None, say: Say) -> int | None:
    """Where the place that reading starts at is not ours to choose."""
    sources = job.spec.input
    if any((each.kafka and each.kafka.offsets == "latest") or (each.pubsub and each.pubsub.topic) for each in sources):
        return now() + (10 * SECOND if launch.is_local else START_UP)
    if any(each.pubsub for each in sources) and (launch.is_local or (state and state.stream)):
        return now()
    if any(each.pubsub or (each.kafka and each.kafka.group) for each in sources):
        say("Warning: If an earlier run took part of a window, its count will be low. Set window.start past it.")
    return None


def _check_output(job: Job, state: StateDir | None, say: Say) -> dict[str, int]:
    """Refuses a missing topic. With no checkpoint to repeat them, sends the recorded windows that may not have been."""
    if not (job.spec.output.kafka or job.spec.output.path):
        return {}
    with contextlib.closing(sink_for(job.spec.output)) as sink:
        try:
            sink.check()
            is_only = len(job.questions) == 1
            return send_again(job, state, lambda grid, *rest: sink.write_window(grid, is_only, *rest)) if state else {}
        except Unreachable as error:
            say(f"Warning: {error} So windows that an earlier run recorded but did not send are not sent again.")
            return {}


def _with_kafka_settings(job: Job, kafkas: list[KafkaBacklog], launch: Launch) -> Job:
    """With its offsets set, Flink's reader must fail, and not pass over records that the brokers have deleted."""
    if not kafkas:
        return job
    strict = {"offsets": "none"} if launch.on_flink else {}
    inputs = tuple(
        each.model_copy(update={"kafka": kafka.settings.model_copy(update=strict)})
        for each, kafka in zip(job.spec.input, kafkas, strict=True)
    )
    return dataclasses.replace(job, spec=job.spec.model_copy(update={"input": inputs}))


def _as_uri(path: str) -> str:
    return path if storage.is_remote(path) else f"file://{path}"
