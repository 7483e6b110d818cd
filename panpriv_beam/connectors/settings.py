"""The `input` and `output` sections of a job file. This is the one place that lists the services."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from panpriv_beam import storage
from panpriv_beam.connectors.bigquery.sink import BigQuerySink
from panpriv_beam.connectors.bigquery.source import BigQuery, BigQuerySource
from panpriv_beam.connectors.files.sink import FileSink
from panpriv_beam.connectors.files.source import FileSource
from panpriv_beam.connectors.kafka.settings import KafkaInput, KafkaOutput
from panpriv_beam.connectors.kafka.sink import KafkaSink
from panpriv_beam.connectors.kafka.source import KafkaSource
from panpriv_beam.connectors.pubsub.sink import PubSubOutput, PubSubSink
from panpriv_beam.connectors.pubsub.source import PubSubInput, PubSubSource
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.source import Source
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.sections import Section, Text

SERVICES = ("path", "kafka", "pubsub", "bigquery")


class Destination(Section):
    path: Text | None = None
    kafka: KafkaOutput | None = None
    pubsub: PubSubOutput | None = None

    def sink(self) -> Sink | None:
        if self.kafka:
            return KafkaSink(self.kafka)
        if self.pubsub:
            return PubSubSink(self.pubsub)
        return FileSink(self.path) if self.path else None


class Output(Destination):
    bigquery: BigQuery | None = None
    sketches: Text | None = None
    min_value: Annotated[float, Field(allow_inf_nan=False)] | None = None

    @property
    def identity(self) -> list[Any]:
        """What a stream's name is made from. Running jobs are found by that name, so this stays as it is."""
        to = storage.absolute(self.path) if self.path else self.model_dump(include={"pubsub", "bigquery"})
        return [to, self.kafka and [self.kafka.bootstrap_servers, self.kafka.topic]]

    def sink(self) -> Sink | None:
        return BigQuerySink(self.bigquery.table) if self.bigquery else super().sink()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.path and not self.path.lower().endswith((".jsonl", ".csv", ".parquet")):
            raise PanprivError("path must end in .jsonl, .csv or .parquet.")
        return self.one_of(*SERVICES, optional=True)


class Input(Parsing):
    path: Text | None = None
    kafka: KafkaInput | None = None
    pubsub: PubSubInput | None = None
    bigquery: BigQuery | None = None
    dead_letter: Destination | None = None

    def source(self) -> Source:
        dead_letters = self.dead_letter.sink() if self.dead_letter else None
        if self.kafka:
            return KafkaSource(self, self.kafka, dead_letters)
        if self.pubsub:
            return PubSubSource(self, self.pubsub, dead_letters)
        if self.bigquery:
            return BigQuerySource(self, self.bigquery.table)
        return FileSource(self, self.path) if self.path else Source(self, place="")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of(*SERVICES, optional=True)
        if self.dead_letter:
            self.dead_letter.one_of(*Destination.model_fields)
        if self.dead_letter and not self.source().has_messages:
            raise PanprivError("dead_letter is for streams. For files, use on_bad_row.")
        if self.avro and not self.source().has_messages:
            raise PanprivError("avro is for messages. An Avro file has its own schema, and needs no setting.")
        return self
