"""When and in which order a local stream stores its checkpoint and its notes, and tells its inputs."""

from panpriv_beam import storage
from panpriv_beam.clock import Clock
from panpriv_beam.jobs.job import Job
from panpriv_beam.running import state_dir
from panpriv_beam.running.local import acknowledged
from panpriv_beam.running.local.checkpoint import NAME, Checkpoint, Reading
from panpriv_beam.running.local.stream import Stream
from panpriv_beam.running.state_dir import Acknowledged, StateDir, StreamNotes
from panpriv_beam.windowing.windows import SECOND, latest

_CHECKPOINT_SECONDS = 5.0
_CHECKPOINT_SHARE = 0.05  # Of the time. A large state is stored less often.
_MOST_LATE_WINDOWS = 1000


class Checkpointer:
    def __init__(self, job: Job, state: StateDir | None, stream: Stream, clock: Clock) -> None:
        self.checkpoint: Checkpoint | None = None
        """None if it could not serve a restart."""
        if state and (job.seal or stream.can_read_again):
            reading = [[source.topics for source in stream.sources], list(job.plan_of)]
            settings = state_dir.digest([state_dir.settings_of_state(job), reading])
            self.checkpoint = Checkpoint(storage.join(state.checkpoints, NAME), job.seal, settings)
        self._job = job
        self._state = state
        self._stream = stream
        self._queries = stream.queries
        self._sources = stream.sources
        self._clock = clock
        self._next_checkpoint = 0.0
        self._acknowledged: dict[str, Acknowledged] = {}

    @property
    def is_due(self) -> bool:
        return self._clock.monotonic() >= self._next_checkpoint

    def take(self) -> None:
        """Of an input that cannot be read again, it must hold every open window. Until it can, the last one stands."""
        stream, began = self._stream, self._clock.monotonic()
        stream.end_bundle()
        is_ready = stream.can_read_again or not self.checkpoint or all(query.is_all_stored for query in self._queries)
        if state := self._state:
            stream.patiently("state_dir", lambda: self._store(state, is_ready))
        for source in self._sources:
            source.lease_is_stored()
            if is_ready:
                source.commit()
        self._next_checkpoint = began + max(_CHECKPOINT_SECONDS, (self._clock.monotonic() - began) / _CHECKPOINT_SHARE)

    def note_as_acknowledged(self, state: StateDir) -> None:
        """From here on, the messages of the open windows may be."""
        if not self._stream.can_read_again:
            self._acknowledged = acknowledged.windows_of(self._queries)
        self._note(state)

    def _store(self, state: StateDir, is_ready: bool) -> None:
        stream, checkpoint = self._stream, self.checkpoint
        # With new topic IDs in the notes, offsets of the old topics must not be left for a restart to find.
        if checkpoint and state.stream and state.stream.topic_ids != self._topic_ids():
            with storage.naming(checkpoint.path):
                storage.remove(checkpoint.path)
        self._note(state)
        if checkpoint and is_ready:
            positions = stream.positions if self._job.seal else stream.needed_positions()
            checkpoint.write(self._queries, Reading(positions, [source.notes() for source in self._sources]))
            stream.last_checkpoint = self._clock.now() / SECOND
        if is_ready and not stream.can_read_again:
            self.note_as_acknowledged(state)

    def _topic_ids(self) -> dict[str, str]:
        return {topic: identifier for each in self._sources for topic, identifier in each.topic_ids.items()}

    def _note(self, state: StateDir) -> None:
        """What a later run needs if it has no checkpoint, on either engine."""
        by_name = {name: query for query in self._queries for name in query.plan.given}
        notes = StreamNotes(
            state_dir.settings_of_state(self._job),
            state_dir.stream_name(self._job),
            waits_for_checkpoint=False,
            whole_from={name: latest([each.coverage.complete_from, each.lost_until]) for name, each in by_name.items()},
            topic_ids=self._topic_ids(),
            sent=dict(self._stream.closer.sent),
            late={name: sorted(each.named_late)[-_MOST_LATE_WINDOWS:] for name, each in by_name.items()},
            acknowledged=self._acknowledged,
            lease=max(source.lease for source in self._sources),
        )
        state.note(notes)
