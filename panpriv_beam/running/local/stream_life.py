"""The life of a local stream: how it starts or resumes, recovers from a loss, and stops."""

import contextlib
import threading

from panpriv_beam import stopping, storage
from panpriv_beam.clock import HOST, Clock
from panpriv_beam.connectors.backlog import Backlog
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.stream_source import Opening
from panpriv_beam.errors import Unreachable
from panpriv_beam.jobs.job import Job
from panpriv_beam.running import preparing, state_dir
from panpriv_beam.running.local import acknowledged
from panpriv_beam.running.local.checkpoint import NAME, Reading
from panpriv_beam.running.local.checkpointing import Checkpointer
from panpriv_beam.running.local.closing import RETRY_SECONDS, Stopped
from panpriv_beam.running.local.stream import Stream
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.starting import plan_start, send_again
from panpriv_beam.running.state_dir import StateDir, StreamNotes
from panpriv_beam.running.status import Screen
from panpriv_beam.windowing.windows import EARLIEST, iso, latest

SKIPS_SHOW = "A window is withheld if many of its messages were skipped or lack a field, which a missing row shows."

_STATUS_SECONDS = 0.5


def run_local_stream(job: Job, screen: Screen, clock: Clock = HOST, stop: threading.Event | None = None) -> None:
    """Returns once it has been stopped, by a signal or by `stop`."""
    preparing.check_places(job)
    if job.seal:
        job.seal.check()
    if not job.spec.state_dir:
        screen.say("Warning: Without state_dir, a restart withholds the open windows, or releases them again.")
    job = job.assuming(SKIPS_SHOW)
    with state_dir.opened(job) as state, contextlib.ExitStack() as clients:
        places = [job.spec.state_dir, job.spec.output.sketches, *(sink.path for sink in job.sinks)]
        if any(place and storage.is_remote(place) for place in places):
            clients.enter_context(storage.cloud.without_retries())
        for connector in job.connectors:
            clients.callback(connector.close)
        job = preparing.as_recorded(job, state, lambda text: screen.say(f"Warning: {text}"), clock)
        life = _Life(job, state, CheckedClock(clock), screen, stop or threading.Event())
        with contextlib.suppress(Stopped):
            life.run()
    screen.say("Stopped. The same command goes on from here." if life.checkpoint else "Stopped. No state was kept.")


