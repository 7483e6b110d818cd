"""The `kafka` sections of a job file."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from panpriv_beam.errors import PanprivError
from panpriv_beam.sections import Section, Text, one_or_many


class Kafka(Section):
    bootstrap_servers: Annotated[tuple[Text, ...], one_or_many, Field(min_length=1)]
    config: dict[str, str] = Field(default_factory=dict, repr=False)
    expansion_service: Text | None = None

    @field_validator("config")
    @classmethod
    def _no_secrets(cls, config: dict[str, str]) -> dict[str, str]:
        for name, value in config.items():
            if (
                name.endswith(("password", "secret", "jaas.config", "keystore.key", "passphrase", "private.key.pem"))
                and "${" not in value
            ):
                raise PanprivError(
                    f"{name} holds a secret. Write ${{NAME}} in its place, and set NAME in the environment."
                )
        return config


class KafkaOutput(Kafka):
    topic: Text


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
