"""A KRaft broker with a plain listener and one for SCRAM over TLS, and Beam's expansion service for its connector."""

import contextlib
import datetime as dt
import ipaddress
import signal
import subprocess
from dataclasses import dataclass

from confluent_kafka.admin import AdminClient
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.streaming import install
from tests.streaming.link import Link
from tests.streaming.servers import JAVA, KAFKA_PASSWORD, free_port, running, wait_for

_SCRAM = "org.apache.kafka.common.security.scram.ScramLoginModule"
_FORMAT = ["kafka.tools.StorageTool", "format", "-t", "cGFucHJpdi10ZXN0LWtmaw", "-c"]


@dataclass
class Kafka:
    address: str
    secure: dict
    """A job's settings for the other listener."""
    expansion_service: str
    logs: list
    process: object

    @contextlib.contextmanager
    def down(self):
        """It keeps its connections and answers nothing, which no client notices sooner than an outage."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def kafka(folder):
    plain, secure, controller, expansion = (free_port() for _ in range(4))
    properties = folder / "kafka.properties"
    _write_certificate(folder)
    properties.write_text(f"""
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{controller}
listeners=PLAINTEXT://127.0.0.1:{plain},SASL_SSL://127.0.0.1:{secure},CONTROLLER://127.0.0.1:{controller}
advertised.listeners=PLAINTEXT://127.0.0.1:{plain},SASL_SSL://127.0.0.1:{secure}
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
controller.listener.names=CONTROLLER
sasl.enabled.mechanisms=SCRAM-SHA-512
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={_SCRAM} required;
ssl.keystore.type=PEM
ssl.keystore.location={folder / "broker.pem"}
log.dirs={folder / "kafka-data"}
log.retention.ms=-1
message.max.bytes=4000000
auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=0
broker.session.timeout.ms=300000
""")
    java = [*JAVA, "-Xmx512m", "-cp", f"{install.JARS['kafka']}/*"]
    user = ["--add-scram", f"SCRAM-SHA-512=[name=job,password={KAFKA_PASSWORD}]"]
    subprocess.run([*java, *_FORMAT, properties, *user], check=True, capture_output=True)
    # The job server has the connector on its class path, so the expansion service need not ship it there.
    embedded = ["--defaultEnvironmentType=EMBEDDED", "--experiments=use_deprecated_read"]
    service = [*JAVA, "-jar", install.EXPANSION_SERVICE, expansion, f"--filesToStage={install.EXPANSION_SERVICE}"]
    config = {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.jaas.config": f'{_SCRAM} required username="job" password="${{PASSWORD}}";',
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(folder / "ca.pem"),
    }
    with (
        running([*java, "kafka.Kafka", properties], folder / "kafka.log", plain) as broker,
        running([*service, *embedded], folder / "expansion.log", expansion) as expander,
    ):
        settings = {"bootstrap_servers": f"127.0.0.1:{secure}", "config": config}
        yield Kafka(f"127.0.0.1:{plain}", settings, f"127.0.0.1:{expansion}", [broker.log, expander.log], broker)


@contextlib.contextmanager
def linked_brokers(folder, count):
    """A cluster of its own, and a link to each broker. A job that starts from a link reaches them all through links."""
    controller, direct, links = free_port(), [], []
    java = [*JAVA, "-Xmx256m", "-cp", f"{install.JARS['kafka']}/*"]
    with contextlib.ExitStack() as stack:
        for node in range(1, count + 1):
            plain, linked = free_port(), free_port()
            links.append(stack.enter_context(Link(linked)))
            direct.append(f"127.0.0.1:{plain}")
            as_controller = f",CONTROLLER://127.0.0.1:{controller}" if node == 1 else ""
            properties = folder / f"broker-{node}.properties"
            properties.write_text(f"""
process.roles=broker{",controller" * (node == 1)}
node.id={node}
controller.quorum.voters=1@127.0.0.1:{controller}
listeners=PLAINTEXT://127.0.0.1:{plain},LINKED://127.0.0.1:{linked}{as_controller}
advertised.listeners=PLAINTEXT://127.0.0.1:{plain},LINKED://{links[-1].address}
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,LINKED:PLAINTEXT,CONTROLLER:PLAINTEXT
controller.listener.names=CONTROLLER
log.dirs={folder / f"broker-{node}"}
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
""")
            subprocess.run([*java, *_FORMAT, properties], check=True, capture_output=True)
            stack.enter_context(running([*java, "kafka.Kafka", properties], folder / f"broker-{node}.log", plain))
        admin = AdminClient({"bootstrap.servers": direct[0], "log_level": 0})
        wait_for(lambda: len(admin.list_topics(timeout=60).brokers) == count, 60, "the brokers")
        yield Kafka(direct[0], {}, None, [], None), links


def _write_certificate(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), dt.datetime.now(dt.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test broker")])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - dt.timedelta(1), now + dt.timedelta(1)
    )
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = (
        builder.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    )
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (folder / "ca.pem").write_bytes(certificate)
    (folder / "broker.pem").write_bytes(private + certificate)
