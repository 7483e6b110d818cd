"""When the windows of a stream on Beam close. `unbounded.py` gives each bucket its timers and state.

Runners differ in what they do with late data, so none is trusted with it. Windows take turns in a few buckets, and a
bucket remembers the last step that it closed. That one number refuses every later event for ever, so there is never a
second state or a second release, and the state does not grow.

Nor is the watermark trusted at once. When a Flink job is stopped or drained, its sources send an infinite one, which
passes steps that are not complete. So a passed step waits a moment, and closes only if the watermark has not turned out
to be infinite meanwhile. With an offset tracker it also waits for its evidence, and takes events until then.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.timeline import BUCKETS
from panpriv_beam.windowing.windows import DAY, EARLIEST, LATEST, SECOND

IDLE_TURNS = 32
"""For how many turns with no message a bucket follows the watermark. Without an end, a drained job would never stop.
So after IDLE_TURNS × BUCKETS windows with no event at all, a late event can open a window that never opened before."""

_LEAST_WAIT, _MOST_WAIT = SECOND, 10 * SECOND
_HOLD, _HOLD_TURNS = 20 * SECOND, 10
"""How long a bucket keeps its state past an infinite watermark, so that a stop's savepoint has it."""

_OTHER_SETTINGS = "The stored state was made with other windows or keys. Restore them, or start with no state."


@dataclass
class Progress:
    """Checkpoints hold it as a tuple, so new fields go last."""

    closed: int | None = None
    due: int | None = None
    """The step that the watermark is to pass next."""
    idle_turns: int = 0
    signature: str | None = None
    passed: list[tuple[int, int]] = field(default_factory=list)
    """Steps that the watermark has passed, each with the wall-clock time from which that is believed."""
    watches_for_end: bool = False
    ended_at: int | None = None
    ended_turns: int = 0


class TimerBucket:
    def __init__(self, coverage: Coverage, signature: str, stored: tuple[Any, ...] | None) -> None:
        self.progress = Progress(*(stored or ()))
        self._coverage = coverage
        self._timeline = timeline = coverage.timeline
        self._has_one_step = timeline.listed_steps is not None and not timeline.has_running_totals
        self._stride = 1 if timeline.has_running_totals else BUCKETS
        if self.progress.signature not in (None, signature):
            raise PanprivError(_OTHER_SETTINGS)
        self.progress.signature, self.progress.passed = signature, list(self.progress.passed)

    @property
    def stored(self) -> tuple[Any, ...]:
        return tuple(vars(self.progress).values())

    def hear_of(self, window: int) -> bool:
        """Follows the watermark for a window, and says whether the window still takes events."""
        progress = self.progress
        is_open = progress.closed is None or window > progress.closed
        if is_open and self._coverage.began_too_early(window):
            progress.closed = window  # So it stays shut after a resume, which is not told where reading began.
            is_open = False
        last_passed = progress.passed[-1][0] if progress.passed else progress.closed
        step = self._timeline.steps_of(window).start
        if last_passed is not None and step <= last_passed:
            if self._has_one_step:
                return is_open
            step = last_passed + self._stride
        progress.due = step if progress.due is None else min(step, progress.due)
        progress.idle_turns, progress.ended_at, progress.ended_turns = 0, None, 0
        return is_open

    def watermark_reached(
        self, watermark: int, now: int, may_be_false: bool, stored: Callable[[], Collection[int]]
    ) -> None:
        """`stored` gives the windows that have state."""
        progress = self.progress
        if progress.due is None:
            return
        deadline = self._timeline.deadline(progress.due)
        if abs(watermark - deadline) > 30 * DAY + self._timeline.lateness:
            raise PanprivError(_OTHER_SETTINGS)  # The timer was set when this number meant another window.
        if deadline // 1000 > watermark // 1000:
            return
        # One source may stop before another. The further the job is behind, the longer the other's end may be queued.
        wait = min(max((now - deadline) // 4, _LEAST_WAIT), _MOST_WAIT)
        passed = progress.due
        progress.passed.append((passed, max(now + wait, deadline) if may_be_false else now))
        if not self._has_one_step and progress.idle_turns < IDLE_TURNS:
            progress.due = passed + self._stride
        else:
            first_steps = [self._timeline.steps_of(window).start for window in stored() if window > passed]
            progress.due = max(min(first_steps), passed + 1) if first_steps else None
        progress.idle_turns += 1

    def close(self, now: int, read_until: Callable[[], int | None] | None = None) -> bool:
        """Closes the passed steps that have waited long enough and are complete, and says whether there were any."""
        progress, before = self.progress, len(self.progress.passed)
        complete_until = (read_until() or EARLIEST) if read_until and before else LATEST * 3
        while progress.passed:
            step, believed_from = progress.passed[0]
            if now < believed_from or complete_until <= self._timeline.deadline(step):
                break
            del progress.passed[0]
            progress.closed = step if progress.closed is None else max(step, progress.closed)
            progress.ended_at, progress.ended_turns = None, 0
        return len(progress.passed) < before

    def watermark_ended(self, now: int, stored: Collection[int]) -> bool:
        """Takes back what the infinite watermark passed. Says whether to hold on, or else to give the state up."""
        progress = self.progress
        waiting = [
            *stored,
            *(window for window, _ in progress.passed),
            *([] if progress.due is None else [progress.due]),
        ]
        progress.due, progress.passed, progress.idle_turns = min(waiting, default=None), [], 0
        progress.ended_at, progress.ended_turns = progress.ended_at or now, progress.ended_turns + 1
        if now - progress.ended_at < _HOLD or progress.ended_turns < _HOLD_TURNS:
            return True
        progress.due = None
        return False
