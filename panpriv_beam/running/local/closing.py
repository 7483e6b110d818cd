"""The end of a local stream's windows: each is released, recorded and sent, or is withheld and named."""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.clock import Clock
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.backlog import Positions
from panpriv_beam.connectors.sink import Sink, Window
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.parsing.values.marks import WITHOUT
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.running.starting import withheld_text
from panpriv_beam.running.status import Screen, Status
from panpriv_beam.windowing.coverage import SKIPPED

RETRY_SECONDS = 1.0
_TURN_SECONDS = 1.0
"""A backlog's windows close in turns, between which the stream reads, shows its status, and can stop."""
_SKIPPED_ADVICE = (
    "If events may lack a field, list it in input.optional_fields. If bad messages are expected, set "
    "input.on_bad_row: skip."
)
Value = TypeVar("Value")


class Stopped(Exception):
    """The operator asked for a stop while a service was down. The last checkpoint stands."""


class Patience(NamedTuple):
    """Waits for a service that is down. The input waits in its topic meanwhile."""

    clock: Clock
    screen: Screen
    status: Callable[[str], Status]
    is_asked_to_stop: Callable[[], bool]

    def __call__(self, what: str, call: Callable[[], Value], passing: type[Exception] = Unreachable) -> Value:
        for attempt in itertools.count():
            try:
                return call()
            except passing as error:
                if not attempt:
                    self.screen.say(f"Warning: The {what} is down, and the job waits for it. {error}")
            self.screen.show(self.status(f"waiting for its {what}"))
            if self.is_asked_to_stop():
                break
            self.clock.sleep(RETRY_SECONDS)
        raise Stopped


class Closer:
    def __init__(self, output: Sink, is_only_plan: bool, counts: Counter[str], patiently: Patience) -> None:
        self.sent: dict[str, int] = {}
        """By statistic: every window that ends by this time has reached the output."""
        self.last_window_end = 0
        self._last_named: dict[str, int] = {}
        self._output = output
        self._is_only_plan = is_only_plan
        self._counts = counts
        self._patiently = patiently

    def close(self, query: OpenWindows, publisher: Publisher, complete_until: int, positions: list[Positions]) -> bool:
        """Closes windows in order. False if it came to one that was deferred, which must be read again first."""
        plan, clock = query.plan, self._patiently.clock
        due, published, withheld = query.due(complete_until), list[Window](), defaultdict(list)
        end_of_turn, left = clock.monotonic() + _TURN_SECONDS, None
        for step in due:
            if query.must_be_read_again(step) or clock.monotonic() > end_of_turn:
                left = step
                break
            start = plan.timeline.bounds(step)[0] or 0
            if not (reason := query.why_incomplete(step)):
                published.append(self._released(query, publisher, step, positions))
            elif start >= query.wanted_from and not self._has_recorded(publisher, plan, step):
                withheld[reason].append(start)
            query.settle(step)
        self._name(plan, withheld)
        self.send(plan, published)
        self._counts["windows_published"] += len(published)
        if left is None:
            query.close_up_to(query.last_over(complete_until))
        return left is None or not query.must_be_read_again(left)

    def send(self, plan: Plan, windows: list[Window]) -> None:
        if not windows:
            return
        self._patiently("output", lambda: self._output.write_windows(plan, self._is_only_plan, windows), PanprivError)
        end = max(window.bounds[1] for window in windows)
        self.last_window_end = max(self.last_window_end, end)
        self.sent |= {name: max(end, self.sent.get(name, end)) for name in plan.given}

    def _released(self, query: OpenWindows, publisher: Publisher, step: int, positions: list[Positions]) -> Window:
        """An attempt that fails is made again with the same noise."""
        plan, results = query.plan, []
        for drawn in query.release(step, publisher.saving, positions, self._counts):
            results += self._patiently("state_dir", functools.partial(publisher.publish, plan, drawn, Counter()))
        start, end = (edge or 0 for edge in plan.timeline.bounds(step))
        return Window((start, end), estimates_file.rows_of(plan, results))

    def _has_recorded(self, publisher: Publisher, plan: Plan, step: int) -> bool:
        return self._patiently("state_dir", lambda: publisher.has_recorded(plan, step))

    def _name(self, plan: Plan, withheld: dict[str, list[int]]) -> None:
        """A running total's window is named once, whatever the number of its steps."""
        say, name = self._patiently.screen.say, next(iter(plan.given))
        for reason, starts in withheld.items():
            if new := [start for start in dict.fromkeys(starts) if start != self._last_named.get(name)]:
                self._counts["windows_withheld"] += len(new)
                self._last_named[name] = new[-1]
                say(withheld_text(plan, new, reason))
            if new and reason == SKIPPED:
                say(f"So far (exact, so not private): {_causes(self._counts)}. {_SKIPPED_ADVICE}")


def _causes(counts: Counter[str]) -> str:
    words = {"skipped_": "skipped as ", WITHOUT: "without the field "}
    return ", ".join(
        f"{count:,} {text}{name.removeprefix(prefix)}"
        for name, count in counts.most_common()
        for prefix, text in words.items()
        if name.startswith(prefix)
    )
