"""A stream's status on standard error: a live line on a terminal, and in a log a line now and then."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator

from rich.live import Live
from rich.text import Text

from panpriv_beam.commands.run.prometheus import Metrics
from panpriv_beam.commands.terminal import console
from panpriv_beam.commands.wording import printable, short_time
from panpriv_beam.parsing.rows import NEVER_SKIPPED
from panpriv_beam.parsing.values.deriving import FAILED
from panpriv_beam.running.status import Status
from panpriv_beam.windowing.windows import SECOND, iso

_LOG_SECONDS, _HELD_SECONDS = 10, 3
_LATE = (
    "Warning: Events are arriving after their windows have closed, so those windows' counts are low. Raise "
    "window.allowed_lateness; on Kafka, to count history, read it with input.kafka.until."
)
_WARNINGS = {"late_events": _LATE} | {
    f"skipped_{fault.cause}": f"Warning: Messages are being skipped, so their windows' sums are off. {fault.advice}"
    for fault in NEVER_SKIPPED
}
"""Each is given once, when its count is first above zero."""


class StatusScreen:
    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._logged = 0.0
        self._live = Live(console=self._console, transient=True, auto_refresh=False)
        self._warned_of = set[str]()
        self._metrics = Metrics()

    @contextlib.contextmanager
    def shown(self, metrics_address: str | None) -> Iterator["StatusScreen"]:
        with (
            self._metrics.served(metrics_address) if metrics_address else contextlib.nullcontext(),
            self._live if self._console.is_terminal else contextlib.nullcontext(),
        ):
            yield self

    def say(self, text: str) -> None:
        self._console.print(printable(text))

    def show(self, status: Status) -> None:
        self._metrics.status = status
        for name, warning in _WARNINGS.items():
            if status.counts and status.counts[name] and name not in self._warned_of:
                self._warned_of.add(name)
                self.say(warning)
        if self._console.is_terminal:
            self._live.update(Text(line(status)), refresh=True)
        elif time.monotonic() - self._logged >= _LOG_SECONDS:
            self._logged = time.monotonic()
            self.say(line(status))


def line(status: Status) -> str:
    parts = []
    if status.restarts is not None:
        parts.append("no watermark yet" if status.lag is None else f"watermark {status.lag:,.0f} s behind")
    elif status.lag is not None:
        parts.append(f"{status.lag:,.0f} s behind")
    if status.holding and (status.lag is None or status.lag > _HELD_SECONDS):
        parts.append("windows held open by {} ({})".format(*status.holding))
    if status.last_window_end:
        parts.append(f"last window published ended {short_time(iso(status.last_window_end * SECOND))} UTC")
    if status.counts is not None:
        parts += _counts(status.counts)
    if status.restarts is not None:
        parts.append(f"{status.restarts:,} restarts")
    return f"Status (exact, so not private): {', '.join([status.state, *parts])}."


def _counts(counts: Counter[str]) -> list[str]:
    skipped = sum(count for name, count in counts.items() if name.startswith("skipped_"))
    parts = [f"{counts['messages']:,} messages", f"{counts['late_events']:,} late", f"{skipped:,} skipped"]
    if failed := sum(count for name, count in counts.items() if name.startswith(FAILED)):
        parts.append(f"{failed:,} failures of an expression")
    rare = {
        "windows_withheld": "windows withheld",
        "events_of_partly_read_windows": "in withheld windows",
        "rows_rejected_by_bigquery": "rows rejected by BigQuery",
    }
    return parts + [f"{counts[name]:,} {text}" for name, text in rare.items() if counts[name]]
