"""A job's Pub/Sub topics on Google's test server, with the interface of `topics.Topics`."""

import contextlib
import itertools
import json
import uuid

import grpc
from google import pubsub_v1

from panpriv_beam.connectors.estimates_file import identity
from tests.streaming import servers
from tests.streaming.link import Link
from tests.streaming.operating import Operator


def client(client_class, address):
    return client_class(transport=client_class.get_transport_class("grpc")(channel=grpc.insecure_channel(address)))


class Subscriptions:
    """Each topic has a subscription of the same name, with the shortest lease that the service allows."""

    service = "pubsub"

    def __init__(self, address):
        self.publisher, self.subscriber = (
            client(pubsub_v1.PublisherClient, address),
            client(pubsub_v1.SubscriberClient, address),
        )
        self.events, self.estimates, self.letters = (f"{name}-{uuid.uuid4().hex[:8]}" for name in ("in", "out", "dead"))
        self.address, self.rows = address, []
        for name in (self.events, self.estimates, self.letters):
            self.publisher.create_topic(name=self.topic(name))
            self.subscribe(name)

    def topic(self, name):
        return f"projects/example/topics/{name}"

    def subscription(self, name):
        return f"projects/example/subscriptions/{name}"

    def subscribe(self, name, **settings):
        request = {"name": self.subscription(name), "topic": self.topic(name), "ack_deadline_seconds": 10}
        self.subscriber.create_subscription(request | settings)

    def settings(self, name):
        return {"subscription": self.subscription(name)} if name == self.events else {"topic": self.topic(name)}

    def send(self, messages, **attributes):
        data = (json.dumps(each).encode() if isinstance(each, dict) else each for each in messages)
        while some := [{"data": each, "attributes": attributes} for each in itertools.islice(data, 1000)]:
            self.publisher.publish(topic=self.topic(self.events), messages=some)

    def pull(self, name):
        request = {"subscription": self.subscription(name), "max_messages": 1000}
        if received := self.subscriber.pull(request).received_messages:
            self.subscriber.acknowledge(
                subscription=self.subscription(name), ack_ids=[each.ack_id for each in received]
            )
        return [each.message for each in received]

    def poll(self):
        for message in self.pull(self.estimates):
            row = json.loads(message.data)
            self.rows.append(row | {"identity": identity(row), "sent": message.publish_time.timestamp()})
        return self.rows


@contextlib.contextmanager
def pubsub_operator(folder):
    """Its jobs reach the server through its `link`."""
    with (
        servers.pubsub(folder) as address,
        Link(int(address.rpartition(":")[2])) as link,
        Operator(None, None, folder, size=2, lateness=1, topics=Subscriptions(address)) as operator,
    ):
        operator.link, operator.environment = link, {"PUBSUB_EMULATOR_HOST": link.address}
        yield operator
