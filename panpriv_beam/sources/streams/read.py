"""Beam's own readers of Kafka and Pub/Sub, set up from a job's settings."""

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka

from panpriv_beam.connections import kafka, pubsub
from panpriv_beam.sources.settings import Input

_POLICIES = {"create": "CreateTime", "log_append": "LogAppendTime", "processing": "ProcessingTime"}


def read_stream(source: Input, on_flink: bool) -> beam.PTransform:
    if source.pubsub:
        # The time attribute is read later: Beam's reader fails on a malformed one, which would stop the stream.
        return pubsub.connector("ReadFromPubSub", source.pubsub.topic, source.pubsub.subscription, with_attributes=True)
    assert source.kafka
    ours = {
        "auto.offset.reset": source.kafka.offsets,
        "isolation.level": "read_committed",
        # From Python, Beam leaves this on. The client would then commit what it has fetched, ahead of the state.
        "enable.auto.commit": "false",
    }
    if source.kafka.group:
        ours["group.id"] = source.kafka.group
    return ReadFromKafka(
        kafka.client_config(source.kafka, on_flink) | ours,
        list(source.kafka.topic),
        timestamp_policy=_POLICIES[source.kafka.record_time],
        commit_offset_in_finalize=source.kafka.group is not None,
        expansion_service=kafka.expansion_service(source.kafka, on_flink),
    )
