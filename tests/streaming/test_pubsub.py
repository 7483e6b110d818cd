"""Pub/Sub → estimates → Pub/Sub, on Google's test server, with Beam's local runner and with none."""

import datetime as dt
import io
import json
import re
import sys
import time
from pathlib import Path

import fastavro
import pytest
import yaml
from google.cloud import pubsub

from tests.streaming import servers
from tests.streaming.topics import job_running

ROOT = Path(__file__).parents[2]
EVENTS, ESTIMATES = "projects/example/topics/visits", "projects/example/topics/estimates"
SOURCE, READER = "projects/example/subscriptions/visits", "projects/example/subscriptions/reader"


class Client:
    def __init__(self):
        self._publisher, self._subscriber, self.rows = pubsub.PublisherClient(), pubsub.SubscriberClient(), []
        for topic, subscription in ((EVENTS, SOURCE), (ESTIMATES, READER)):
            self._publisher.create_topic(name=topic)
            self._subscriber.create_subscription(name=subscription, topic=topic, ack_deadline_seconds=600)

    def send(self, messages, **attributes):
        data = [json.dumps(each).encode() if isinstance(each, dict) else each for each in messages]
        for future in [self._publisher.publish(EVENTS, each, **attributes) for each in data]:
            future.result(30)

    def poll(self):
        for received in self._subscriber.pull(subscription=READER, max_messages=100, timeout=30).received_messages:
            self.rows.append(json.loads(received.message.data))
            self._subscriber.acknowledge(subscription=READER, ack_ids=[received.ack_id])
        return self.rows

    def warm_up(self, process):
        def published():
            self.send([{"user": "warm", "country": "DE"}], at=str(int(time.time() * 1000)))
            return self.poll()

        servers.wait_for(published, 90, "the first estimate", process)


@pytest.fixture
def client(tmp_path, monkeypatch):
    with servers.pubsub(tmp_path) as address:
        monkeypatch.setenv("PUBSUB_EMULATOR_HOST", address)
        yield Client()


@pytest.mark.parametrize("options", [[], ["--runner=BundleBasedDirectRunner"]], ids=["in one process", "on Beam"])
def test_each_window_comes_out_once_despite_bad_and_late_messages(client, tmp_path, options):
    job = yaml.safe_load((ROOT / "configs" / "pubsub.yaml").read_text())
    job["input"] |= {"dead_letter": {"path": str(tmp_path / "dead")}}
    job["input"]["pubsub"]["time_attribute"] = "at"
    job["window"] = {"size": "3s", "allowed_lateness": "12s"}
    job["shards"] = 3  # The local runner would lose windows in the join, so the job must use one.
    job["statistics"]["users"] |= {"epsilon": 8, "expected": 100}
    with job_running(job, tmp_path, options) as run:
        client.warm_up(run)
        first = (int(time.time()) // 3 + 2) * 3
        exact = {first: 40, first + 3: 120}
        for start, count in exact.items():
            client.send([{"user": f"u{i}", "country": "DE"} for i in range(count)], at=str(start * 1000 + 1))
        client.send([b"not json"], at=str(first * 1000))
        client.send([{"user": "u", "country": "DE"}], at="whenever")

        def rows():
            starts = [dt.datetime.fromisoformat(row["window_start"]).timestamp() for row in client.poll()]
            return [(start, row) for start, row in zip(starts, client.rows, strict=True) if start in exact]

        servers.wait_for(lambda: len(rows()) == 2 * len(job["keys"]), 90, "both windows", run)
        client.send([{"user": "late", "country": "DE"}], at=str(first * 1000 + 1))
        servers.wait_for(
            lambda: re.search("late_events [+]1|came late", run.log.read_text()), 60, "the late event", run
        )
        time.sleep(2)
        assert len(rows()) == 2 * len(job["keys"])
        for start, row in rows():
            assert abs(row["value"] - exact[start] * (row["key"] == "DE")) < 8 * row["stderr"] < 40
    letters = [json.loads(line) for path in (tmp_path / "dead").iterdir() for line in path.read_text().splitlines()]
    assert sorted(letter["cause"] for letter in letters) == ["bad_time", "not_json"]


def test_the_example_program_publishes_no_part_of_a_window_and_none_twice(client, tmp_path):
    """It starts on a backlog, is killed, and starts on another."""
    command = [
        sys.executable,
        ROOT / "pipelines" / "pubsub_users.py",
        SOURCE,
        ESTIMATES,
        "--seconds=3",
        "--lateness=12",
    ]
    command += [f"--state-dir={tmp_path / 'state'}", "--runner=DirectRunner"]

    def send():
        client.send([{"user": f"u{user}"} for user in range(10)])
        time.sleep(1)

    def has_published(more_than):
        send()
        return len(client.poll()) > more_than

    launches = []
    for _ in range(2):
        for _ in range(4):
            send()
        launches.append(time.time())
        with servers.running(command, tmp_path / "program.log") as program:
            before = len(client.poll())
            servers.wait_for(lambda before=before: has_published(before + 1), 120, "two estimates", program)
            program.kill()
    windows = [
        [dt.datetime.fromisoformat(row[edge]).timestamp() for edge in ("window_start", "window_end")]
        for row in client.poll()
    ]
    assert len({start for start, _ in windows}) == len(windows) >= 4
    assert all(start > launches[0] and not start < launches[1] < end + 12 for start, end in windows)


def test_avro_messages_under_a_schema_file(client, tmp_path):
    fields = [
        {"name": "user", "type": "long"},
        {"name": "country", "type": {"type": "enum", "name": "C", "symbols": ["FR", "DE"]}},
    ]
    schema = {"type": "record", "name": "Visit", "fields": fields}
    (tmp_path / "visit.avsc").write_text(json.dumps(schema))

    def encoded(user):
        fastavro.schemaless_writer(data := io.BytesIO(), schema, {"user": user, "country": "DE"})
        return data.getvalue()

    def estimates():
        client.send(map(encoded, range(50)))
        return [row for row in client.poll() if row["key"] == "DE"][1:]  # The first window may have had fewer.

    job = yaml.safe_load((ROOT / "configs" / "pubsub.yaml").read_text())
    job["input"]["avro"] = {"schema_file": str(tmp_path / "visit.avsc")}
    job["window"] = {"size": "3s", "allowed_lateness": "12s"}  # On a busy machine, messages take seconds.
    job["statistics"]["users"] |= {"epsilon": 8, "expected": 100}
    with job_running(job, tmp_path, []) as run:
        row = servers.wait_for(estimates, 240, "an estimate", run)[0]
    assert abs(row["value"] - 50) < 8 * row["stderr"] < 40
