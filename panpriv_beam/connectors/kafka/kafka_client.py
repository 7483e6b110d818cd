"""Confluent's Python client, set up from settings that are written for Java's. It needs no Beam and no Java."""

import contextlib
import logging
import re
from collections.abc import Iterator
from typing import Any

from panpriv_beam import storage
from panpriv_beam.connectors.base import Connector, Runner
from panpriv_beam.connectors.kafka.settings import Kafka
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.variables import resolved, without_secrets

SECONDS = 15
"""To wait for a broker's answer."""

_OLDEST_CLIENT = (2, 13, 2)
"""Older ones move a consumer's position past a partition's end, so a resumed job skips a record."""

_SHARED = re.compile(
    r"security\.protocol|client\.(id|rack)|sasl\.(mechanisms?|username|password|kerberos\.(service\.name|keytab|principal))"
    r"|sasl\.oauthbearer\.(method|client\.id|client\.secret|scope|token\.endpoint\.url)"
    r"|ssl\.((ca|certificate|key)\.(location|pem)|key\.password|endpoint\.identification\.algorithm)"
)
_RENAMED = {
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
}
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
    """Raises if this process lacks the client, a password or a certificate."""
    library()
    _config(settings)


@contextlib.contextmanager
def connected(settings: Kafka, kind: str, **more: Any) -> Iterator[Any]:
    """A Consumer, a Producer or an AdminClient. Its errors become plain ones."""
    kafka, reasons = library(), []
    config = _config(settings) | more | {"error_cb": lambda error: reasons.append(error.str()), "logger": _QUIET}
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


def _config(settings: Kafka) -> dict[str, Any]:
    """Settings that only tune Java's client are left out."""
    try:
        java = {name: resolved(value) for name, value in settings.config.items()}
        config = {
            _RENAMED.get(name, name): value
            for name, value in java.items()
            if name in _RENAMED or _SHARED.fullmatch(name)
        }
        config |= _login(java.get("sasl.jaas.config", "")) | _stores(java)
    except PanprivError as error:
        raise Unreachable(str(error)) from None
    if config.get("ssl.endpoint.identification.algorithm") == "":
        config["ssl.endpoint.identification.algorithm"] = "none"
    return {"bootstrap.servers": ",".join(settings.bootstrap_servers), "enable.metrics.push": False} | config


def _login(jaas: str) -> dict[str, str]:
    found = re.finditer(r"""\b(username|password)\s*=\s*(?:(["'])((?:\\.|(?!\2).)*)\2|([^\s;]+))""", jaas)
    return {f"sasl.{each[1]}": re.sub(r"\\(.)", r"\1", each[3] or each[4] or "") for each in found}


def _stores(java: dict[str, str]) -> dict[str, str]:
    config = {}
    if path := java.get("ssl.truststore.location"):
        config["ssl.ca.pem"] = _certificates(path, java.get("ssl.truststore.password"))
    if path := java.get("ssl.keystore.location"):
        if java.get("ssl.keystore.type", "").upper() == "PEM":
            config |= {"ssl.certificate.location": path, "ssl.key.location": path}
        else:
            config |= {"ssl.keystore.location": path, "ssl.keystore.password": java.get("ssl.keystore.password", "")}
    return config


def _certificates(path: str, password: str | None) -> str:
    from cryptography.hazmat.primitives import serialization  # They are slow to load.
    from cryptography.hazmat.primitives.serialization import pkcs12

    with storage.naming(path):
        data = storage.read(path)
        if b"-----BEGIN" in data:
            return data.decode()
        try:
            _, first, others = pkcs12.load_key_and_certificates(data, password.encode() if password else None)
        except ValueError:
            raise PanprivError(
                "Kafka's Python client reads PEM or PKCS12, not JKS. Convert it, or check its password."
            ) from None
    return "".join(each.public_bytes(serialization.Encoding.PEM).decode() for each in filter(None, [first, *others]))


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
