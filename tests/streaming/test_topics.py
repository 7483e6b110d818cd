"""Topics and clusters that are not as the job expects."""

import time

import pytest

from tests.streaming import cluster
from tests.streaming.operating import SIZE
from tests.streaming.topics import Topics

pytestmark = pytest.mark.long


@pytest.mark.parametrize("is_watched", [True, False], ids=["watched", "detached"])
def test_added_partitions_stop_the_job_and_are_read_by_the_next_run(operator, is_watched):
    job = operator.job(state_dir=True)
    operator.keep_sending()
    run = operator.start(job, *([] if is_watched else ["--detach"]))
    first = time.time()
    if not is_watched:
        operator.ended(run)
    operator.topics.add_partitions(6)
    if is_watched:
        assert "Partitions were added to" in operator.ended(run, 2)
    else:
        operator.wait(lambda: run.job.state() == "FAILED", "the job to fail")
        assert "from 4 to 6" in run.job.failures()[0]
    run = operator.start(job)
    assert "partitions have been added since" in run.log.read_text()
    operator.wait_for_all_since(first, run)
    operator.assert_whole_and_once()


def test_a_savepoint_is_refused_once_it_would_miss_records(operator):
    job = operator.job(source={"offsets": "earliest"})
    operator.send(["first"] * 4)
    run = operator.start(job)
    resume = f"--savepoint_path={operator.flink.savepoint(run.job)}"
    operator.ended(run)

    operator.topics.add_partitions(6)  # They stay empty.
    assert "[4] has been added since" in operator.ended(operator.launch(job, resume), 2)
    operator.send(["unread"] * 12)
    operator.topics.delete_records(partition=0)
    assert "deleted records before they were read" in operator.ended(operator.launch(job, resume), 2)
    unknown_group = operator.launch(operator.job(source={"group": "expired"}), resume)
    operator.said(unknown_group, "The group expired has no offsets. If partitions were added")
    operator.said(unknown_group, "Running as")


def test_an_empty_partition_is_named_and_a_quiet_one_holds_nothing_up(operator):
    operator.topics.partitions = 3
    operator.keep_sending()
    operator.wait(lambda: operator.events, "an event")
    run = operator.launch(operator.job())
    operator.said(run, rf"these are empty: {operator.topics.events}\[3\]. Send each a message")
    operator.said(run, "Running as")
    run.terminate()
    operator.ended(run)
    operator.topics.partitions = 4
    time.sleep(1)
    operator.topics.partitions = 3
    time.sleep(1)
    run = operator.start(operator.job())
    operator.wait_past(time.time() + SIZE, run)
    operator.assert_whole_and_once()


def test_append_times_are_detected_and_a_wrong_setting_is_named(operator):
    operator.topics = Topics(operator.kafka, **{"message.timestamp.type": "LogAppendTime"})
    wrong = operator.launch(operator.job(source={"record_time": "create"}))
    assert "Set kafka.record_time: log_append" in operator.ended(wrong, 2)
    operator.keep_sending()
    run = operator.start(operator.job())
    operator.wait_past(time.time() + SIZE, run)
    operator.assert_whole_and_once()
    assert run.job.restarts() == 0


def test_unaligned_checkpoints_in_the_clusters_own_settings_are_refused(operator, tmp_path):
    with cluster.job_manager(tmp_path, "execution.checkpointing.unaligned.enabled: true") as other:
        run = operator.launch(operator.job(), f"--flink_master={other.address}")
        assert "takes unaligned checkpoints" in operator.ended(run, 2)
