"""Where a Kafka stream starts to read when it has no state, and from when it then has every event. For every engine."""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.partitioning import wholeness
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.slot import SLOTS
from panpriv_beam.partitioning.wholeness import Doubt
from panpriv_beam.partitioning.windows import iso, now
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.sources.settings import KafkaInput
from panpriv_beam.sources.streams.bounded_kafka import absent_columns, deleted_until
from panpriv_beam.sources.streams.consumer import Positions
from panpriv_beam.sources.streams.end_offsets import ends_now
from panpriv_beam.sources.streams.messages import MessageDecoder
from panpriv_beam.sources.streams.topics import Topics, TopicSettings, settings_of_topics, topics_of
from panpriv_beam.sources.values.cleaning import MOST_AHEAD, Cleaner

Say = Callable[[str], None]

_MOST_NAMED = 200


class KafkaStart:
    """One input, as it is now."""

    def __init__(self, settings: KafkaInput, cleaner: Cleaner, topics: Topics) -> None:
        self.settings, self.topics, self._decoder = settings, topics, MessageDecoder(cleaner)
        self._has_own_group = bool(cleaner.source.kafka and cleaner.source.kafka.group)
        self.held = {partition: topics.offsets(partition) for partition in topics.partitions()}
        self.ends, self._found = ends_now(settings), settings_of_topics(settings)
        self.of_topics = self._found or TopicSettings()

    def check(self, say: Say) -> None:
        for column in absent_columns(self.topics, self.held, self._decoder):
            say(f"Warning: None of the topic's first or last messages has the field {column}. Is it misspelt?")
        if self._found is None:
            say("Warning: The topic's settings cannot be read. If it is compacted, the counts of a backlog are low.")
        elif self.of_topics.compaction_lag is not None:
            say("Warning: The topic is compacted. Windows older than its min.compaction.lag.ms are withheld.")

    def usual_offsets(self) -> Positions:
        """Where a reader would start if left alone."""
        offsets, committed = {}, self.topics.committed(self.held) if self._has_own_group else {}
        for partition, held in self.held.items():
            otherwise = held.start if self.settings.offsets == "earliest" else held.stop
            is_usable = committed.get(partition, -1) >= held.start
            offsets[partition] = min(committed[partition], held.stop) if is_usable else otherwise
        return offsets

    def offsets_at(self, moment: int) -> Positions:
        return {partition: self.topics.offset_at(partition, moment) for partition in self.held}

    def unread_until(self, offsets: Positions) -> int | None:
        """The time just past the records that lie before these offsets, or once did; None if there are none."""
        times = []
        for partition, offset in offsets.items():
            held = self.held[partition]
            if last := self.topics.last(partition, range(held.start, offset)):
                is_the_latest = self.topics.offset_at(partition, last.time + 1000) >= offset
                times.append(min(last.time + 1000, now()) if is_the_latest else now())
            elif held.start > 0:
                times.append(deleted_until(self.topics, partition, held, self._decoder))
        return max(times, default=None)

    def losses(self, topic_ids: dict[str, str], positions: Positions) -> list[Doubt]:
        """What a reader of these topics, at these positions, can no longer read."""
        doubts, recreated = [], self.recreated(topic_ids)
        for partition, held in self.held.items():
            position = 0 if partition.topic in recreated else positions.get(partition)
            if position is not None and position < held.start:
                doubts.append(
                    Doubt(None, deleted_until(self.topics, partition, held, self._decoder), wholeness.DELETED)
                )
            elif position is not None and position > self.ends.offsets.get(
                partition, position
            ):  # The log was cut back.
                doubts.append(Doubt(None, now(), wholeness.DELETED))
        if recreated:
            doubts.append(Doubt(None, now(), wholeness.RECREATED))
        if self.of_topics.compaction_lag is not None:
            doubts.append(Doubt(None, now() - self.of_topics.compaction_lag, wholeness.COMPACTED))
        return doubts

    def recreated(self, topic_ids: dict[str, str]) -> set[str]:
        return {
            topic for topic, identifier in self.ends.topic_ids.items() if topic_ids.get(topic, identifier) != identifier
        }


class FreshStart(NamedTuple):
    offsets: list[Positions]
    """For each input."""
    whole_from: list[int | None]
    """For each question."""
    wanted: list[int | None]
    """For each question: windows that begin before this were settled earlier, or were never asked for."""


def looked_at(job: Job, side: int, stack: contextlib.ExitStack, group: str | None = None) -> KafkaStart:
    """`group` is for an input that has none of its own."""
    source = job.spec.input[side]
    if source.kafka is None:
        raise PanprivError("Kafka cannot be paired with another kind of input here.")
    settings = source.kafka.model_copy(update={"group": source.kafka.group or group})
    return KafkaStart(settings, job.cleaner(source), stack.enter_context(topics_of(settings)))


