"""What the command does on Dataflow, with Beam's own result class over a client that has no service behind it."""

import logging
import threading
import time
import uuid
from types import SimpleNamespace

import pytest
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions
from apache_beam.runners.dataflow import dataflow_runner
from google.cloud import dataflow

from panpriv_beam.connectors.bigquery.sink import report_rejected
from panpriv_beam.running.beam import watch

OPTIONS = ["--runner=DataflowRunner", "--project=p", "--region=r", "--temp_location=gs://b/t", "--no_auth"]


class Client:
    def __init__(self, last_state):
        self.states, self.changes = ["RUNNING", "RUNNING", last_state], []

    def get_job(self, identifier):
        state = self.states.pop(0) if len(self.states) > 1 else self.states[0]
        return dataflow.Job(id=identifier, current_state=f"JOB_STATE_{state}")

    def list_messages(self, *_, **__):
        return [], None

    def modify_job_state(self, *change):
        self.changes.append(change)


def wait_for_all_but(threads):
    """One that outlived its test would log into the next."""
    deadline = time.monotonic() + 10
    while set(threading.enumerate()) - threads and time.monotonic() < deadline:
        time.sleep(0.001)


@pytest.fixture
def run(panpriv, offline, monkeypatch):
    monkeypatch.setattr(GoogleCloudOptions, "validate", lambda *_: [])  # It would ask Google about the bucket.
    quick = SimpleNamespace(sleep=lambda _: time.sleep(0.001), time=time.time)
    monkeypatch.setattr(dataflow_runner, "time", quick)
    monkeypatch.setattr(watch, "time", quick)
    monkeypatch.setattr(watch, "POLL_SECONDS", 0.01)

    def until(last_state, *options, status=0):
        client, runner = Client(last_state), dataflow_runner.DataflowRunner()
        runner.dataflow_client = client
        result = dataflow_runner.DataflowPipelineResult(client.get_job("the-job"), runner, PipelineOptions(OPTIONS))
        monkeypatch.setattr("apache_beam.Pipeline.run", lambda _: result)
        job = panpriv.write_job(
            input={"pubsub": {"subscription": "projects/example/subscriptions/s"}},
            fields={"id": "user", "time": "at"},
            window={"size": "1m"},
            output={"pubsub": {"topic": f"projects/example/topics/{uuid.uuid4().hex}"}},
        )
        threads = set(threading.enumerate())
        try:
            panpriv("run", job, *OPTIONS, *options, status=status)
        finally:
            client.states = ["DONE"]  # So that Beam's thread ends.
            wait_for_all_but(threads)
        return client

    return until


@pytest.mark.parametrize("state", ["CANCELLED", "DRAINED", "UPDATED"])
def test_a_deliberate_end_is_no_failure(run, panpriv, state):
    run(state)
    assert f"The job has ended: {state}" in panpriv.err
    assert "allowed_lateness is 0 and the time comes from a field" in panpriv.err


def test_a_failure_is_one(run, panpriv):
    run("FAILED", status=1)
    assert "the pipeline failed" in panpriv.err


@pytest.mark.parametrize("options", [[], ["--detach"]], ids=["Ctrl-C", "detach"])
def test_leaving_does_not_cancel_the_job(run, panpriv, monkeypatch, options):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(watch.Watch, "_status", interrupt)
    assert run("RUNNING", *options).changes == []
    assert "gcloud dataflow jobs drain the-job --region=r" in panpriv.err


def test_a_row_that_bigquery_rejects_is_reported(caplog):
    report_rejected(
        ("p:d.t", {"statistic": "users", "value": 7.0}, [{"reason": "invalid", "message": "no such field"}])
    )
    (record,) = caplog.records
    assert (record.levelno, "no such field" in record.getMessage()) == (logging.ERROR, True)
