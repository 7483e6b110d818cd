"""Ctrl-C and SIGTERM. Compiled code can swallow an interrupt or turn it into another error, so each is noted too."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

SIGNALS = (signal.SIGINT, signal.SIGTERM)
_NAP_SECONDS = 0.05


class Interrupts:
    def __init__(self) -> None:
        self._has_come = False

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """A signal raises KeyboardInterrupt wherever the program is, and any error that follows is taken for it."""
        with self._noting(is_deferred=False):
            yield

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """The first signal waits for the next `sleep`, so no call to a client is cut short. A second does not wait."""
        with self._noting(is_deferred=True):
            yield

    def sleep(self, seconds: float) -> None:
        """Raises KeyboardInterrupt as soon as a signal has come."""
        end = time.monotonic() + seconds
        while not self._has_come and time.monotonic() < end:
            time.sleep(min(seconds, _NAP_SECONDS))
        if self._has_come:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def _noting(self, is_deferred: bool) -> Iterator[None]:
        def note() -> None:
            can_wait = is_deferred and not self._has_come
            self._has_come = True
            if not can_wait:
                raise KeyboardInterrupt

        try:
            with on_signals(note):
                yield
        except BaseException:
            if not self._has_come:
                raise
            self._has_come = False
            raise KeyboardInterrupt from None


@contextlib.contextmanager
def on_signals(handler: Callable[[], None]) -> Iterator[None]:
    """Afterwards the earlier handlers are back, even if a library has set its own meanwhile."""
    numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda *_: handler()) for number in numbers}
    try:
        yield
    finally:
        for number, each in earlier.items():
            signal.signal(number, each)
