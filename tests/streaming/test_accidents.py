"""On both engines, a window is published complete and once, or is withheld and named."""

import shutil
import time

import pytest

from tests.streaming.accidents import Week
from tests.streaming.operating import HOUR


@pytest.mark.parametrize("either", ["here", "on Flink"], indirect=True)  # In CI too.
def test_a_week_of_accidents_drawn_at_random(either):
    published, withheld = Week(either, seed=1).live_through(rounds=1)
    assert published > withheld


def test_a_backlog_with_a_record_from_the_future_and_a_transaction_that_stays_open(either):
    first = either.next_window() - 70
    for second in range(60):
        ahead = HOUR - 60 if second == 3 else 0
        either.send(["tick"] * 2000, first + second, timestamp=1000 * (first + second + ahead))
    either.keep_sending()
    with either.topics.transaction(either.noted(["tick"] * 480)):
        run = either.start(either.job(state_dir=True, source={"offsets": "earliest"}))
        either.said(run, "an open transaction")
    assert either.assert_all_published_or_named(first, run) == set()


def test_events_from_a_fast_clock_count_after_the_checkpoint_is_lost(either):
    either.keep_sending()
    job = either.job(state_dir=True, secret="${PANPRIV_SECRET}")
    run, first = either.start(job), either.next_window()
    ahead = time.time() + (25 if either.flink else 12)
    either.send(["tick"] * 100, ahead)
    either.wait_past(first + 4, run)
    run.terminate()
    either.ended(run)
    shutil.rmtree(either.folder / "state" / "checkpoints")
    run = either.start(job)
    either.wait_past(ahead, run)
    assert either.assert_all_published_or_named(first, run) == set()


def test_the_broker_is_down_as_a_window_closes_and_partitions_are_then_added(either):
    either.keep_sending()
    job = either.job(state_dir=True)
    run, first = either.start(job), either.next_window()
    either.wait_past(first, run)
    with either.turn:
        with either.kafka.down():
            time.sleep(20)  # Longer than a query to the brokers may take.
        either.topics.add_partitions(8)
    if either.flink:
        assert "Partitions were added" in either.ended(run, 2)
        run = either.start(job)
    either.wait_past(time.time(), run)
    assert either.assert_all_published_or_named(first, run) == set()


def test_the_topic_is_recreated_while_the_job_is_stopped(either):
    either.keep_sending()
    job = either.job(state_dir=True, secret="${PANPRIV_SECRET}")
    run, first = either.start(job), either.next_window()
    either.wait_past(first, run)
    run.terminate()
    either.ended(run)
    with either.turn:
        either.topics.remove(either.topics.events)
        either.topics.create(either.topics.events, 4)
        either.send(["tick"] * 5000)  # More than the old one had, so that the old offsets are valid.
    run = either.start(job)
    either.wait_past(time.time() + 4, run)
    assert either.assert_all_published_or_named(first, run)


def test_windows_that_were_recorded_and_never_sent_are_sent_even_with_no_checkpoint(either):
    either.keep_sending()
    job = either.job(state_dir=True)
    run, first = either.start(job), either.next_window()
    either.wait_past(first, run)
    either.topics.remove(either.topics.estimates)
    time.sleep(8)
    run.kill()
    for each in either.flink.jobs() if either.flink else ():
        each.cancel()
    shutil.rmtree(either.folder / "state" / "checkpoints")
    for partition in range(4):
        either.topics.delete_records(partition)
    either.topics.create(either.topics.estimates)
    run = either.start(job)
    either.assert_all_published_or_named(first, run)
    assert len(either.published()) >= len(list((either.folder / "state" / "published" / "ticks").iterdir())) - 1


def test_a_second_copy_with_another_state_dir_is_refused(either):
    either.keep_sending()
    runs = [either.launch(either.job(state_dir=True))]
    either.said(runs[0], "Windows that began before|Running as|Status")
    runs.append(either.launch(either.job() | {"state_dir": str(either.folder / "other")}))
    assert "already running" in either.ended(runs[1], 2)
    either.assert_all_published_or_named(either.next_window(), runs[0])
