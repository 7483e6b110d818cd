"""The manual's live jobs, on real servers."""

import csv
import sys
import time
from pathlib import Path

import pytest
import yaml

from panpriv_beam.windowing.windows import SECOND, iso
from tests.manual.pages import GUIDES, README, examples_in, name_of, write_job
from tests.streaming import servers
from tests.streaming.topics import Topics

USERS = 50


@pytest.fixture(autouse=True)
def secret_files(panpriv):
    for name in ("job.secret", "panpriv.secret"):
        Path(name).write_text(panpriv("secret"))


def job_running(path, environment=None):
    return servers.running([sys.executable, "-m", "panpriv_beam", "run", path], "job.log", environment=environment)


def rows_in_files():
    return [row for path in sorted(Path("live").glob("*.csv")) for row in csv.DictReader(path.read_text().splitlines())]


def assert_counts_all(row):
    assert abs(float(row["value"]) - USERS) < 6 * float(row["stderr"]) < USERS


def test_the_pubsub_guide_as_it_is_written(tmp_path):
    (program,), (job,) = (examples_in(GUIDES / "pubsub.md", language) for language in ("python", "yaml"))
    with servers.pubsub(tmp_path) as address:
        environment = {"PUBSUB_EMULATOR_HOST": address}
        with (
            servers.running([sys.executable, "-c", program], "producer.log", environment=environment) as producer,
            job_running(write_job(job), environment) as run,
        ):
            assert_counts_all(servers.wait_for(rows_in_files, 60, "a window", producer, run)[0])


@pytest.mark.parametrize("page", [README, GUIDES / "kafka.md"], ids=name_of)
def test_a_kafka_job_with_shorter_windows(page, kafka):
    topics, (text,) = Topics(kafka), examples_in(page, "yaml")
    ours = {"localhost:9092": kafka.address, "topic: visits": f"topic: {topics.events}", "estimates": topics.estimates}
    for shown, real in ours.items():
        text = text.replace(shown, real)
    job = yaml.safe_load(text)
    job["window"] = {"size": "2s", "allowed_lateness": "1s"} | ({"every": "1s"} if "every" in job["window"] else {})

    first_visits = iso(int(time.time() + 1) * SECOND)

    def rows_after_more_visits():
        topics.send({"user": user} for user in range(USERS))
        time.sleep(0.2)
        return [row for row in rows_in_files() or topics.poll() if row["window_start"] > first_visits]

    with job_running(write_job(yaml.safe_dump(job))) as run:
        assert_counts_all(servers.wait_for(rows_after_more_visits, 60, "a window", run)[0])
