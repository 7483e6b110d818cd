"""What the simulation's short schedules do not reach: a jump that lasts, and undoing what a fast clock has stored."""

import numpy as np

from panpriv_beam.clock import Clock
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.jobs.job import load_job
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.windowing.windows import SECOND

START, HOUR = 1_709_546_400 * SECOND, 3600 * SECOND


class Host(Clock):
    seconds = error = 0

    def now(self):
        return START + self.seconds * SECOND + self.error

    def monotonic(self):
        return self.seconds


def live(host, clock, seconds, has_messages=True):
    """How far ahead of the true time windows would then close."""
    for _ in range(seconds):
        host.seconds += 1
        clock.witness(np.array([START + host.seconds * SECOND] * has_messages, np.int64))
        clock.check()
    return clock.earliest_at(host.seconds) - START - host.seconds * SECOND


def test_a_clock_that_was_set_right_is_believed_only_once_messages_agree():
    host = Host()
    host.error = -HOUR
    clock = CheckedClock(host)
    host.error = 0
    assert live(host, clock, 600, has_messages=False) == -HOUR and clock.check() == "the host's clock has jumped"
    assert live(host, clock, 10) == 0 and not clock.is_confirmed
    assert live(host, clock, 60) == 0 and clock.is_confirmed


def test_a_jump_that_lasts_is_never_believed_against_the_messages():
    host = Host()
    clock = CheckedClock(host)
    live(host, clock, 10)
    host.error = HOUR
    clock.witness(np.array([START + HOUR]))  # One producer's clock is as fast.
    assert live(host, clock, 600) == 0 and not clock.is_confirmed


def test_windows_that_a_fast_clock_has_closed_open_again():
    statistics = {"users": {"type": "distinct_count", "epsilon": 1, "expected": 100}}
    (query,) = load_job(
        {"fields": {"id": "user", "time": "at"}, "window": {"size": "1m"}, "statistics": statistics}
    ).queries
    windows = OpenWindows(query, 2**20, can_read_again=True)
    windows.close_up_to(windows.last_over(START + HOUR))
    now, step = START + 90 * SECOND, windows.last_over(START) + 2
    assert windows.undo_the_future(now) and not windows.undo_the_future(now)
    assert windows.is_due(START + 180 * SECOND)
    assert windows.why_incomplete(step) and not windows.why_incomplete(step + 1)
