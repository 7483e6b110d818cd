"""Half an answer of Kafka's client is no evidence. tests/streaming/test_several_brokers.py has a real one."""

import sys
from concurrent.futures import Future
from types import SimpleNamespace

import confluent_kafka
import pytest
from confluent_kafka import OFFSET_END, OFFSET_INVALID, KafkaError, TopicPartition

import panpriv_beam as pp
from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.kafka import end_offsets, kafka_client
from panpriv_beam.connectors.kafka.client_config import client_config
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import Topics
from panpriv_beam.connectors.settings import Input
from panpriv_beam.errors import PanprivError, Unreachable

SETTINGS = KafkaInput(bootstrap_servers="broker:1", topic="t", group="g")
FIRST, SECOND = Partition("t", 0), Partition("t", 1)


def done(**result):
    future = Future()
    future.set_result(SimpleNamespace(**result))
    return future


def admin_that_gives(*offsets):
    return SimpleNamespace(
        describe_topics=lambda *_, **__: {"t": done(topic_id="id", partitions=[SimpleNamespace(id=n) for n in (0, 1)])},
        list_offsets=lambda *_, **__: {TopicPartition("t", n): done(offset=at) for n, at in enumerate(offsets)},
    )


def topics_that_give(edges=(0, 9), offset=OFFSET_END, error=None):
    found = [SimpleNamespace(topic="t", partition=0, offset=offset, error=error)]
    consumer = SimpleNamespace(
        get_watermark_offsets=lambda *_: edges, offsets_for_times=lambda *_: found, committed=lambda *_: found
    )
    return Topics(SETTINGS, consumer)


def test_whole_answers_are_taken():
    assert end_offsets._ask(admin_that_gives(28, 0), SETTINGS).offsets == {FIRST: 28, SECOND: 0}
    assert topics_that_give().offset_at(FIRST, 0) == 9
    assert topics_that_give(offset=OFFSET_INVALID).committed([FIRST]) == {}


@pytest.mark.parametrize(
    "ask",
    [
        lambda: end_offsets._ask(admin_that_gives(28, OFFSET_INVALID), SETTINGS),
        lambda: end_offsets._ask(admin_that_gives(28), SETTINGS),
        lambda: topics_that_give(edges=None).offsets(FIRST),
        lambda: topics_that_give(edges=(0, OFFSET_INVALID)).offsets(FIRST),
        lambda: topics_that_give(offset=OFFSET_INVALID).offset_at(FIRST, 0),
        lambda: topics_that_give(offset=5, error=KafkaError(KafkaError._TIMED_OUT)).offset_at(FIRST, 0),
        lambda: topics_that_give(offset=OFFSET_INVALID, error=KafkaError(KafkaError._TIMED_OUT)).committed([FIRST]),
    ],
    ids=range(7),
)
def test_a_default_or_a_part_is_no_answer(ask):
    with pytest.raises(Unreachable):
        ask()


def test_a_client_that_skips_records_on_a_resume_is_refused(monkeypatch):
    monkeypatch.setattr(confluent_kafka, "__version__", "2.13.0")
    with pytest.raises(PanprivError, match=r"2\.13\.2 or later"):
        kafka_client.library()
    monkeypatch.setattr(confluent_kafka, "__version__", "2.13.2")
    assert kafka_client.library() is confluent_kafka


def test_a_stream_does_not_wait_for_a_client_that_is_not_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka.admin", None)
    source = Input(kafka={"bootstrap_servers": "unused:1", "topic": "visits"}).source()
    with pytest.raises(pp.PanprivError, match="kafka extra") as raised, source.backlog(None, None, ""):
        pass
    assert not isinstance(raised.value, Unreachable)


OAUTH = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}


def config_of(config):
    return client_config(KafkaInput(bootstrap_servers="unused:1", topic="t", config=config), confluent_kafka)


def test_settings_are_translated_or_passed_on_or_known_to_be_javas(monkeypatch):
    monkeypatch.setenv("WORD", "open sesame")
    java = OAUTH | {
        "sasl.jaas.config": 'x.Module required clientId="job" clientSecret="${WORD}" extension_pool="p1";',
        "sasl.login.callback.handler.class": "org.apache.kafka.x.OAuthBearerLoginCallbackHandler",
        "sasl.oauthbearer.token.endpoint.url": "https://unused/token",
        "socket.keepalive.enable": "true",
    }
    config = config_of(java | {"buffer.memory": "1", "acks": "0", "enable.auto.commit": "true"})
    assert config == config_of(java)
    assert {name.removeprefix("sasl.oauthbearer."): value for name, value in config.items()}.items() >= {
        "method": "oidc",
        "client.id": "job",
        "client.secret": "open sesame",
        "extensions": "pool=p1",
        "socket.keepalive.enable": "true",
    }.items()


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ({"security.protocol": "SASL_SSL"}, "Kerberos"),
        (OAUTH, "OAUTHBEARER"),
        (OAUTH | {"sasl.mechanism": "AWS_MSK_IAM"}, "AWS_MSK_IAM"),
        ({"sasl.login.callback.handler.class": "my.Handler"}, "has no sasl.login.callback.handler.class"),
        ({"secruity.protocol": "SSL", "client.id": "job"}, r"has no secruity.protocol\."),
    ],
)
def test_what_the_client_cannot_follow_is_refused_by_name(config, named):
    with pytest.raises(PanprivError, match=f"{named}.*Logins that work"):
        config_of(config)
