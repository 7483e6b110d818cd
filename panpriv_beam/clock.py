"""The time, as a stream asks for it. A test passes in a clock of its own."""

import time


class Clock:
    """The host's."""

    def now(self) -> int:
        """Microseconds since the epoch, in whole milliseconds, as runners' and brokers' clocks are."""
        return int(time.time() * 1000) * 1000

    def monotonic(self) -> float:
        """Seconds since any fixed moment."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


HOST = Clock()
