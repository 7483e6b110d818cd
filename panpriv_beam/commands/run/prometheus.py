"""Serves a stream's status as Prometheus metrics. The names are stable; docs/reference/streams.md lists them."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.values.deriving import FAILED
from panpriv_beam.running.status import Status

_COUNTERS = {
    "messages": "Messages read.",
    "late_events": "Events that came after their window had closed.",
    "windows_published": "Windows published.",
    "windows_withheld": "Windows that were not complete, and were not published.",
}


class Metrics:
    def __init__(self) -> None:
        self.status = Status("starting")

    @contextlib.contextmanager
    def served(self, address: str) -> Iterator[None]:
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit() and int(port) < 2**16):
            raise PanprivError("--metrics takes HOST:PORT, such as 127.0.0.1:9464.")
        try:
            import prometheus_client
        except ImportError:
            raise PanprivError(
                "--metrics needs Prometheus's client. Install this package with its kafka or pubsub extra."
            ) from None
        registry = prometheus_client.CollectorRegistry()
        registry.register(self)
        try:
            server, _ = prometheus_client.start_http_server(int(port), host.strip("[]"), registry)
        except OSError as error:
            raise PanprivError(f"--metrics cannot listen on {address}: {error.strerror}. Give another.") from None
        with server:
            try:
                yield
            finally:
                server.shutdown()

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        status, counts = self.status, self.status.counts or Counter[str]()
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"panpriv_{name}", meaning, counts.get(name, 0))
        skipped = CounterMetricFamily("panpriv_skipped_events", "Messages that could not be used.", labels=["cause"])
        for name in (name for name in counts if name.startswith("skipped_")):
            skipped.add_metric([name.removeprefix("skipped_")], counts[name])
        yield skipped
        failed = CounterMetricFamily("panpriv_failed_expressions", "Rows on which one gave null.", labels=["setting"])
        for name in (name for name in counts if name.startswith(FAILED)):
            failed.add_metric([name.removeprefix(FAILED)], counts[name])
        yield failed
        for name, meaning, value in (
            ("lag_seconds", "Since the input was last known to be complete.", status.lag),
            ("last_window_end_seconds", "The end of the last window published.", status.last_window_end or None),
            ("last_checkpoint_seconds", "When the last checkpoint was taken.", status.last_checkpoint),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"panpriv_{name}", meaning, value)
        unread = GaugeMetricFamily("panpriv_unread_offsets", "Offsets still to read.", labels=["partition"])
        for partition, count in (status.unread or {}).items():
            unread.add_metric([partition], count)
        yield unread
        holding = GaugeMetricFamily("panpriv_holding", "What holds windows open.", labels=["partition", "reason"])
        if status.holding:
            holding.add_metric(status.holding, 1)
        yield holding
