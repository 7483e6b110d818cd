"""The engine for unbounded input. A shard rests in runner state until its timer bucket closes its window.

All state is in the global window. Checkpoints hold the names of the steps, the state and the timer, so these stay.
"""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from panpriv_beam.aggregation.result import Saving
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.aggregation.store import WindowStore
from panpriv_beam.transforms.holding import MARKERS, marker
from panpriv_beam.transforms.joining import joined_in_a_stream, to_its_group
from panpriv_beam.transforms.metrics import NAMESPACE, count, count_all, count_dropped
from panpriv_beam.transforms.plain_coder import ADDRESSED, PlainCoder
from panpriv_beam.transforms.route import shard_key_in
from panpriv_beam.transforms.runners import Watermark
from panpriv_beam.transforms.timer_bucket import TimerBucket
from panpriv_beam.transforms.window_state import WindowState
from panpriv_beam.windowing.coverage import Coverage, window_name
from panpriv_beam.windowing.timeline import BUCKETS, Timeline
from panpriv_beam.windowing.windows import LATEST, SECOND

_PLAIN = PlainCoder()
_PROGRESS = ReadModifyWriteStateSpec("clock", _PLAIN)
_OPEN = ReadModifyWriteStateSpec("open_windows", _PLAIN)
_APPENDED = BagStateSpec("appended", _PLAIN)
_OVERFLOW = BagStateSpec("overflow", beam.coders.BytesCoder())
_ROOM = ReadModifyWriteStateSpec("room", _PLAIN)

# The tags of one timer. Within a bundle they fire in the order of their times, so _END comes last.
_PASS, _CLOSE, _END = "", "close", "end"
_END_OF_TIME = Timestamp(micros=3 * LATEST)  # Past any window and its lateness. Only an infinite watermark gets here.


class Closing(NamedTuple):
    """What decides whether a step may close, beside the watermark's position."""

    coverage: Coverage
    watermark: Watermark
    read_until: Callable[[], int | None] | None
    sends_markers: bool
    """For `holding.py`."""


class StreamEngine(beam.PTransform):
    """From addressed messages to addressed results, and to markers if it sends any."""

    def __init__(self, sharding: Sharding, saving: Saving | None, closing: Closing, name: str) -> None:
        super().__init__()
        self._sharding = sharding
        self._saving = saving
        self._sends_markers = closing.sends_markers
        # FnApiRunner confuses the timers of fused DoFns if they share a name.
        timer = TimerSpec("close_" + hashlib.sha256(name.encode()).hexdigest()[:8], TimeDomain.WATERMARK)
        self._keep = _keeper(sharding, timer, closing, saves=saving is not None)

    def expand(self, messages: beam.PCollection) -> Any:
        by_bucket = messages | "Address" >> beam.ParDo(_Address(self._sharding.plan.timeline)).with_output_types(
            ADDRESSED
        )
        keep, outputs = beam.ParDo(self._keep).with_output_types(ADDRESSED), {}
        if self._sends_markers:
            finished, outputs[MARKERS] = by_bucket | "Keep" >> keep.with_outputs(MARKERS, main="finished")
        else:
            finished = by_bucket | "Keep" >> keep
        return outputs | {"results": joined_in_a_stream(finished, self._sharding, self._saving)}


class _Address(beam.DoFn):
    """A listed window has a bucket of its own. Otherwise each new window also wakes the other buckets, as bare numbers,
    so that they follow the watermark and can refuse a late event for a window that never opened. Running totals have
    one bucket, which closes their steps in turn."""

    def __init__(self, timeline: Timeline) -> None:
        self._listed = timeline.listed_steps is not None
        self._has_steps = timeline.has_running_totals
        self._latest: dict[int, int] = {}

    def process(self, element: Any) -> Iterator[Any]:
        window, shard_key = element[1].window, element[1].shard_key
        if self._has_steps:
            yield f"0/{shard_key}", element[1]
            return
        yield element if self._listed else (f"{window % BUCKETS}/{shard_key}", element[1])
        if not self._listed and window != self._latest.get(shard_key):
            self._latest[shard_key] = window
            for earlier in range(window - BUCKETS + 1, window):
                yield f"{earlier % BUCKETS}/{shard_key}", earlier


