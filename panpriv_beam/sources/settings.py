"""The `input` section of a job file."""

import codecs
import re
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from panpriv_beam import storage
from panpriv_beam.connections.settings import BigQuery, Destination, Kafka, Section, Text, one_or_many
from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning.windows import zone
from panpriv_beam.sources.values.faults import MISSING_WORDS
from panpriv_beam.sources.values.time_patterns import check_time_format
from panpriv_beam.variables import VARIABLE


class KafkaInput(Kafka):
    topic: Annotated[tuple[Text, ...], one_or_many, Field(min_length=1)]
    group: Text | None = None
    offsets: Literal["earliest", "latest"] = "latest"
    record_time: Literal["create", "log_append", "processing"] = "create"
    until: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _take_from_config(cls, given: Any) -> Any:
        """Two settings of Kafka's client are the job's own, so that both its clients agree on them."""
        config = given.get("config") if isinstance(given, dict) else None
        if not isinstance(config, dict):
            return given
        taken = {"group": config.get("group.id"), "offsets": config.get("auto.offset.reset")}
        return {name: value for name, value in taken.items() if value and value != "none"} | given


class PubSubInput(Section):
    subscription: Text | None = None
    topic: Text | None = None
    time_attribute: Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self.one_of("subscription", "topic")


class Avro(Section):
    """Messages are Avro, not JSON."""

    schema_file: Text | None = None
    registry: Text | None = None
    registry_auth: Text | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        holds_password = self.registry_auth and not re.fullmatch(f"([^:]+:)?{VARIABLE.pattern}", self.registry_auth)
        if holds_password or "@" in (self.registry or ""):
            raise PanprivError("Keep the password out of the job file. Write registry_auth: user:${NAME}.")
        if self.registry and not self.registry.startswith(("http://", "https://")):
            raise PanprivError("registry must be an address that starts with https:// or http://.")
        return self.one_of("schema_file", "registry")


class Input(Section):
    path: Text | None = None
    kafka: KafkaInput | None = None
    pubsub: PubSubInput | None = None
    bigquery: BigQuery | None = None
    avro: Avro | None = None
    dead_letter: Destination | None = None
    on_bad_row: Literal["fail", "skip"] = "fail"
    encoding: Text | None = None
    delimiter: Text | None = None
    quoting: Literal["double", "backslash", "none"] | None = None
    columns: Annotated[tuple[Text, ...], one_or_many, Field(min_length=1)] | None = None
    missing_ids: Annotated[tuple[str, ...], one_or_many] = MISSING_WORDS
    records: Text | None = None
    json_prefix: bool = False
    optional_fields: Annotated[tuple[Text, ...], one_or_many] = ()
    time_format: Text | None = None
    timezone: Text | None = None
    decimal: Literal[".", ","] | None = None
    amount_scale: Annotated[float, Field(ge=1e-18, le=10**12)] = 1

    @property
    def has_messages(self) -> bool:
        return self.kafka is not None or self.pubsub is not None

    @property
    def is_stream(self) -> bool:
        return self.has_messages and not (self.kafka and self.kafka.until)

    @property
    def scale(self) -> Fraction | None:
        """None if `amount_scale` is not set, so that amounts must be whole."""
        return Fraction(str(self.amount_scale)) if "amount_scale" in self.model_fields_set else None

    @property
    def place(self) -> str:
        """Where the events come from, whatever the current folder."""
        if self.kafka:
            return f"kafka://{','.join(self.kafka.bootstrap_servers)}/{','.join(self.kafka.topic)}"
        if self.pubsub:
            return self.pubsub.subscription or self.pubsub.topic or ""
        if self.bigquery:
            return self.bigquery.table
        return storage.absolute(self.path or "")

    @field_validator("delimiter")
    @classmethod
    def _delimiter(cls, delimiter: str | None) -> str | None:
        delimiter = {"tab": "\t", "\\t": "\t", "spaces": " "}.get(delimiter or "", delimiter)
        if delimiter and (len(delimiter) > 1 or not delimiter.isascii() or delimiter in '"\r\n\0'):
            raise PanprivError("Give one plain character, or tab, or spaces.")
        return delimiter

    @field_validator("amount_scale")
    @classmethod
    def _amount_scale(cls, scale: float) -> float:
        """A state_dir knows an input by its settings as JSON, where 100.0 is not 100."""
        if max(Fraction(str(scale)).as_integer_ratio()) > 10**18:
            raise PanprivError("It has too many digits. Give a number such as 100 or 0.000001.")
        return int(scale) if scale.is_integer() else scale

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise PanprivError(f"encoding {self.encoding!r} is not known. Use a name such as cp1252.") from None
        zone(self.timezone or "UTC")
        check_time_format(self.time_format)
        if self.dead_letter:
            self.dead_letter.one_of("path", "kafka", "pubsub")
            if not self.has_messages:
                raise PanprivError("dead_letter is for streams. For files, use on_bad_row.")
        if self.avro and not self.has_messages:
            raise PanprivError("avro is for messages. An Avro file has its own schema, and needs no setting.")
        return self.one_of("path", "kafka", "pubsub", "bigquery", optional=True)
