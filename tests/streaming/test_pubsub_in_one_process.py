"""A Pub/Sub stream with no runner, on Google's test server. The simulation has a less kind one."""

import json
import random
import shutil
import time

import pytest
import requests

from tests.streaming import servers, traces
from tests.streaming.accidents import SECRET, PubSubWeek
from tests.streaming.operating import STATISTICS, seconds
from tests.streaming.subscriptions import pubsub_operator


@pytest.fixture
def operator(tmp_path):
    with pubsub_operator(tmp_path) as one:
        yield one


def test_kills_expired_leases_a_cut_link_and_a_moved_clock_cost_nothing(operator):
    published, withheld = PubSubWeek(operator, seed=1).live_through(rounds=1)
    assert published > 10 and withheld == 0
    assert not any(b"CANARY" in data for data in traces.contents(operator.folder / "state"))


def test_a_backlog_in_any_order_with_running_totals_dead_letters_and_metrics(operator):
    topics, port, first = operator.topics, servers.free_port(), operator.next_window() // 4 * 4 - 400
    times = [first + at / 10 for at in range(3000)]
    topics.send(
        event for at in random.Random(0).sample(times, 3000) for event in operator.noted(["tick", f"u{at}"], at)
    )
    topics.send([b"CANARY-not json"])
    so_far = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False, "window": {"size": "4s", "every": "2s"}}
    job = operator.job(True, secret=SECRET, statistics=STATISTICS | {"so_far": so_far})
    job["input"]["dead_letter"] = {"pubsub": topics.settings(topics.letters)}
    run = operator.start(job, f"--metrics=127.0.0.1:{port}")
    operator.wait(lambda: len(topics.poll()) == 3 * 150, "every window", run)
    totals = [row for row in topics.rows if row["statistic"] == "so_far"]
    assert {(seconds(row["window_end"]) - seconds(row["window_start"]), row["value"]) for row in totals} == {
        (2, 21),
        (4, 41),
    }
    topics.rows = [row for row in topics.rows if row not in totals]
    operator.assert_whole_and_once()
    assert [json.loads(each.data)["cause"] for each in topics.pull(topics.letters)] == ["not_json"]
    assert "panpriv_messages_total 6001.0" in requests.get(f"http://127.0.0.1:{port}/metrics").text


def test_a_lost_checkpoint_withholds_the_windows_that_it_had(operator):
    """The input is a topic, for which the job makes a subscription that outlives it."""
    job = operator.job(True, secret=SECRET)
    job["input"]["pubsub"] = {"topic": operator.topics.topic(operator.topics.events)}
    run, first = operator.start(job), operator.next_window()
    operator.keep_sending()
    time.sleep(3)
    run.terminate()
    operator.ended(run)
    assert "the only copy" in operator.ended(operator.launch(job | {"shards": 2}), 2)
    shutil.rmtree(operator.folder / "state" / "checkpoints")
    later = operator.next_window()
    time.sleep(4)
    run = operator.start(job)
    withheld = operator.assert_all_published_or_named(first, run)
    assert first in withheld and max(withheld) < later


def test_a_wrong_name_and_an_ordered_subscription_are_refused(operator):
    topics = operator.topics
    assert "Create it, or correct" in operator.ended(
        operator.launch(operator.job(source={"subscription": topics.subscription("no")})), 2
    )
    topics.subscriber.delete_subscription(subscription=topics.subscription(topics.events))
    topics.subscribe(topics.events, enable_message_ordering=True)
    assert "without message ordering" in operator.ended(operator.launch(operator.job()), 2)


def test_a_batch_job_sends_its_rows_with_no_runner(operator):
    (operator.folder / "log.csv").write_text("user,at\n" + "tick,2024-03-04\n" * 7)
    operator.ended(operator.launch(operator.job() | {"input": {"path": str(operator.folder / "log.csv")}}))
    assert [row["value"] for row in operator.published().values()] == [7]
