"""A Kafka topic as a job's output."""

import contextlib
import time
from collections.abc import Iterable, Sequence
from typing import Any

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.estimates_file import Row
from panpriv_beam.connectors.kafka import kafka_client
from panpriv_beam.connectors.kafka.kafka_client import SECONDS, KafkaConnector
from panpriv_beam.connectors.kafka.settings import KafkaOutput
from panpriv_beam.connectors.sink import MessageSink, Sink, Window, as_message, by_cause
from panpriv_beam.errors import PanprivError

_OPTIONS = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",  # Keys go to the partitions that Java's client would choose.
    "reconnect.backoff.max.ms": 1000,
}


class KafkaSink(KafkaConnector, MessageSink):
    def __init__(self, settings: KafkaOutput) -> None:
        self.secret_settings = list(settings.config.values())
        self._settings = settings
        self._stack = contextlib.ExitStack()
        self._client: Any = None

    def write_rows(self, rows: Sequence[Row]) -> None:
        with self._producer(patience=4 * SECONDS) as client:
            self._produce(client, map(as_message, rows))

    def write_windows(self, plan: Plan, is_only_plan: bool, windows: Sequence[Window]) -> None:
        self._stay_connected(as_message(row) for window in windows for row in window.rows)

    def write_letters(self, letters: Sequence[bytes]) -> None:
        self._stay_connected(map(by_cause, letters))

    def check(self) -> None:
        """Brokers that create topics need a moment to."""
        topic = self._settings.topic
        with self._producer(patience=SECONDS) as client:
            for _ in range(10):
                if not (error := client.list_topics(topic, SECONDS).topics[topic].error):
                    return
                time.sleep(0.2)
        raise PanprivError(f"The topic {topic!r} cannot be written to: {error.str()}. Create it, or correct it.")

    def close(self) -> None:
        self._client = None
        self._stack.close()

    def rows_on_beam(self, rows: Any, runner: Runner, is_stream: bool) -> None:
        """A local runner has no Java, and uses the Python client."""
        (Sink if runner.is_local else MessageSink).rows_on_beam(self, rows, runner, is_stream)

    def pairs_on_beam(self, pairs: Any, label: str, runner: Runner) -> None:
        from panpriv_beam.connectors.kafka import on_beam

        _ = pairs | label >> on_beam.write(self._settings, runner.is_flink)

    def _producer(self, patience: int) -> contextlib.AbstractContextManager[Any]:
        return kafka_client.connected(self._settings, "Producer", **_OPTIONS, **{"message.timeout.ms": 1000 * patience})

    def _stay_connected(self, pairs: Iterable[tuple[bytes, bytes]]) -> None:
        client, self._client = self._client, None
        with self._stack as stack:  # An error closes the client, which makes the error a plain one.
            client = stack.enter_context(self._producer(SECONDS)) if client is None else client
            self._produce(client, pairs)
            self._client, self._stack = client, stack.pop_all()

    def _produce(self, client: Any, pairs: Iterable[tuple[bytes, bytes]]) -> None:
        """Returns once the brokers have every (key, value)."""
        outcomes: list[Any] = []
        for count, (key, value) in enumerate(pairs, 1):
            client.produce(self._settings.topic, value, key, on_delivery=lambda error, _: outcomes.append(error))
            if count % 1000 == 0:
                client.flush()
        client.flush()
        if errors := list(filter(None, outcomes)):
            raise kafka_client.library().KafkaException(errors[0])
