"""The life of a local stream: how it starts or resumes, when it takes a checkpoint, and how it stops."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from panpriv_beam import storage
from panpriv_beam.clock import HOST, Clock
from panpriv_beam.connectors.backlog import Backlog, Positions
from panpriv_beam.errors import Unreachable
from panpriv_beam.jobs.job import Job
from panpriv_beam.running import enforcing, preparing, state_dir
from panpriv_beam.running.local.checkpoint import NAME, Checkpoint
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.running.local.stream import RETRY_SECONDS, Stopped, Stream
from panpriv_beam.running.starting import plan_start, send_again
from panpriv_beam.running.state_dir import StateDir, StreamNotes
from panpriv_beam.running.status import Screen
from panpriv_beam.windowing.windows import EARLIEST, SECOND, iso, latest

MOST_BYTES = 2**30
"""Of open windows. Past that, a backlog is read in several passes."""

_CHECKPOINT_SECONDS, _STATUS_SECONDS = 5.0, 0.5
_CHECKPOINT_SHARE = 0.05  # Of the time. A large state is stored less often.


def run_local_stream(job: Job, screen: Screen, clock: Clock = HOST, stop: threading.Event | None = None) -> None:
    """Returns once it has been stopped, by a signal or by `stop`."""
    preparing.check_places(job)
    if job.seal:
        job.seal.check()
    if not job.spec.state_dir:
        screen.say("Warning: Without state_dir, a restart withholds the open windows, or releases them again.")
    with state_dir.opened(job) as state, contextlib.ExitStack() as clients, contextlib.suppress(Stopped):
        for connector in job.connectors:
            clients.callback(connector.close)
        _Life(job, state, clock, screen, stop or threading.Event()).run()
    screen.say("Stopped. The same command goes on from here." if job.spec.state_dir else "Stopped. No state was kept.")


class _Life:
    def __init__(self, job: Job, state: StateDir | None, clock: Clock, screen: Screen, stop: threading.Event) -> None:
        self._job = job
        self._state = state
        self._clock = clock
        self._screen = screen
        self._stop = stop
        self._queries = [OpenWindows(query, MOST_BYTES // len(job.queries)) for query in job.queries]
        self._stream = Stream(job, self._queries, preparing.publishers(job, None, state), clock, screen, stop.is_set)
        self._sources = self._stream.sources
        reading = [[source.topics for source in self._sources], list(job.plan_of)]
        settings = state_dir.digest([state_dir.settings_of_state(job), reading])
        self._checkpoint = Checkpoint(storage.join(state.checkpoints, NAME), job.seal, settings) if state else None
        self._next_checkpoint = 0.0

    def run(self) -> None:
        stream, next_status = self._stream, 0.0
        self._start()
        with _stopping_on_signals(self._stop):
            while not self._stop.is_set():
                stream.turn()
                if any(source.is_lost for source in self._sources):
                    self._recover()
                if self._clock.monotonic() >= self._next_checkpoint:
                    self._take_checkpoint()
                if self._clock.monotonic() >= next_status:
                    next_status = self._clock.monotonic() + _STATUS_SECONDS
                    self._screen.show(stream.status())
            self._take_checkpoint()
        preparing.write_guarantee(self._job, self._state)

    def _start(self) -> None:
        """A job that has run before waits for its brokers. In a new one, the address is more likely wrong."""
        has_run = self._state and self._state.stream
        resumed = self._checkpoint.restore(self._queries) if self._checkpoint and has_run else None
        while True:
            try:
                with contextlib.ExitStack() as stack:
                    backlogs = [
                        stack.enter_context(source.backlog(self._job.cleaner(source))) for source in self._sources
                    ]
                    return self._start_from(backlogs, resumed)
            except Unreachable as error:
                if not has_run:
                    raise
                self._screen.say(f"Warning: {error} Trying again.")
                self._clock.sleep(RETRY_SECONDS)

    def _start_from(self, backlogs: list[Backlog], positions: list[Positions] | None) -> None:
        job, state, stream, say = self._job, self._state, self._stream, self._screen.say
        notes = state.stream if state else None
        for backlog in backlogs:
            backlog.check(say)
        if not notes:
            for sink in job.sinks:
                sink.check()
        start = plan_start(job, state, backlogs, positions is not None, say, self._clock)
        job = job.complete_from(start.complete_from)
        enforcing.check_stream(job, state, self._clock)
        for windows, query, wanted_from in zip(self._queries, job.queries, start.wanted_from, strict=True):
            windows.coverage = query.coverage
            windows.wanted_from = wanted_from or EARLIEST

        for side, (source, backlog) in enumerate(zip(self._sources, backlogs, strict=True)):
            if notes and positions is not None:
                topic_ids = {topic: notes.topic_ids.get(topic, "") for topic in backlog.topic_ids}
                source.open(positions[side], topic_ids, may_have_gaps=bool(backlog.gaps(notes.topic_ids, {})))
            else:
                source.open(start.positions[side], backlog.topic_ids, may_have_gaps=False)
        if positions is not None:
            say("Resuming from the checkpoint in state_dir.")
        if state:
            if positions is None and self._checkpoint:
                storage.remove(self._checkpoint.path)
            stream.sent = send_again(job, state, stream.send)
            self._note(state)
            with storage.naming(state.checkpoints):  # Flink's, and drafts that a kill left, would be second copies.
                for name in {path.partition("/")[0] for path in storage.files_under(state.checkpoints)} - {NAME}:
                    storage.remove(storage.join(state.checkpoints, name))
        preparing.write_guarantee(job, state)

    def _recover(self) -> None:
        """After a loss, what cannot be complete any more is withheld, and the other open windows are read again."""
        stream = self._stream
        stream.end_bundle()
        answers = [
            source.recovery(needed) for source, needed in zip(self._sources, stream.needed_positions(), strict=True)
        ]
        recoveries = [answer for answer in answers if answer]
        if len(recoveries) < len(answers):
            self._clock.sleep(RETRY_SECONDS)
            return
        gaps = [gap for recovery in recoveries for gap in recovery.gaps]
        for query in self._queries:
            query.add_gaps(gaps)
        if any(query.closed is None for query in self._queries):
            # Lost windows are named one by one from the last that closed. With none, the first is not known.
            for reason, end in {gap.reason: gap.end for gap in sorted(gaps, key=lambda gap: gap.end or 0)}.items():
                self._screen.say(f"Warning: Windows that began before {iso(end or 0)} are withheld, because {reason}.")
        stream.go_back([each.positions for each in recoveries], [each.topic_ids for each in recoveries])
        self._take_checkpoint()

    def _take_checkpoint(self) -> None:
        stream, began = self._stream, self._clock.monotonic()
        stream.end_bundle()
        if self._state and self._checkpoint:
            # With new topic IDs in the notes, offsets of the old topics must not be left for a restart to find.
            if self._state.stream and self._state.stream.topic_ids != self._topic_ids():
                storage.remove(self._checkpoint.path)
            self._note(self._state)
            self._checkpoint.write(self._queries, stream.positions if self._job.seal else stream.needed_positions())
            stream.last_checkpoint = self._clock.now() / SECOND
        for source in self._sources:
            source.commit()
        self._next_checkpoint = began + max(_CHECKPOINT_SECONDS, (self._clock.monotonic() - began) / _CHECKPOINT_SHARE)

    def _topic_ids(self) -> dict[str, str]:
        return {topic: identifier for each in self._sources for topic, identifier in each.topic_ids.items()}

    def _note(self, state: StateDir) -> None:
        """What a later run needs if it has no checkpoint, on either engine."""
        complete_from = {
            name: latest([query.coverage.complete_from, query.lost_until])
            for query in self._queries
            for name in query.plan.given
        }
        settings, name = state_dir.settings_of_state(self._job), state_dir.stream_name(self._job)
        notes = StreamNotes(settings, name, False, complete_from, None, self._topic_ids(), dict(self._stream.sent))
        if notes != state.stream:
            state.stream = notes
            state.save()


@contextlib.contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """An interrupt at any moment could part the state from its offsets, so the loop ends its turn first."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
