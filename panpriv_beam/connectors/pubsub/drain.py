"""The evidence that a Pub/Sub stream has every message up to some time. It is weaker than Kafka's.

There is no end offset, and a backlog comes in any order. A subscription is taken to be drained up to a time when, for
ten seconds after it, the service has answered pull after pull, has at least once given less than was asked for, and has
given nothing older. A pull that failed may have taken messages with it, so the ten seconds begin after their lease.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.pubsub.client import MOST_A_REQUEST
from panpriv_beam.windowing.windows import LATEST, SECOND

QUIET_SECONDS = 10.0
_LEAST_PULLS, _LONGEST_PAUSE_SECONDS = 3, 2.0
_OLD, _MOST_OLD_SHARE = 20 * SECOND, 0.01
"""While more of the messages are older than that, they are a backlog, whose oldest may be still to come."""


class _Pull(NamedTuple):
    asked_at: float
    answered_at: float
    is_full: bool
    times: np.ndarray
    """Of the messages that were new."""


class Drain:
    def __init__(self, clock: CheckedClock) -> None:
        self.complete_until: int | None = None
        self.hidden_until = 0.0
        """On the monotonic clock: messages may be leased to a reader that is gone."""
        self._clock = clock
        self._pulls: deque[_Pull] = deque()
        self._next_look = 0.0

    def wait_for_leases(self, until: float) -> None:
        self.hidden_until = max(self.hidden_until, until)
        self._pulls.clear()

    def note(self, asked_at: float, answered_at: float, delivered: int, times: np.ndarray) -> None:
        """Takes an answer, with the publish times of its new messages."""
        pulls = self._pulls
        if pulls and asked_at - pulls[-1].answered_at > _LONGEST_PAUSE_SECONDS:
            pulls.clear()
        if asked_at >= self.hidden_until:
            pulls.append(_Pull(asked_at, answered_at, delivered >= MOST_A_REQUEST, times))
        while len(pulls) > _LEAST_PULLS and asked_at - pulls[1].asked_at >= QUIET_SECONDS:
            pulls.popleft()

    def advance(self) -> None:
        pulls = self._pulls
        if len(pulls) < _LEAST_PULLS or pulls[-1].asked_at - pulls[0].asked_at < QUIET_SECONDS:
            return
        if pulls[-1].answered_at < self._next_look or all(pull.is_full for pull in pulls):
            return
        self._next_look = pulls[-1].answered_at + QUIET_SECONDS / 40
        began, times = self._clock.earliest_at(pulls[0].asked_at), np.concatenate([pull.times for pull in pulls])
        if began and np.count_nonzero(times < began - _OLD) <= _MOST_OLD_SHARE * times.size:
            self.complete_until = min(began, int(times.min(initial=LATEST)))
