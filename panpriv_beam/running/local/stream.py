"""The loop of a local stream.

messages → decode → gather for up to a second → open windows → wait until complete → release → record → send
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import cast

from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.store import check_room
from panpriv_beam.clock import Clock
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.backlog import Positions
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.stream_source import Messages, StreamSource
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.messages import MessageDecoder, dead_letter
from panpriv_beam.parsing.values.matching import NEARLY_MATCHED, near_miss_text
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.running.starting import withheld_text
from panpriv_beam.running.status import Screen, Status
from panpriv_beam.windowing.windows import SECOND

RETRY_SECONDS = 1.0
_BUNDLE_SECONDS = 1.0


class Stopped(Exception):
    """The operator asked for a stop while the output was down. The last checkpoint stands."""


class Stream:
    def __init__(
        self,
        job: Job,
        queries: list[OpenWindows],
        publishers: list[Publisher],
        clock: Clock,
        screen: Screen,
        is_asked_to_stop: Callable[[], bool],
    ) -> None:
        self.queries = queries
        self.sent: dict[str, int] = {}
        """By statistic: every window that ends by this time has reached the output."""
        self.last_checkpoint: float | None = None
        self._publishers = publishers
        self.sources = [source for source in job.sources if isinstance(source, StreamSource)]
        self._output = cast(Sink, job.sink)
        self._clock = clock
        self._screen = screen
        self._is_asked_to_stop = is_asked_to_stop
        self._counts = Counter[str]()
        self._last_window_end = 0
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
        complete_until = self._complete_until()
        is_due = complete_until and any(each.closed != each.last_over(complete_until) for each in self.queries)
        if is_due or self._clock.monotonic() - self._bundle_began > _BUNDLE_SECONDS:
            self.end_bundle()
        if complete_until and is_due:
            are_done = [self._close(*pair, complete_until) for pair in zip(self.queries, self._publishers, strict=True)]
            if not all(are_done):
                self.go_back(self.needed_positions())

    def end_bundle(self) -> None:
        for by_query in self._sums:
            for query, sums in enumerate(by_query):
                for message in sums.flush():
                    self._deliver(query, message)
        known = set(self._counts)
        for cleaner in self._cleaners:
            cleaner.settle_counts(self._counts, may_stop=False)
        for name in self._counts.keys() - known:
            if name.startswith(NEARLY_MATCHED):
                self._screen.say(f"Warning: {near_miss_text(name)}")
        check_room(query.store for query in self.queries)
        self._begin_bundle()

    def go_back(self, positions: list[Positions], topic_ids: list[dict[str, str]] | None = None) -> None:
        """Drops the state of the open windows, and reads them again."""
        for query in self.queries:
            query.forget()
        for side, source in enumerate(self.sources):
            source.seek(positions[side], topic_ids[side] if topic_ids else None)
        self._begin_bundle()

    def send(self, plan: Plan, bounds: tuple[int, int], rows: list[estimates_file.Row]) -> None:
        self._persistently(lambda: self._output.write_window(plan, len(self.queries) == 1, bounds, rows))

    def status(self, state: str = "running") -> Status:
        complete_until = self._complete_until()
        return Status(
            state,
            Counter(self._counts),
            self._last_window_end // SECOND,
            None if complete_until is None else (self._clock.now() - complete_until) / SECOND,
            unread={name: count for source in self.sources for name, count in source.unread().items()},
            holding=next(filter(None, (source.holding() for source in self.sources)), None),
            last_checkpoint=self.last_checkpoint,
        )

    def _begin_bundle(self) -> None:
        self._sums = [
            [BundleSums(query.store.sharding, CleanColumns(at), side) for at, query in enumerate(self.queries)]
            for side in range(len(self._decoders))
        ]
        self._bundle_from = []
        self._bundle_began = self._clock.monotonic()
        self._is_read_again = False

    def _complete_until(self) -> int | None:
        return min((source.complete_until or 0 for source in self.sources), default=0) or None

    def _take(self, side: int, messages: Messages) -> None:
        events, dropped = self._decoders[side].decode(messages.values, messages.times)
        self._is_read_again |= not messages.is_first_reading
        if messages.is_first_reading:
            self._counts["messages"] += len(messages.values)
            self._counts.update(f"skipped_{cause}" for cause in dropped.values())
            if dropped and (sink := self.sources[side].dead_letters):
                letters = [dead_letter(cause, messages.values[at]) for at, cause in dropped.items()]
                self._persistently(lambda: sink.write_letters(letters))
        for query, sums in enumerate(self._sums[side]):
            for message in sums.add(events, None, None):
                self._deliver(query, message)

    def _deliver(self, query: int, message: Message) -> None:
        self.queries[query].add(message, self._bundle_from, Counter() if self._is_read_again else self._counts)

    def _close(self, query: OpenWindows, publisher: Publisher, complete_until: int) -> bool:
        """False if it came to a window that was deferred, which must be read again first."""
        due = query.due(complete_until)
        ready = list(itertools.takewhile(lambda step: not query.is_deferred(step), due))
        withheld = defaultdict(list)
        for step in ready:
            start = query.plan.timeline.bounds(step)[0] or 0
            if not (reason := query.coverage.why_incomplete(step)):
                self._publish(query, publisher, step)
            elif start >= query.wanted_from and not publisher.has_recorded(query.plan, step):
                withheld[reason].append(start)
            query.settle(step)
        for reason, starts in withheld.items():
            self._counts["windows_withheld"] += len(starts)
            self._screen.say(withheld_text(query.plan, starts, reason))
        if ready == due:
            query.close_up_to(query.last_over(complete_until))
        return ready == due

    def _publish(self, query: OpenWindows, publisher: Publisher, step: int) -> None:
        plan = query.plan
        start, end = (edge or 0 for edge in plan.timeline.bounds(step))
        groups = query.release(step, publisher.saving, self.positions, self._counts)
        results = [result for drawn in groups for result in publisher.publish(plan, drawn, Counter())]
        self.send(plan, (start, end), estimates_file.rows_of(plan, results))
        self._counts["windows_published"] += 1
        self._last_window_end = max(self._last_window_end, end)
        self.sent |= {name: max(end, self.sent.get(name, end)) for name in plan.given}

    def _persistently(self, write: Callable[[], None]) -> None:
        """The input waits in its topic meanwhile."""
        for attempt in itertools.count():
            try:
                return write()
            except PanprivError as error:
                if not attempt:
                    self._screen.say(f"Warning: The output is down, and the job waits for it. {error}")
            self._screen.show(self.status("waiting for its output"))
            if self._is_asked_to_stop():
                raise Stopped
            self._clock.sleep(RETRY_SECONDS)