class _Life:
    def __init__(
        self, job: Job, state: StateDir | None, clock: CheckedClock, screen: Screen, stop: threading.Event
    ) -> None:
        self._job = job
        self._state = state
        self._clock = clock
        self._screen = screen
        self._stop = stop
        self._stream = Stream(job, preparing.publishers(job, None, state), clock, screen, stop.is_set)
        self._queries = self._stream.queries
        self._sources = self._stream.sources
        self._checkpointer = Checkpointer(job, state, self._stream, clock)
        self.checkpoint = self._checkpointer.checkpoint
        if state and not self.checkpoint:
            screen.say("Warning: With no secret no state is kept, so a restart withholds the open windows.")
        self._has_recovered = False

    def run(self) -> None:
        stream, next_status = self._stream, 0.0
        self._start()
        # An interrupt at any moment could part the state from its offsets, so the loop ends its turn first.
        with stopping.on_signals(self._stop.set):
            while not self._stop.is_set():
                stream.turn()
                if any(source.is_lost for source in self._sources):
                    self._recover()
                if self._checkpointer.is_due:
                    self._checkpointer.take()
                if self._clock.monotonic() >= next_status:
                    next_status = self._clock.monotonic() + _STATUS_SECONDS
                    self._screen.show(stream.status())
            self._checkpointer.take()
        preparing.write_guarantee(self._job, self._state)

    def _start(self) -> None:
        """A job that has run before waits for its brokers. In a new one, the address is more likely wrong."""
        has_run, name = self._state and self._state.stream, state_dir.stream_name(self._job)
        resumed = self.checkpoint.restore(self._queries) if self.checkpoint and has_run else None
        if self._state and not resumed and not self._stream.can_read_again:
            acknowledged.check_none_is_lost(storage.join(self._state.checkpoints, NAME))
        while True:
            try:
                with contextlib.ExitStack() as stack:
                    backlogs = [
                        stack.enter_context(source.backlog(self._job.cleaner(source), self._clock, f"{name}-{side}"))
                        for side, source in enumerate(self._sources)
                    ]
                    return self._start_from(backlogs, resumed)
            except Unreachable as error:
                if not has_run:
                    raise
                self._screen.say(f"Warning: {error} Trying again.")
                self._clock.sleep(RETRY_SECONDS)

    def _start_from(self, backlogs: list[Backlog], resumed: Reading | None) -> None:
        job, state, stream, say = self._job, self._state, self._stream, self._screen.say
        notes = state.stream if state else None
        for backlog in backlogs:
            backlog.check(say)
        if not notes:
            for sink in job.sinks:
                sink.check()
        start = plan_start(
            job, state, backlogs, resumed is not None, say if stream.can_read_again else lambda _: None, self._clock
        )
        job = job.complete_from(start.complete_from)
        recorded = Recorded(job, state)
        for windows, query, wanted_from in zip(self._queries, job.queries, start.wanted_from, strict=True):
            windows.coverage = query.coverage
            windows.wanted_from = wanted_from or EARLIEST
            windows.recorded = set(recorded.complete(query.plan))
            windows.named_late = set(notes.late.get(next(iter(query.plan.given)), ())) if notes else set()
        if resumed:
            say("Resuming from the checkpoint in state_dir.")
        elif not stream.can_read_again:
            acknowledged.withhold(self._queries, state, self._clock.now(), say)
        if (resumed or not stream.can_read_again) and (
            until := latest(each.withheld_until() for each in self._queries)
        ):
            say(f"Windows that began before {iso(until)} are withheld, unless they were published.")

        lease = notes.lease if notes else None
        for side, backlog in enumerate(backlogs):
            opening = _resuming(side, backlog, notes, resumed) or Opening(start.positions[side], backlog.topic_ids)
            admission = stream.admission(side) if self.checkpoint else None
            opening = opening._replace(earlier_lease=lease, has_state_dir=state is not None, admission=admission)
            self._sources[side].open(opening)
        if state:
            self._take_over(state, is_resuming=resumed is not None)
        preparing.write_guarantee(job, state)

    def _take_over(self, state: StateDir, is_resuming: bool) -> None:
        """Flink's checkpoints, and drafts that a kill left, would be second copies of the state."""
        with storage.naming(state.checkpoints):
            found = {path.partition("/")[0] for path in storage.files_under(state.checkpoints)}
            if not is_resuming:
                storage.remove(storage.join(state.checkpoints, NAME))
        state.save()
        self._stream.closer.sent = send_again(self._job, state, self._stream.closer.send)
        self._checkpointer.note_as_acknowledged(state)
        with storage.naming(state.checkpoints):
            for name in found - {NAME}:
                storage.remove(storage.join(state.checkpoints, name))

    def _recover(self) -> None:
        """After a loss, what cannot be complete any more is withheld, and the other open windows are read again."""
        stream = self._stream
        stream.end_bundle()
        needed = stream.needed_positions() if stream.can_read_again else stream.positions
        answers = [source.recovery(positions) for source, positions in zip(self._sources, needed, strict=True)]
        recoveries = [answer for answer in answers if answer]
        if len(recoveries) < len(answers):
            self._clock.sleep(RETRY_SECONDS)
            return
        gaps = [gap for recovery in recoveries for gap in recovery.gaps]
        for query in self._queries:
            query.add_gaps(gaps)
        is_news = stream.can_read_again or not self._has_recovered  # Old messages go on expiring while it catches up.
        self._has_recovered = True
        if is_news and any(query.closed is None for query in self._queries):
            # Lost windows are named one by one from the last that closed. With none, the first is not known.
            for reason, end in {gap.reason: gap.end for gap in sorted(gaps, key=lambda gap: gap.end or 0)}.items():
                self._screen.say(f"Warning: Windows that began before {iso(end or 0)} are withheld, because {reason}.")
        stream.go_back([each.positions for each in recoveries], [each.topic_ids for each in recoveries])
        self._checkpointer.take()


def _resuming(side: int, backlog: Backlog, notes: StreamNotes | None, resumed: Reading | None) -> Opening | None:
    if not (notes and resumed):
        return None
    topic_ids = {topic: notes.topic_ids.get(topic, "") for topic in backlog.topic_ids}
    may_have_gaps = bool(backlog.gaps(notes.topic_ids, {}))
    return Opening(resumed.positions[side], topic_ids, may_have_gaps, resumed.notes[side] if resumed.notes else None)
