"""Accidents that only a job on Flink can have."""

import signal
import time

import pytest

from tests.streaming import cluster, install
from tests.streaming.operating import Operator
from tests.streaming.topics import Topics

pytestmark = pytest.mark.long


@pytest.fixture
def operator(kafka, flink, tmp_path):
    with Operator(kafka, flink, tmp_path, size=2, lateness=1) as one:
        yield one


def test_ctrl_c_and_the_same_command_on_an_embedded_cluster(kafka, tmp_path):
    options = ["--runner=FlinkRunner", f"--flink_job_server_jar={install.FLINK_JOB_SERVER}", "--parallelism=1"]
    options += ["--checkpointing_interval=2000", f"--flink_conf_dir={cluster.configuration(tmp_path)}"]
    with Operator(kafka, None, tmp_path, size=4, lateness=1) as operator:
        operator.keep_sending()
        job = operator.job(state_dir=True, secret="${PANPRIV_SECRET}")
        run = operator.launch(job, *options)
        first = min(operator.wait(operator.published, "a window", run))
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in operator.ended(run)
        assert "ignores --savepoint_path" in operator.ended(operator.launch(job, *options, "--savepoint_path=x"), 2)
        assert operator.assert_all_published_or_named(first, operator.launch(job, *options)) == set()


def test_records_are_deleted_while_flink_restarts_by_itself(operator):
    operator.keep_sending()
    job = operator.job(state_dir=True)
    run, first = operator.start(job), operator.next_window()
    operator.wait_past(first, run)
    with operator.turn:
        for worker in operator.flink.workers():
            worker.suspend()  # No checkpoint can follow, so these records lie past the last.
        operator.send(["tick"] * 400)
        operator.topics.delete_records(partition=0)
        for worker in operator.flink.workers():
            worker.kill()
    assert "deleted records before the job had read them" in operator.ended(run, 2)
    run = operator.start(job)
    operator.wait_past(time.time() + 2, run)
    assert operator.assert_all_published_or_named(first, run)


@pytest.mark.parametrize("stamps", ["CreateTime", "LogAppendTime"])
def test_a_marker_on_a_quiet_partition_is_named_and_a_detached_job_is_watched_again(operator, stamps):
    operator.topics = Topics(operator.kafka, **{"message.timestamp.type": stamps})
    job = operator.job(state_dir=True, source={"config": {"group.id": operator.topics.events}})
    operator.send(["first"] * 4)
    operator.ended(operator.launch(job, "--detach"))
    first = operator.next_window()
    with operator.topics.transaction(operator.noted(["tick"] * 9, first), partition=3):
        pass
    assert "add --attach" in operator.ended(operator.launch(job), 2)
    run = operator.launch(job, "--attach")
    operator.said(run, r"\[3\] holds every window open: it ends with a transaction's marker")
    operator.keep_sending()
    operator.wait_past(first, run)
    operator.assert_whole_and_once()
    run.terminate()
    operator.ended(run)
    assert operator.flink.jobs() == []


def test_two_tasks_over_three_uneven_partitions_do_not_crawl(operator):
    """At 700 events a second, the backlog would outlast the test's patience."""
    operator.topics, first = Topics(operator.kafka, partitions=3), operator.next_window() - 20
    operator.send(["tick"] * 3, first)
    operator.topics.partitions = 1
    operator.send(["tick"] * 250_000, first)
    run = operator.start(operator.job(source={"offsets": "earliest"}))
    operator.wait_past(first, run)
    operator.assert_whole_and_once()


@pytest.mark.parametrize("config", [{}, {"enable.auto.commit": "true", "auto.commit.interval.ms": "100"}])
def test_a_backlog_is_whole_only_once_a_checkpoint_has_it(operator, config):
    """Kafka's client fetches ahead of the state, so offsets that it commits by itself would close the window early."""
    first = operator.next_window() - 20
    operator.send(["tick"] * 20_000, first)
    job = operator.job(state_dir=True, source={"offsets": "earliest", "config": config})
    run = operator.launch(job, "--checkpointing_interval=864000000")
    operator.said(run, "20,000 messages")
    time.sleep(12)  # By default the client commits every 5 seconds.
    assert operator.published() == {}
    (running,) = operator.flink.jobs()
    operator.flink.rest.ask(f"/jobs/{running.identifier}/checkpoints", "POST", json={})
    operator.wait_past(first, run)
    operator.assert_whole_and_once()
    run.terminate()
    operator.ended(run)
    assert "ahead of its checkpoints" not in operator.start(job).log.read_text()
