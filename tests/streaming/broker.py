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
_OAUTH = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule"
_FORMAT = ["kafka.tools.StorageTool", "format", "-t", "cGFucHJpdi10ZXN0LWtmaw", "-c"]


@dataclass
class Kafka:
    address: str
    secure: dict
    """A job's settings for the other listener."""
    expansion_service: str
    logs: list
    process: object
    links: tuple = ()
    """One to each broker, for the job."""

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


class Brokers(contextlib.ExitStack):
    """A cluster of its own, which a job reaches through links. The first broker is the controller, and also takes
    OAuth tokens. Whatever has no access rule is allowed."""

    def __init__(self, folder, count):
        super().__init__()
        self._folder, self._processes, self._ports = folder, {}, {node: free_port() for node in range(1, count + 1)}
        self._java = [*JAVA, "-Xmx256m", "-cp", f"{install.JARS['kafka']}/*"]
        controller, oauth, links = free_port(), free_port(), []
        for node, plain in self._ports.items():
            links.append(self.enter_context(Link(linked := free_port())))
            of_first = f",OAUTH://127.0.0.1:{oauth}" * (node == 1)
            (folder / f"broker-{node}.properties").write_text(f"""
process.roles=broker{",controller" * (node == 1)}
node.id={node}
controller.quorum.voters=1@127.0.0.1:{controller}
listeners=PLAINTEXT://127.0.0.1:{plain},LINKED://127.0.0.1:{linked}{of_first}\\
  {f",CONTROLLER://127.0.0.1:{controller}" * (node == 1)}
advertised.listeners=PLAINTEXT://127.0.0.1:{plain},LINKED://{links[-1].address}{of_first}
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,LINKED:PLAINTEXT,OAUTH:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT
listener.name.oauth.sasl.enabled.mechanisms=OAUTHBEARER
listener.name.oauth.oauthbearer.sasl.jaas.config={_OAUTH} required unsecuredLoginStringClaim_sub="broker";
controller.listener.names=CONTROLLER
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
allow.everyone.if.no.acl.found=true
log.dirs={folder / f"broker-{node}"}
auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
""")
            format_it = [*self._java, *_FORMAT, folder / f"broker-{node}.properties"]
            subprocess.run(format_it, check=True, capture_output=True)
            self.start(node)
        self.kafka = Kafka(f"127.0.0.1:{self._ports[1]}", {}, None, [], self._processes[1], tuple(links))
        self.oauth_address = f"127.0.0.1:{oauth}"
        self.admin = AdminClient({"bootstrap.servers": self.kafka.address, "log_level": 0})
        wait_for(lambda: len(self.admin.list_topics(timeout=60).brokers) == count, 60, "the brokers")

    def start(self, node):
        command = [*self._java, "kafka.Kafka", self._folder / f"broker-{node}.properties"]
        log = self._folder / f"broker-{node}.log"
        self._processes[node] = self.enter_context(running(command, log, self._ports[node]))

    def stop(self, node):
        self._processes[node].terminate()
        self._processes[node].wait(120)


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
