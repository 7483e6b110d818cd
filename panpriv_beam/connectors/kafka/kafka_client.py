"""Confluent's Python client. It needs no Beam and no Java."""

import contextlib
import logging
import re
from collections.abc import Iterator
from typing import Any

from panpriv_beam.connectors.base import Connector, Runner
from panpriv_beam.connectors.kafka.client_config import client_config
from panpriv_beam.connectors.kafka.settings import Kafka
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.variables import without_secrets

SECONDS = 15
"""To wait for a broker's answer."""

_OLDEST_CLIENT = (2, 13, 2)
"""Older ones move a consumer's position past a partition's end, so a resumed job skips a record."""

_QUIET = logging.getLogger(__name__)  # The client's own lines; its errors reach us as exceptions.
_QUIET.disabled = True


def library() -> Any:
    try:
        import confluent_kafka.admin
    except ImportError:
        raise Unreachable("Kafka's Python client is missing. Install this package with its kafka extra.") from None
    if tuple(map(int, re.findall(r"\d+", str(confluent_kafka.__version__))[:3])) < _OLDEST_CLIENT:
        raise PanprivError(
            f"confluent-kafka {confluent_kafka.__version__} loses records when a job resumes. "
            f"Install {'.'.join(map(str, _OLDEST_CLIENT))} or later."
        )
    return confluent_kafka


def check_usable(settings: Kafka) -> None:
    """Raises if this process lacks the client, a password or a certificate, or the client cannot follow a setting."""
    client_config(settings, library())


@contextlib.contextmanager
def connected(settings: Kafka, kind: str, **more: Any) -> Iterator[Any]:
    """A Consumer, a Producer or an AdminClient. Its errors become plain ones."""
    kafka, reasons = library(), []
    config = (
        client_config(settings, kafka)
        | more
        | {"error_cb": lambda error: reasons.append(error.str()), "logger": _QUIET}
    )
    client = None
    try:
        client = getattr(kafka.admin if kind == "AdminClient" else kafka, kind)(config)
        yield client
    except kafka.KafkaException as error:
        if client is not None:
            client.poll(0)
        said = next((reason for reason in reversed(reasons) if "brokers are down" not in reason), error.args[0].str())
        message = (
            f"Kafka at {','.join(settings.bootstrap_servers)}: {said.rstrip('.')}. Check the address and kafka.config."
        )
        raise Unreachable(without_secrets(message, settings.config.values())) from None
    finally:
        if client is not None and kind == "Consumer":
            client.close()


class KafkaConnector(Connector):
    """What its source and its sink share."""

    extra = "kafka"

    def check_runner(self, runner: Runner, is_stream: bool) -> None:
        if is_stream and not (runner.is_flink or runner.is_dataflow):
            raise PanprivError(
                "On Beam, Kafka needs --runner=FlinkRunner or --runner=DataflowRunner, as local runners cannot be "
                "relied on to close a stream's windows. From Kafka to Kafka or to files, give no Beam option: it then "
                "runs here."
            )
