"""A Pub/Sub topic or subscription as a stream's input."""

from typing import Any, Self

from pydantic import model_validator

from panpriv_beam.connectors.backlog import Starts
from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.pubsub import pubsub_transform
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.source import Source
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.sections import Section, Text


class PubSubInput(Section):
    subscription: Text | None = None
    topic: Text | None = None
    time_attribute: Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self.one_of("subscription", "topic")


class PubSubSource(Source):
    is_stream = True
    has_messages = True
    needs_beam = True
    default_runner = "BundleBasedDirectRunner"

    def __init__(self, parsing: Parsing, settings: PubSubInput, dead_letters: Sink | None) -> None:
        super().__init__(parsing, settings.subscription or settings.topic or "")
        self.dead_letters = dead_letters
        self.time_attribute = settings.time_attribute
        self.beam_starts = Starts.AT_THE_END if settings.topic else Starts.AFTER_ACKNOWLEDGED
        self._settings = settings

    def check_runner(self, runner: Runner, is_stream: bool) -> None:
        if not (runner.is_direct or runner.is_dataflow):
            raise PanprivError(
                f"{runner.name} cannot read Pub/Sub. Leave --runner out to run locally, or use DataflowRunner."
            )

    def read_on_beam(self, runner: Runner) -> Any:
        """The time attribute is read later: Beam's reader fails on a malformed one, which would stop the stream."""
        return pubsub_transform(
            "ReadFromPubSub", self._settings.topic, self._settings.subscription, with_attributes=True
        )
