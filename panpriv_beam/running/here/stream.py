"""Runs a stream in this process.

messages → decode → sum by cell for up to a second → open windows → wait until whole → release → record → send
"""

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning.bundle_sums import BundleSums
from panpriv_beam.partitioning.fields import CleanColumns
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.message import Message, SealedMessage
from panpriv_beam.partitioning.windows import SECOND
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running.here.environment import Environment
from panpriv_beam.running.here.open_windows import OpenWindows
from panpriv_beam.running.here.owners import check_room
from panpriv_beam.running.starting import withheld_text
from panpriv_beam.running.status import Screen, Status
from panpriv_beam.sinks import estimates_file
from panpriv_beam.sources.streams.messages import MessageDecoder, dead_letter
from panpriv_beam.sources.streams.source import Messages, Positions
from panpriv_beam.sources.values.matching import NEARLY_MATCHED, near_miss_text

_BUNDLE_SECONDS, _RETRY_SECONDS = 1.0, 1.0


class Stopped(Exception):
    """The operator asked for a stop while the output was down. The last checkpoint stands."""


class Stream:
    def __init__(
        self,
        job: Job,
        questions: list[OpenWindows],
        publishers: list[Publisher],
        environment: Environment,
        screen: Screen,
        is_asked_to_stop: Callable[[], bool],
    ) -> None:
        self.questions = questions
        self.sent: dict[str, int] = {}
        """By statistic: every window that ends by this time has reached the output."""
        self.last_checkpoint: float | None = None
        self._publishers = publishers
        self._sources, self._output, self._dead_letters, self._clock = environment
        self._screen = screen
        self._is_asked_to_stop = is_asked_to_stop
        self._counts = Counter[str]()
        self._last_window_end = 0
        self._cleaners = [job.cleaner(each) for each in job.spec.input]
        self._decoders = list(map(MessageDecoder, self._cleaners))
        self._in_memory = [dataclasses.replace(each.grid, seal=None) for each in questions]  # Nothing is shuffled.
        self._bundle_from: list[Positions] = []
        self._bundle_began = 0.0
        self._begin_bundle()

    @property
    def positions(self) -> list[Positions]:
        return [dict(each.positions) for each in self._sources]

    def needed_positions(self) -> list[Positions]:
        """From which every open window can be read again. A partition that a window has not met starts at 0."""
        needed = [self.positions, *(each for question in self.questions for each in question.needed_positions())]
        return [
            {partition: min(each[side].get(partition, 0) for each in needed) for partition in positions}
            for side, positions in enumerate(self.positions)
        ]

    def turn(self) -> None:
        """Reads what has come, and publishes what is then whole."""
        self._bundle_from = self._bundle_from or self.positions
        for side, each in enumerate(self._sources):
            for messages in each.poll():
                self._take(side, messages)
        if any(each.is_lost for each in self._sources):
            return
        for each in self._sources:
            each.advance()
        complete_until = self._complete_until()
        is_due = complete_until and any(each.closed != each.last_over(complete_until) for each in self.questions)
        if is_due or self._clock.monotonic() - self._bundle_began > _BUNDLE_SECONDS:
            self.end_bundle()
        if complete_until and is_due:
            are_done = [self._close(at, complete_until) for at in range(len(self.questions))]
            if not all(are_done):
                self.go_back(self.needed_positions())

    def end_bundle(self) -> None:
        for by_question in self._sums:
            for question, sums in enumerate(by_question):
                for message in sums.flush():
                    self._deliver(question, message)
        known = set(self._counts)
        for cleaner in self._cleaners:
            cleaner.settle_counts(self._counts, may_stop=False)
        for name in self._counts.keys() - known:
            if name.startswith(NEARLY_MATCHED):
                self._screen.say(f"Warning: {near_miss_text(name)}")
        check_room(
            sum(shard.table_rows for each in self.questions for shards in each.shards.values() for shard in shards)
        )
        self._begin_bundle()

    def go_back(self, positions: list[Positions], topic_ids: list[dict[str, str]] | None = None) -> None:
        """Drops the state of the open windows, and reads them again."""
        for question in self.questions:
            question.forget()
        for side, each in enumerate(self._sources):
            each.seek(positions[side], topic_ids[side] if topic_ids else None)
        self._begin_bundle()

    def send(self, grid: Grid, bounds: tuple[int, int], rows: list[estimates_file.Record]) -> None:
        self._persistently(lambda: self._output.write_window(grid, len(self.questions) == 1, bounds, rows))

    def status(self, state: str = "running") -> Status:
        complete_until = self._complete_until()
        return Status(
            state,
            Counter(self._counts),
            self._last_window_end // SECOND,
            None if complete_until is None else (self._clock.now() - complete_until) / SECOND,
            unread={name: count for each in self._sources for name, count in each.unread().items()},
            holding=next(filter(None, (each.holding() for each in self._sources)), None),
            last_checkpoint=self.last_checkpoint,
        )

    def _begin_bundle(self) -> None:
        self._sums = [
            [BundleSums(grid, CleanColumns(at), side) for at, grid in enumerate(self._in_memory)]
            for side in range(len(self._decoders))
        ]
        self._bundle_from = []
        self._bundle_began, self._is_read_again = self._clock.monotonic(), False

    def _complete_until(self) -> int | None:
        return min((each.complete_until or 0 for each in self._sources), default=0) or None

    def _take(self, side: int, messages: Messages) -> None:
        events, dropped = self._decoders[side].decode(messages.values, messages.times)
        self._is_read_again |= not messages.is_first_reading
        if messages.is_first_reading:
            self._counts["messages"] += len(messages.values)
            self._counts.update(f"skipped_{cause}" for cause in dropped.values())
            if dropped and (sink := self._dead_letters[side]):
                letters = [dead_letter(cause, messages.values[at]) for at, cause in dropped.items()]
                self._persistently(lambda: sink.write_letters(letters))
        for question, sums in enumerate(self._sums[side]):
            for message in sums.add(events, None, None):
                self._deliver(question, message)

    def _deliver(self, question: int, message: Message | SealedMessage) -> None:
        assert isinstance(message, Message)
        self.questions[question].add(message, self._bundle_from, Counter() if self._is_read_again else self._counts)

    def _close(self, at: int, complete_until: int) -> bool:
        """False if it came to a window that was put off, which must be read again first."""
        question, publisher = self.questions[at], self._publishers[at]
        grid, withheld, is_done = question.grid, defaultdict(list), True
        for window in question.due(complete_until):
            if question.is_put_off(window):
                is_done = False
                break
            start, end = (edge or 0 for edge in grid.bounds(window))
            if not (reason := question.why_not_whole(window)):
                groups = question.release(window, publisher.saving, self.positions, self._counts)
                results = [result for drawn in groups for result in publisher.publish(grid, drawn, Counter())]
                self.send(grid, (start, end), estimates_file.records(grid, results))
                self._counts["windows_published"] += 1
                self._last_window_end = max(self._last_window_end, end)
                self.sent |= {name: max(end, self.sent.get(name, end)) for name in grid.given}
            elif start >= question.wanted_from and not self._is_recorded(at, window):
                withheld[reason].append(start)
            question.settle(window)
        if is_done:
            question.close_up_to(question.last_over(complete_until))
        for reason, starts in withheld.items():
            self._counts["windows_withheld"] += len(starts)
            self._screen.say(withheld_text(grid, starts, reason))
        return is_done

    def _is_recorded(self, at: int, window: int) -> bool:
        record, grid = self._publishers[at].record, self.questions[at].grid
        return bool(record) and all(record and record.of_window(grid, name, window) for name in grid.given)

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
            self._clock.sleep(_RETRY_SECONDS)