def _keeper(sharding: Sharding, spec: TimerSpec, closing: Closing, saves: bool) -> beam.DoFn:
    class Keep(beam.DoFn):
        def process(
            self,
            element: tuple[str, Any],
            progress: Any = beam.DoFn.StateParam(_PROGRESS),
            windows: Any = beam.DoFn.StateParam(_OPEN),
            appended: Any = beam.DoFn.StateParam(_APPENDED),
            room: Any = beam.DoFn.StateParam(_ROOM),
            overflow: Any = beam.DoFn.StateParam(_OVERFLOW),
            timer: Any = beam.DoFn.TimerParam(spec),
        ) -> Iterator[Any]:
            address, message = element
            state = WindowState(sharding, shard_key_in(address), windows, appended, room, overflow)
            yield from _Turn(closing, state, progress, timer).receive(message)

        @on_timer(spec)
        def fire(
            self,
            address: Any = beam.DoFn.KeyParam,
            at: Any = beam.DoFn.TimestampParam,
            tag: Any = beam.DoFn.DynamicTimerTagParam,
            progress: Any = beam.DoFn.StateParam(_PROGRESS),
            windows: Any = beam.DoFn.StateParam(_OPEN),
            appended: Any = beam.DoFn.StateParam(_APPENDED),
            room: Any = beam.DoFn.StateParam(_ROOM),
            overflow: Any = beam.DoFn.StateParam(_OVERFLOW),
            timer: Any = beam.DoFn.TimerParam(spec),
        ) -> Iterator[Any]:
            turn = _Turn(
                closing,
                WindowState(sharding, shard_key_in(address), windows, appended, room, overflow),
                progress,
                timer,
            )
            if tag == _END:
                turn.end()
            else:
                yield from turn.advance(tag or _PASS, at.micros, saves)

    return Keep()


class _Turn:
    """One element or timer at one bucket, with that bucket's state."""

    def __init__(self, closing: Closing, state: WindowState, progress: Any, timer: Any) -> None:
        self._coverage, self._watermark, self._read_until, self._sends_markers = closing
        self._timeline = closing.coverage.timeline
        self._state = state
        self._stored_progress = progress
        self._timer = timer
        self._bucket = TimerBucket(closing.coverage, state.sharding.plan.signature, progress.read())
        self._progress = self._bucket.progress
        self._now = int(time.time() * SECOND)

    def receive(self, message: Any) -> Iterator[Any]:
        """A bare number only wakes the bucket."""
        due_before = self._progress.due
        if isinstance(message, int):
            self._bucket.hear_of(message)
        elif self._bucket.hear_of(message.window):
            if self._sends_markers and message.window not in self._state.windows():
                yield from (marker(self._timeline, step) for step in self._timeline.steps_of(message.window))
            self._state.add(message)
        elif self._coverage.counts_late_events:
            cause = "events_of_partly_read_windows" if self._coverage.began_too_early(message.window) else "late_events"
            count_dropped(cause, self._state.sharding.received(message).events)
        self._watch_for_end()
        if self._progress.due != due_before:
            self._set_for_due()
        self._stored_progress.write(self._bucket.stored)

    def advance(self, tag: str, at: int, saves: bool) -> Iterator[Any]:
        may_be_false = self._watermark is Watermark.FLINK
        if tag == _PASS:
            if self._progress.watches_for_end or not may_be_false:  # If it sets its watch only now, this fires again.
                self._bucket.watermark_reached(at, self._now, may_be_false, self._state.windows)
            self._watch_for_end()
            self._set_for_due()
        if (tag == _CLOSE or not may_be_false) and self._bucket.close(self._now, self._read_until):
            yield from self._closed(saves)
        if self._progress.passed:
            # The watermark is past this time, so it fires in the next bundle, and holds the output.
            self._timer.set(self._deadline(self._progress.passed[0][0]), dynamic_timer_tag=_CLOSE)
        self._stored_progress.write(self._bucket.stored)

    def end(self) -> None:
        """While a timer is set, it holds the output's watermark, and Flink does not clear the global window's state."""
        windows = self._state.windows()
        if self._bucket.watermark_ended(self._now, windows):
            self._set_for_due()
            self._timer.set(_END_OF_TIME, dynamic_timer_tag=_END)
        else:
            for window in windows:
                self._withhold(window)
            self._state.write(WindowStore(self._state.sharding))
        self._stored_progress.write(self._bucket.stored)

    def _closed(self, saves: bool) -> Iterator[Any]:
        counts: Counter[str] = Counter()
        for shard in self._state.finish(self._progress.closed or 0, saves, counts):
            if self._watermark is Watermark.DATAFLOW and self._timeline.deadline(shard.step) > self._now + SECOND:
                self._withhold(shard.step)  # Only a drain takes the watermark past the clock.
            elif reason := self._coverage.why_incomplete(shard.step):
                self._withhold(shard.step, f"is withheld, because {reason}")
                yield from [marker(self._timeline, shard.step)] if self._sends_markers else ()
            else:
                yield to_its_group(self._state.sharding, shard)
        count_all(counts)

    def _withhold(self, step: int, fate: str = "was cut short, and is not published") -> None:
        if self._state.shard_key == 0:
            logging.getLogger(NAMESPACE).warning(
                "The window from %s %s.", window_name(self._timeline.bounds(step)[0]), fate
            )
            count("windows_withheld")

    def _watch_for_end(self) -> None:
        if self._watermark is Watermark.FLINK and not self._progress.watches_for_end:
            self._progress.watches_for_end = True
            self._timer.set(_END_OF_TIME, dynamic_timer_tag=_END)

    def _set_for_due(self) -> None:
        if self._progress.due is not None:
            self._timer.set(self._deadline(self._progress.due))

    def _deadline(self, step: int) -> Timestamp:
        return Timestamp(micros=self._timeline.deadline(step))
