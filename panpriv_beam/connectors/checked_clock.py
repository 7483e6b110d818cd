"""The host's clock, held against its monotonic clock and against the times of a stream's messages.

A clock that is ahead would close windows before their events have been sent, and one that is behind only delays them.
So windows close by the earliest of the three. Each is kept as an offset: its time, less the monotonic clock's.
"""

from typing import NamedTuple

import numpy as np

from panpriv_beam.clock import Clock
from panpriv_beam.windowing.windows import SECOND, latest

_TOLERANCE = 2 * SECOND
_SETTLING_SECONDS = 60.0
"""For so long a clock that has jumped must stay, and the messages agree with it, before it is believed."""
_QUIET_SECONDS = 5.0
"""Of a backlog, only its newest message shows how late it is. After so long with no message, the host is believed."""
_PACE_SECONDS, _PACE_TOLERANCE = 2.0, SECOND // 2
_MOST_DRIFT = 1e-4  # Of the monotonic clock against true time.
_NEWEST_SHARE = 0.9  # A few producers' fast clocks do not decide a batch's time.


class _Reading(NamedTuple):
    at: float
    """On the monotonic clock."""
    offset: int


class CheckedClock(Clock):
    def __init__(self, host: Clock, sees_messages: bool = True) -> None:
        """Unless it `sees_messages`, a jump is believed once it has lasted."""
        self._host = host
        self._sees_messages = sees_messages
        self._steady = self._host_offset()
        self._agreed_at = self._disagreed_at = self._last_message_at = host.monotonic()
        """When the host's clock last kept to the steady one, and last did not."""
        self._highest: int | None = None
        """Of any message's offset."""
        self._earlier: _Reading | None = None
        self._live: int | None = None
        """The messages' offset when their times last kept pace with the monotonic clock, as a backlog's do not."""
        self._best: _Reading | None = None
        """The highest that is not ahead. A message is always a little old, so the true time is no earlier than this."""

    def now(self) -> int:
        """The host's time without its jumps. This is the one to store."""
        return _at(self.monotonic(), self._steady)

    def monotonic(self) -> float:
        return self._host.monotonic()

    def sleep(self, seconds: float) -> None:
        self._host.sleep(seconds)

    def earliest_at(self, monotonic: float) -> int:
        """A time that had surely come by that moment. It is 0 while none is known."""
        by_host = _at(monotonic, min(self._steady, self._host_offset()))
        if self._live is not None and self._best:
            return min(by_host, _at(monotonic, self._best.offset))
        is_quiet = not self._sees_messages or monotonic - self._last_message_at >= _QUIET_SECONDS
        if is_quiet:
            return by_host
        return 0 if self._highest is None else min(by_host, _at(monotonic, self._highest))

    def latest(self) -> int:
        """The latest that it may be now."""
        return _at(self.monotonic(), max(self._steady, self._host_offset(), self._live or self._steady))

    def witness(self, times: np.ndarray) -> None:
        """Takes the own times of messages that have just been read. One that has none has a time below zero."""
        if not (times := times[times > 0]).size:
            return
        newest, at = int(np.quantile(times, _NEWEST_SHARE, method="higher")), self.monotonic()
        reading, earlier = _Reading(at, newest - round(at * SECOND)), self._earlier
        self._highest, self._last_message_at = latest([self._highest, reading.offset]), at
        keeps_pace = False
        if earlier is None or at - earlier.at >= _PACE_SECONDS:
            keeps_pace = earlier is not None and abs(reading.offset - earlier.offset) < _PACE_TOLERANCE
            self._earlier = reading
        if keeps_pace:
            self._live = reading.offset
        if keeps_pace or reading.offset < self._steady + _TOLERANCE:
            self._raise_the_best(_Reading(at, min(reading.offset, self._steady + _TOLERANCE)))

    def check(self) -> str | None:
        """Takes on a jump that has lasted. Gives, for the operator, which clock is in doubt."""
        at, host = self.monotonic(), self._host_offset()
        has_lasted = at - self._agreed_at >= _SETTLING_SECONDS
        messages_agree = self._live is not None and abs(self._live - host) < abs(self._live - self._steady) + _TOLERANCE
        if has_lasted and (messages_agree or not self._sees_messages):
            self._steady = host
        if abs(host - self._steady) < _TOLERANCE // 20:
            self._agreed_at = at
        doubt = self._doubt(host)
        if doubt or self._live is None:
            self._disagreed_at = at
        return doubt

    @property
    def is_confirmed(self) -> bool:
        """Whether all three clocks have agreed for a while."""
        return self.monotonic() - self._disagreed_at >= _SETTLING_SECONDS

    def _doubt(self, host: int) -> str | None:
        if abs(host - self._steady) > _TOLERANCE:
            return "the host's clock has jumped"
        if self._live is None or self._best is None:
            return None
        if self._best.offset < host - _TOLERANCE:
            return "the host's clock is ahead of the newest messages' times"
        return "the host's clock is behind the messages' times" if self._live > host + _TOLERANCE else None

    def _raise_the_best(self, reading: _Reading) -> None:
        if best := self._best:
            drift = round((reading.at - best.at) * _MOST_DRIFT * SECOND)
            reading = reading._replace(offset=max(reading.offset, best.offset - drift))
        self._best = reading

    def _host_offset(self) -> int:
        return self._host.now() - round(self._host.monotonic() * SECOND)


def _at(monotonic: float, offset: int) -> int:
    """In whole milliseconds."""
    return (round(monotonic * SECOND) + offset) // 1000 * 1000