def start_afresh(job: Job, state: StateDir | None, kafkas: list[KafkaStart], say: Say) -> FreshStart:
    """Without a record, a window that is read again might be released again, so reading then starts where it would."""
    offsets = [kafka.usual_offsets() for kafka in kafkas]
    unread = _unread(kafkas, offsets)
    wanted: list[int | None] = [None] * len(job.questions)
    recorded = Recorded(job, state.record.entries() if state else [])
    if state:
        is_at_the_end = all(
            offset == kafka.held[partition].stop
            for kafka, each in zip(kafkas, offsets, strict=True)
            for partition, offset in each.items()
        )
        reached = unread and (now() if is_at_the_end else unread)
        wanted = [_first_wanted(grid, state, recorded.complete(grid), reached) for _, grid in job.questions]
    if state and (state.stream or None not in wanted):
        lead = MOST_AHEAD * any(selection.time for selection, _ in job.questions)  # A producer's clock may be fast.
        offsets = [kafka.offsets_at(max(min(each or 0 for each in wanted) - lead, 0)) for kafka in kafkas]
        unread = _unread(kafkas, offsets)
    topic_ids = state.stream.topic_ids if state and state.stream else {}
    lost = [doubt.end for kafka in kafkas for doubt in kafka.losses(topic_ids, {})]
    whole_from = [latest([unread, each, *lost]) for each in wanted]
    for (_, grid), first, whole in zip(job.questions, wanted, whole_from, strict=True):
        _name_withheld(grid, first, whole, recorded.complete(grid), say)
    say_where_it_starts(whole_from, "" if state else " With state_dir, they would be read again.", say)
    return FreshStart(offsets, whole_from, wanted)


def say_where_it_starts(whole_from: list[int | None], hint: str, say: Say) -> None:
    if known := [each for each in whole_from if each is not None]:
        withheld = f"Windows that began before {iso(min(known))} are withheld.{hint}"
        say(f"There is no state to resume from. {withheld} Later windows are read from their start.")


def latest(times: Iterable[int | None]) -> int | None:
    return max((each for each in times if each is not None), default=None)


def _unread(kafkas: list[KafkaStart], offsets: list[Positions]) -> int | None:
    return latest(kafka.unread_until(each) for kafka, each in zip(kafkas, offsets, strict=True))


def _first_wanted(grid: Grid, state: StateDir, recorded: frozenset[int], reached: int | None) -> int | None:
    """The start of the first window that may still be to publish; None if all that the topics hold is."""
    assert grid.windows
    name = next(iter(grid.given))
    before = state.stream.whole_from.get(name) if state.stream else None
    if recorded:
        first = _first_gap(grid, recorded) if state.stream else max(recorded)  # A batch job leaves no gaps.
        return latest([before, grid.windows.bounds(first)[0]])
    if state.stream and name in state.stream.whole_from:
        return before
    if reached is None:
        return None
    return grid.windows.bounds(grid.windows.between(reached - grid.lateness, reached + 1).start)[0]


def _first_gap(grid: Grid, recorded: frozenset[int]) -> int:
    """Flink closes windows side by side. Each slot closes its own in order, and one with no row has no record."""
    last = max(recorded)
    if grid.steps:
        return last
    if grid.listed_windows is not None:
        return next((window for window in range(grid.listed_windows.start, last) if window not in recorded), last)
    last_of_slot = {window % SLOTS: window for window in sorted(recorded)}
    return min(min(last_of_slot.values()) + SLOTS, last) if len(last_of_slot) == SLOTS else min(recorded) - SLOTS


def _name_withheld(grid: Grid, wanted: int | None, whole_from: int | None, recorded: frozenset[int], say: Say) -> None:
    assert grid.windows
    if whole_from is None or whole_from == wanted:
        return
    met = grid.windows.between(whole_from if wanted is None else wanted, whole_from + 1)[-_MOST_NAMED:]
    starts = [grid.windows.bounds(window)[0] for window in met if window not in recorded]
    if lost := [start for start in starts if start < whole_from and (wanted is None or start >= wanted)]:
        say(withheld_text(grid, lost, wholeness.READ_TOO_LATE))


def withheld_text(grid: Grid, starts: list[int], reason: str) -> str:
    names = "the later steps of " * bool(grid.steps) + ", ".join(map(iso, dict.fromkeys(starts)))
    return f"Warning: Withheld from {', '.join(grid.given)}, because {reason}: {names}."
