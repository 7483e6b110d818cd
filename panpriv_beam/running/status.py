"""What a running stream tells its operator. It is exact, so it is not private."""

from collections import Counter
from typing import NamedTuple, Protocol


class Status(NamedTuple):
    """None stands for what the engine does not tell."""

    state: str
    counts: Counter[str] | None = None
    last_window_end: int | None = None
    """In seconds."""
    lag: float | None = None
    """How many seconds ago the input was last known to be complete. On Flink, the watermark's lag."""
    restarts: int | None = None
    unread: dict[str, int] | None = None
    """Offsets, by partition."""
    holding: tuple[str, str] | None = None
    """The partition that holds windows open, and why."""
    last_checkpoint: float | None = None
    """In seconds since the epoch."""


class Screen(Protocol):
    def say(self, text: str) -> None: ...

    def show(self, status: Status) -> None: ...
