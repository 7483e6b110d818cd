"""A job's Kafka topics, a producer for its input, and a reader of its output."""

import contextlib
import json
import sys
import time
import uuid

import yaml
from confluent_kafka import OFFSET_END, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from tests.streaming import servers

PARTITIONS = 4
_BROKERS_TIME = {"message.timestamp.type": "LogAppendTime"}  # The job's own clock may be wrong.


class Topics:
    service = "kafka"

    def __init__(self, kafka, partitions=PARTITIONS, replicas=None, **config):
        """`replicas` has the brokers of each partition of the input."""
        self.kafka = kafka
        self.events, self.estimates, self.letters = (f"{name}-{uuid.uuid4().hex[:8]}" for name in ("in", "out", "dead"))
        client = {"bootstrap.servers": kafka.address, "log_level": 0}
        self.admin, self.partitions = AdminClient(client), partitions
        wanted = [
            NewTopic(self.events, partitions, config=config, **{"replica_assignment": replicas} if replicas else {}),
            NewTopic(self.estimates, 1, config=_BROKERS_TIME),
            NewTopic(self.letters, 1),
        ]
        for created in self.admin.create_topics(wanted).values():
            created.result(60)
        self._producer = Producer(client | {"message.max.bytes": 4_000_000, "linger.ms": 5})
        self._consumer = Consumer(client | {"group.id": "reader", "enable.auto.commit": False, "fetch.wait.max.ms": 50})
        self._consumer.assign([TopicPartition(topic, 0, 0) for topic in (self.estimates, self.letters)])
        self._sent = 0
        self.rows, self.dead_letters = [], []

    def settings(self, topic):
        return {
            "bootstrap_servers": self.kafka.links[0].address if self.kafka.links else self.kafka.address,
            "topic": topic,
            "expansion_service": self.kafka.expansion_service,
        }

    def send(self, messages, **options):
        self.send_later(messages, **options)
        self._producer.flush()

    def send_later(self, messages, **options):
        for message in messages:
            value = json.dumps(message).encode() if isinstance(message, dict) else message
            self._producer.produce(self.events, value, partition=self._sent % self.partitions, **options)
            self._sent += 1
            if self._sent % 20_000 == 0:
                self._producer.flush()

    def add_partitions(self, count):
        self.admin.create_partitions([NewPartitions(self.events, count)])[self.events].result(60)
        known = lambda: len(self._producer.list_topics(self.events, 60).topics[self.events].partitions) == count  # noqa: E731
        servers.wait_for(known, 60, "the partitions")
        self.partitions = count

    @contextlib.contextmanager
    def transaction(self, messages, partition=0):
        """The messages are on the broker inside the block, and are committed after it."""
        producer = Producer(
            {"bootstrap.servers": self.kafka.address, "transactional.id": uuid.uuid4().hex, "log_level": 0}
        )
        producer.init_transactions(60)
        producer.begin_transaction()
        for message in messages:
            producer.produce(self.events, json.dumps(message).encode(), partition=partition)
        producer.flush()
        yield
        producer.commit_transaction(60)

    def remove(self, topic):
        self.admin.delete_topics([topic])[topic].result(60)
        servers.wait_for(lambda: topic not in self.admin.list_topics(timeout=60).topics, 60, "the topic to go")

    def create(self, topic, partitions=1):
        self.admin.create_topics(
            [NewTopic(topic, partitions, config=_BROKERS_TIME if topic == self.estimates else {})]
        )[topic].result(60)
        servers.wait_for(lambda: topic in self.admin.list_topics(timeout=60).topics, 60, "the topic")
        self._producer = Producer({"bootstrap.servers": self.kafka.address, "log_level": 0, "linger.ms": 5})
        self._consumer.assign([TopicPartition(topic, 0, 0) for topic in (self.estimates, self.letters)])

    def delete_records(self, partition):
        """All that it has, as retention would."""
        for deleted in self.admin.delete_records([TopicPartition(self.events, partition, OFFSET_END)]).values():
            deleted.result(60)

    def poll(self):
        """Each row gains its message's key and the time at which the job sent it."""
        for message in self._consumer.consume(10_000, 0.01):
            if message.error():  # The broker, or the topic, is away.
                continue
            content = json.loads(message.value())
            if message.topic() == self.letters:
                self.dead_letters.append(content)
            else:
                self.rows.append(content | {"identity": message.key(), "sent": message.timestamp()[1] / 1000})
        return self.rows

    def warm_up(self, event, *processes):
        """Sends events to every partition until the job has published something."""

        def published():
            self.send(event(time.time()) for _ in range(PARTITIONS))
            return self.poll()

        servers.wait_for(published, 240, "the first estimate", *processes)


@contextlib.contextmanager
def job_running(job, folder, options, source=None, log="panpriv.log", environment=None):
    given = {name: value for name, value in job.items() if value is not None}
    (folder / "job.yaml").write_text(yaml.safe_dump(given, sort_keys=False))
    command = [sys.executable, "-m", "panpriv_beam", "run", folder / "job.yaml", *options]
    with servers.running(command, folder / log, None, environment, source) as process:
        yield process
