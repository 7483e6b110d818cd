"""From `kafka.config`, which may be written for Java's client, to the settings of Confluent's Python client.

A setting is translated, or passed on, or is known to have no bearing here. Any other is refused by its name.
"""

import functools
import re
from typing import Any

from panpriv_beam import storage
from panpriv_beam.connectors.kafka.settings import Kafka
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.variables import resolved

_LOGINS = "Logins that work: TLS with a client certificate, PLAIN, SCRAM, and OAUTHBEARER with a token endpoint."
_RENAMED = {
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
    "sasl.mechanisms": "sasl.mechanism",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}
_OF_JAAS = {
    "username": "sasl.username",
    "password": "sasl.password",
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
}
_TRANSLATED = re.compile(r"sasl\.jaas\.config|ssl\.(truststore|keystore)\.(location|password|type)")
_THE_JOBS_OWN = re.compile(
    r"bootstrap\.servers|(group|auto|transaction(al)?|partitioner)\..*|enable\.(auto\..*|idempotence|partition\.eof)"
    r"|isolation\.level|acks|retries|max\.in\.flight.*|delivery\.timeout\.ms|linger\.ms|fetch\.(min|max)\.bytes"
    r"|partition\.assignment\.strategy|session\.timeout\.ms|heartbeat\.interval\.ms|max\.poll\..*"
)
_TUNES_JAVA = re.compile(
    r"buffer\.memory|compression\.\w+\.level|default\.api\.timeout\.ms|exclude\.internal\.topics|fetch\.max\.wait\.ms"
    r"|interceptor\.classes|(internal|metrics?|config\.providers)(\..*)?|(key|value)\.(de)?serializer|max\.block\.ms"
    r"|max\.request\.size|metadata\.max\.idle\.ms|(receive|send)\.buffer\.bytes|socket\.connection\..*\.max\.ms"
    r"|sasl\.login\.(connect|read|refresh|retry)\..*|ssl\.(enabled\.protocols|protocol|\w+manager\.algorithm)"
)


def client_config(settings: Kafka, kafka: Any) -> dict[str, Any]:
    """Raises `Unreachable`, since on a cluster Java's client may do what this one cannot."""
    try:
        java = {name: resolved(value) for name, value in settings.config.items()}
        config = {_RENAMED.get(name, name): value for name, value in java.items() if _is_passed_on(name, value)}
        config |= _login(java.get("sasl.jaas.config", "")) | _stores(java)
        if config.get("ssl.endpoint.identification.algorithm") == "":
            config["ssl.endpoint.identification.algorithm"] = "none"
        config |= _of_the_mechanism(config, kafka)
        if unknown := [name for name in config if not _is_known(kafka, name)]:
            raise PanprivError(f"kafka.config: Kafka's Python client has no {', '.join(unknown)}. Remove it. {_LOGINS}")
    except PanprivError as error:
        raise Unreachable(str(error)) from None
    return {"bootstrap.servers": ",".join(settings.bootstrap_servers), "enable.metrics.push": False} | config


def _is_passed_on(name: str, value: str) -> bool:
    if name == "sasl.login.callback.handler.class":  # The client has the standard one built in.
        return not value.endswith(".OAuthBearerLoginCallbackHandler")
    if name == "ssl.cipher.suites":  # Java's names for them are not OpenSSL's.
        return "_WITH_" not in value and not value.startswith("TLS_")
    return not any(pattern.fullmatch(name) for pattern in (_TRANSLATED, _THE_JOBS_OWN, _TUNES_JAVA))


@functools.cache
def _is_known(kafka: Any, name: str) -> bool:
    """The client names an unknown setting before it gets to one that it must refuse. So it starts nothing here."""
    try:
        kafka.Producer({name: "", "api.version.request": "neither"})
    except kafka.KafkaException as error:
        return not re.search("No such configuration property|Java", error.args[0].str())
    return True


def _of_the_mechanism(config: dict[str, str], kafka: Any) -> dict[str, str]:
    if not config.get("security.protocol", "").upper().startswith("SASL"):
        return {}
    mechanism = config.get("sasl.mechanism", "GSSAPI")
    if mechanism == "OAUTHBEARER" and "sasl.oauthbearer.token.endpoint.url" in config:
        return {"sasl.oauthbearer.method": "oidc"}
    has_a_token = mechanism == "OAUTHBEARER" and {"sasl.oauthbearer.method", "sasl.oauthbearer.config"} & config.keys()
    if has_a_token or mechanism.startswith(("PLAIN", "SCRAM")) or (mechanism == "GSSAPI" and _has_kerberos(kafka)):
        return {}
    named = "Kerberos, which is the default sasl.mechanism" if mechanism == "GSSAPI" else f"this {mechanism}"
    raise PanprivError(f"kafka.config: Kafka's Python client cannot log in with {named}. {_LOGINS}")


def _has_kerberos(kafka: Any) -> bool:
    """Its wheels are built without."""
    try:
        kafka.Producer({"builtin.features": "sasl_gssapi", "log_level": 0})
    except kafka.KafkaException:
        return False
    return True


def _login(jaas: str) -> dict[str, str]:
    found = re.finditer(r"""\b(\w+)\s*=\s*(?:(["'])((?:\\.|(?!\2).)*)\2|([^\s;]+))""", jaas)
    options = {each[1]: re.sub(r"\\(.)", r"\1", each[3] or each[4] or "") for each in found}
    config = {ours: options[name] for name, ours in _OF_JAAS.items() if name in options}
    extensions = [
        f"{name.removeprefix('extension_')}={value}" for name, value in options.items() if name.startswith("extension_")
    ]
    return config | ({"sasl.oauthbearer.extensions": ",".join(extensions)} if extensions else {})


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
