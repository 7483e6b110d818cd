"""What makes a savepoint or a checkpoint of Flink's unfit to resume from."""

from panpriv_beam.connections.savepoints import is_from_a_drain
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.running.on_beam.launch import Launch
from panpriv_beam.running.starting import Say
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.sources.streams.kafka_backlog import KafkaBacklog


def check_savepoint(savepoint: str, launch: Launch, say: Say) -> None:
    if launch.ignores_savepoints:
        raise PanprivError(
            "Beam ignores --savepoint_path without --flink_master=HOST:PORT, or with --flink_submit_uber_jar, so the "
            "counts would be low. Start the job without it: with state_dir it reads its open windows again."
        )
    is_drained = is_from_a_drain(savepoint)
    if is_drained:
        raise PanprivError(
            "--savepoint_path was made by a drain, which gives up the open windows, so their counts would be low. "
            "Start the job without it."
        )
    if is_drained is None:
        say(
            "Warning: --savepoint_path cannot be read from here. If a drain made it, the counts of the windows that "
            "were open will be low: start the job without it."
        )


def obstacle_to_resuming(state: StateDir | None, kafkas: list[KafkaBacklog], say: Say) -> str | None:
    """A checkpoint knows only the partitions that there were. The reader commits an offset for each, even if empty."""
    notes = state.stream if state else None
    if kafkas and notes and notes.partitions not in (None, [len(each.held) for each in kafkas]):
        return "partitions have been added since"
    for kafka in kafkas:
        if lost := kafka.gaps(notes.topic_ids if notes else {}, {}):
            return lost[0].reason
        try:
            if not (committed := kafka.topics.committed(kafka.held)):
                raise Unreachable(f"The group {kafka.settings.group} has no offsets.")
        except Unreachable as error:  # The group's offsets may have expired, or not be ours to see.
            say(
                f"Warning: {error} If partitions were added or the topic recreated since the job stopped, "
                "its counts will be low. If so, start it with no state."
            )
            continue
        for partition, held in kafka.held.items():
            if partition not in committed:
                return f"the partition {partition} has been added since"
            if committed[partition] < held.start:
                return f"the brokers have since deleted records of {partition} that it had not read"
    return None
