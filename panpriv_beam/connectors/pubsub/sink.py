"""A Pub/Sub topic as a job's output. A message has no key."""

from typing import Any

from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.pubsub import pubsub_transform
from panpriv_beam.connectors.sink import MessageSink
from panpriv_beam.sections import Section, Text


class PubSubOutput(Section):
    topic: Text


class PubSubSink(MessageSink):
    needs_beam = True

    def __init__(self, settings: PubSubOutput) -> None:
        self._topic = settings.topic

    def pairs_on_beam(self, pairs: Any, label: str, runner: Runner) -> None:
        import apache_beam as beam

        values = pairs | f"{label}Values" >> beam.Values().with_output_types(bytes)
        _ = values | label >> pubsub_transform("WriteToPubSub", self._topic)
