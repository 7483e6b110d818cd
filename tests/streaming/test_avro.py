"""Avro through real Kafka, from Confluent's serializer, with two versions of a schema in one topic."""

import json
import time

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.streaming.operating import SIZE
from tests.streaming.registry import registry
from tests.streaming.topics import job_running

USER, AT = (
    {"name": "user", "type": "string"},
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}},
)
VERSIONS = [[USER, AT], [{"name": "app", "type": "string", "default": ""}, AT, USER | {"type": ["null", "string"]}]]


@pytest.mark.parametrize("is_live", [pytest.param(True, marks=pytest.mark.long), False], ids=["on Flink", "bounded"])
def test_both_versions_are_counted(operator, is_live):
    topics, start = operator.topics, (int(time.time()) // SIZE - 4) * SIZE
    with registry() as server:
        client = SchemaRegistryClient({"url": server.address})
        for version, fields in enumerate(VERSIONS):
            serialize = AvroSerializer(client, json.dumps({"type": "record", "name": "Visit", "fields": fields}))
            users = [f"CANARY-{version}-{each}" for each in range(200)] + ["tick"] * 50
            context = SerializationContext(topics.events, MessageField.VALUE)
            topics.send(
                (serialize({"user": user, "at": 1000 * start, "app": "a"}, context) for user in users),
                timestamp=1000 * start,
            )
            operator.events += [(start, user) for user in users]
        topics.send([b"\0\0\0\0\x09an unknown schema", b'{"user": "json"}'], timestamp=1000 * start)
        assert '"app"' in SchemaRegistryClient({"url": server.address}).get_schema(2).schema_str

        job = operator.job(source={"offsets": "earliest"} if is_live else {"until": "now"})
        job["input"]["avro"] = {"registry": server.address}
        run = operator.start(job) if is_live else operator.enter_context(job_running(job, operator.folder, []))
        operator.said(run, r" 2 skipped")
        operator.wait_past(start)
    operator.assert_whole_and_once()


def test_a_registry_that_denies_a_new_schema_for_a_while_costs_nothing(here):
    with registry() as server:
        client, context = SchemaRegistryClient({"url": server.address}), SerializationContext("t", MessageField.VALUE)

        def write_with(fields):
            serialize = AvroSerializer(client, json.dumps({"type": "record", "name": "Visit", "fields": fields}))
            here.encode = lambda event: serialize(event | {"at": round(1000 * event["at"]), "app": "a"}, context)

        write_with(VERSIONS[0])
        here.keep_sending()
        job = here.job(True)
        job["input"]["avro"] = {"registry": server.address}
        run, first = here.start(job), here.next_window()
        here.wait_past(first, run)
        server.is_denying = True
        write_with(VERSIONS[1])
        time.sleep(5)
        server.is_denying = False
        assert here.assert_all_published_or_named(first, run) == set()
