"""A Pub/Sub topic as a job's output. A message has no key."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.estimates_file import Row
from panpriv_beam.connectors.pubsub import client
from panpriv_beam.connectors.sink import MessageSink, as_message
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.sections import Section, Text

_REQUEST_BYTES = 2**21


class PubSubOutput(Section):
    topic: Text


class PubSubSink(MessageSink):
    is_used_at_launch = False

    def __init__(self, settings: PubSubOutput) -> None:
        self._topic = settings.topic
        self._client: Any = None

    def write_rows(self, rows: Sequence[Row]) -> None:
        self._publish([value for _, value in map(as_message, rows)])

    def write_letters(self, letters: Sequence[bytes]) -> None:
        self._publish(letters)

    def check(self) -> None:
        """A job that may publish to a topic need not be allowed to look at it."""
        try:
            with contextlib.suppress(client.Forbidden), client.asking(self._topic, "topics.get"):
                self._connected().get_topic(topic=self._topic, retry=None, timeout=client.SECONDS)
        except client.Missing as error:
            raise PanprivError(str(error)) from None

    def close(self) -> None:
        if self._client:
            self._client.transport.close()
        self._client = None

    def pairs_on_beam(self, pairs: Any, label: str, runner: Runner) -> None:
        import apache_beam as beam

        values = pairs | f"{label}Values" >> beam.Values().with_output_types(bytes)
        _ = values | label >> client.pubsub_transform("WriteToPubSub", self._topic)

    def _publish(self, values: Sequence[bytes]) -> None:
        for some in _requests(values):
            messages = [{"data": data} for data in some]
            with client.asking(self._topic, "topics.publish"):
                answer = self._connected().publish(
                    topic=self._topic, messages=messages, retry=None, timeout=client.SECONDS
                )
            if len(answer.message_ids) != len(some):
                raise Unreachable(f"Pub/Sub took only some of the messages for {self._topic}.")

    def _connected(self) -> Any:
        client.check_name(self._topic, "topics")
        self._client = self._client or client.connect("PublisherClient")
        return self._client


def _requests(messages: Sequence[bytes]) -> Iterator[list[bytes]]:
    some: list[bytes] = []
    size = 0
    for data in messages:
        if len(some) == client.MOST_A_REQUEST or size > _REQUEST_BYTES:
            yield some
            some, size = [], 0
        some.append(data)
        size += len(data)
    yield from [some] if some else ()
