"""Beam's Kafka connector, whose client is Java's."""

import os
from typing import Any

from apache_beam.io import kafka
from apache_beam.transforms.external import JavaJarExpansionService

from panpriv_beam.connectors.kafka.settings import Kafka, KafkaInput, KafkaOutput
from panpriv_beam.errors import PanprivError
from panpriv_beam.variables import VARIABLE, resolved

_EMBEDDED_JAVA = ["--defaultEnvironmentType=EMBEDDED", "--experiments=use_deprecated_read"]
_POLICIES = {"create": "CreateTime", "log_append": "LogAppendTime", "processing": "ProcessingTime"}


def read(settings: KafkaInput, on_flink: bool) -> Any:
    ours = {
        "auto.offset.reset": settings.offsets,
        "isolation.level": "read_committed",
        # From Python, Beam leaves this on. The client would then commit what it has fetched, ahead of the state.
        "enable.auto.commit": "false",
        **({"group.id": settings.group} if settings.group else {}),
    }
    return kafka.ReadFromKafka(
        client_config(settings, on_flink) | ours,
        list(settings.topic),
        timestamp_policy=_POLICIES[settings.record_time],
        commit_offset_in_finalize=settings.group is not None,
        expansion_service=expansion_service(settings, on_flink),
    )


def write(settings: KafkaOutput, on_flink: bool) -> Any:
    service = expansion_service(settings, on_flink)
    return kafka.WriteToKafka(client_config(settings, on_flink), settings.topic, expansion_service=service)


def client_config(settings: Kafka, on_flink: bool) -> dict[str, str]:
    """Flink stores a source's settings in every checkpoint, and a password there would open the raw events to whoever
    has one. So on Flink only a variable's name is sent, and Kafka's client reads it from the cluster's environment."""

    config = {"bootstrap.servers": ",".join(settings.bootstrap_servers)} | settings.config
    if not on_flink:
        return {name: resolved(value) for name, value in config.items()}
    if VARIABLE.search(" ".join(config.values())):
        config["config.providers"] = ",".join(filter(None, [config.get("config.providers"), "env"]))
        config["config.providers.env.class"] = "org.apache.kafka.common.config.provider.EnvVarConfigProvider"
    return {name: VARIABLE.sub(r"${env:\1}", value) for name, value in config.items()}


def expansion_service(settings: Kafka, on_flink: bool) -> Any:
    """On Flink the Java side runs inside the task manager, so that no Docker is needed for it."""
    service, arguments = settings.expansion_service, _EMBEDDED_JAVA if on_flink else None
    if service is None:
        return kafka.default_io_expansion_service(arguments)
    if not service.endswith(".jar"):
        return service
    if not os.path.isfile(service):
        raise PanprivError(f"kafka.expansion_service: there is no file {service!r}. Give a jar, or host:port.")
    return JavaJarExpansionService(service, append_args=arguments)
