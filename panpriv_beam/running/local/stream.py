"""The loop of a local stream.

messages → decode → gather for up to a second → open windows → wait until complete → release → record → send
"""

from collections import Counter
from collections.abc import Callable
from typing import cast

import numpy as np

from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.store import check_room
from panpriv_beam.connectors.backlog import Positions
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.stream_source import Admission, Messages, StreamSource
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.messages import Decoded, MessageDecoder, dead_letter
from panpriv_beam.parsing.values.cleaning import MOST_CLOCK_BEHIND
from panpriv_beam.parsing.values.deriving import FAILED, failure_text
from panpriv_beam.parsing.values.matching import NEARLY_MATCHED, near_miss_text
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running.local.closing import Closer, Patience
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.running.starting import late_text
from panpriv_beam.running.status import Screen, Status
from panpriv_beam.windowing.windows import SECOND, iso

MOST_BYTES = 2**30
"""Of a backlog's sums. Past that, it is read in several passes."""

_BUNDLE_SECONDS = 1.0


class Stream:
    def __init__(
        self,
        job: Job,
        publishers: list[Publisher],
        clock: CheckedClock,
        screen: Screen,
        is_asked_to_stop: Callable[[], bool],
    ) -> None:
        self.sources = [source for source in job.sources if isinstance(source, StreamSource)]
        self.can_read_again = all(source.can_read_again for source in self.sources)
        self.queries = [OpenWindows(each, MOST_BYTES // len(job.queries), self.can_read_again) for each in job.queries]
        self.last_checkpoint: float | None = None
        self.patiently = Patience(clock, screen, self.status, is_asked_to_stop)
        self._counts = Counter[str]()
        self.closer = Closer(cast(Sink, job.sink), len(job.queries) == 1, self._counts, self.patiently)
        self._publishers = publishers
        self._clock = clock
        self._began = clock.monotonic()
        self._doubt: str | None = None
        self._screen = screen
        self._cleaners = list(map(job.cleaner, job.sources))
        self._decoders = list(map(MessageDecoder, self._cleaners))
        self._bundle_from: list[Positions] = []
        self._bundle_began = 0.0
        self._begin_bundle()

    @property
    def positions(self) -> list[Positions]:
        return [dict(source.positions) for source in self.sources]

    def needed_positions(self) -> list[Positions]:
        """From which every open window can be read again. A partition that a window has not met starts at 0."""
        needed = [self.positions, *(each for query in self.queries for each in query.needed_positions())]
        return [
            {partition: min(each[side].get(partition, 0) for each in needed) for partition in positions}
            for side, positions in enumerate(self.positions)
        ]

    def admission(self, side: int) -> Admission:
        decoder = self._decoders[side].uncounted()

        def times_of(messages: Messages) -> np.ndarray:
            return np.asarray(np.min([marks.times for marks in self._decoded(decoder, messages).marks], axis=0))

        def horizon(complete_until: int | None) -> int:
            return min(query.horizon(complete_until or self._clock.now()) for query in self.queries)

        return Admission(times_of, horizon)

    def turn(self) -> None:
        """Reads what has come, and publishes what is then complete."""
        self._bundle_from = self._bundle_from or self.positions
        for side, source in enumerate(self.sources):
            for messages in source.poll():
                self._take(side, messages)
        if any(source.is_lost for source in self.sources):
            return
        for source in self.sources:
            source.advance()
        self._check_the_clock()
        complete_until = self._complete_until()
        is_due = complete_until and any(query.is_due(complete_until) for query in self.queries)
        if is_due or self._clock.monotonic() - self._bundle_began > _BUNDLE_SECONDS:
            self.end_bundle()
        if complete_until and is_due:
            self._close(complete_until)

    def end_bundle(self) -> None:
        for by_query in self._sums:
            for at, sums in enumerate(by_query):
                for message in sums.flush():
                    self._deliver(at, message)
        for query in self.queries:
            query.make_room(self._clock.now())
            if late := query.newly_late():
                self._screen.say(f"Warning: {late_text(list(query.plan.given), late)}")
        known = set(self._counts)
        for cleaner in self._cleaners:
            cleaner.settle_counts(self._counts, may_stop=False)
        for name in self._counts.keys() - known:
            if name.startswith(NEARLY_MATCHED):
                self._screen.say(f"Warning: {near_miss_text(name)}")
            elif name.startswith(FAILED):
                self._screen.say(f"Warning: {failure_text(name, 'some messages')}")
        check_room(query.store for query in self.queries)
        self._begin_bundle()

    def go_back(self, positions: list[Positions], topic_ids: list[dict[str, str]] | None = None) -> None:
        """Drops the state of the open windows if they can be read again, and reads on from there."""
        for query in self.queries if self.can_read_again else ():
            query.forget()
        for side, source in enumerate(self.sources):
            source.seek(positions[side], topic_ids[side] if topic_ids else None)
        self._begin_bundle()

    def status(self, state: str = "running") -> Status:
        """Until the input is known to be complete at all, its lag is the age of this run."""
        complete_until, age = self._complete_until(), self._clock.monotonic() - self._began
        holding = next(filter(None, (source.holding() for source in self.sources)), None)
        return Status(
            state,
            Counter(self._counts),
            self.closer.last_window_end // SECOND,
            age if complete_until is None else max((self._clock.now() - complete_until) / SECOND, 0),
            unread={name: count for source in self.sources for name, count in source.unread().items()},
            holding=("all", self._doubt) if self._doubt else holding,
            last_checkpoint=self.last_checkpoint,
        )

    def _begin_bundle(self) -> None:
        self._sums = [
            [
                BundleSums(each.store.sharding, CleanColumns(at), side, is_cut=False, by_pane=True)
                for at, each in enumerate(self.queries)
            ]
            for side in range(len(self._decoders))
        ]
        self._bundle_from = []
        self._bundle_began = self._clock.monotonic()
        self._is_read_again = False

    def _complete_until(self) -> int | None:
        return min((source.complete_until or 0 for source in self.sources), default=0) or None

    def _decoded(self, decoder: MessageDecoder, messages: Messages) -> Decoded:
        now = self._clock.latest()
        values, times, _, attributes = messages
        return self.patiently("schema registry", lambda: decoder.decode(values, times, attributes, now))

    def _take(self, side: int, messages: Messages) -> None:
        events, dropped, marks = self._decoded(self._decoders[side], messages)
        self._is_read_again |= not messages.is_first_reading
        if messages.is_first_reading:
            self._counts["messages"] += len(messages.values)
            self._counts.update(f"skipped_{cause}" for cause in dropped.values())
            if dropped and (sink := self.sources[side].dead_letters):
                letters = [dead_letter(cause, messages.values[at]) for at, cause in dropped.items()]
                self.patiently("output", lambda: sink.write_letters(letters), PanprivError)
        for at, query in enumerate(self.queries):
            rows = marks[at].within(query.plan.timeline, self._clock.latest() + MOST_CLOCK_BEHIND)
            query.note(marks[at].take(rows), messages.times[rows], self._bundle_from, messages.is_first_reading)
            for message in self._sums[side][at].add(events, None, None):
                self._deliver(at, message)

    def _deliver(self, query: int, message: Message) -> None:
        self.queries[query].add(message, self._bundle_from, Counter() if self._is_read_again else self._counts)

    def _check_the_clock(self) -> None:
        earlier, self._doubt = self._doubt, self._clock.check()
        if self._doubt and self._doubt != earlier:
            self._screen.say(f"Warning: Windows close by the earliest clock, since {self._doubt}. Check its time.")
        if self._clock.is_confirmed:
            soon = self._clock.latest() + 5 * SECOND
            are_undone = [query.undo_the_future(soon) for query in self.queries]
            if any(are_undone):
                self._screen.say(f"A clock was ahead. Windows that began before {iso(soon)} are withheld, and no more.")

    def _close(self, complete_until: int) -> None:
        self._withhold_the_first_windows()
        pairs = zip(self.queries, self._publishers, strict=True)
        are_done = [self.closer.close(query, publisher, complete_until, self.positions) for query, publisher in pairs]
        if not all(are_done):
            self.go_back(self.needed_positions())

    def _withhold_the_first_windows(self) -> None:
        """Of an input that may have begun in their middle, unless `window.start` vouches for it, or it is history."""
        began = max(source.began or 0 for source in self.sources)
        new = [query for query in self.queries if began and query.closed is None and query.plan.timeline.start is None]
        if doubtful := [query for query in new if not query.arrivals.is_history()]:
            for query in doubtful:
                query.begin_at(began)
            self._screen.say(
                f"The input may have no older messages. Windows that began before {iso(began)} are withheld."
            )
