"""What the command does on Dataflow, with Beam's own result class over a client that has no service behind it."""

import datetime as dt
import json
import logging
import signal
import threading
import time
import uuid
from pathlib import Path
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.io.gcp import gcsio
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions
from apache_beam.runners.dataflow import dataflow_runner
from google.api_core.exceptions import NotFound
from google.cloud import dataflow

from panpriv_beam import storage
from panpriv_beam.connectors.bigquery.sink import report_rejected
from panpriv_beam.running.beam import watch
from panpriv_beam.running.status import Status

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


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("step", ["_status", "_keep_house"])
@pytest.mark.parametrize("error", [None, SystemError], ids=["swallowed", "wrapped"])
def test_a_signal_stops_the_watch_whatever_a_client_makes_of_it(run, panpriv, monkeypatch, number, step, error):
    def client(_):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt:
            if error:
                raise error from None
        return Status("running")

    monkeypatch.setattr(watch.Watch, step, client)
    assert run("RUNNING").changes == []
    assert "The job runs on" in panpriv.err


def test_an_error_that_a_signal_caused_is_no_failure(panpriv, monkeypatch):
    def client():
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            raise SystemError from None

    monkeypatch.setattr("panpriv_beam.privacy.secret.new_secret", client)
    panpriv("secret", status=130)


def test_a_row_that_bigquery_rejects_is_reported(caplog):
    report_rejected(
        ("p:d.t", {"statistic": "users", "value": 7.0}, [{"reason": "invalid", "message": "no such field"}])
    )
    (record,) = caplog.records
    assert (record.levelno, "no such field" in record.getMessage()) == (logging.ERROR, True)


def test_workers_with_no_public_address_need_an_image(panpriv, offline):
    job = panpriv.write_job(input={"path": "gs://b/in.csv"}, output={"path": "gs://b/out.csv"})
    assert "--sdk_container_image" in panpriv.refusal("run", job, *OPTIONS, "--no_use_public_ips")


def test_bigquery_needs_a_temp_location_before_anything_is_released(panpriv, offline):
    job = panpriv.write_job(output={"bigquery": {"table": "example:counts.users"}}, state_dir="state")
    assert "--temp_location" in panpriv.refusal("run", job)
    assert not Path("state").exists()


class Table(beam.PTransform):
    """Stands in for Beam's writer and Google's client. A load job appends, or replaces the table if it has any row."""

    def __init__(self, table=None, write_disposition="WRITE_APPEND", **_):
        super().__init__()
        self._is_replaced = write_disposition == "WRITE_TRUNCATE"

    def expand(self, rows):
        def load(new, is_replaced=self._is_replaced):
            Path("table.json").write_text(json.dumps(new if new and is_replaced else Table.rows() + new))

        return rows | beam.combiners.ToList() | beam.Map(load)

    @staticmethod
    def rows():
        return json.loads(Path("table.json").read_text()) if Path("table.json").exists() else []

    def list_rows(self, table, selected_fields):
        assert table == "example.counts.users"
        if not Path("table.json").exists():
            raise NotFound("No such table.")
        return [{field.name: row[field.name] for field in selected_fields} for row in self.rows()]


def test_a_nightly_table_has_each_row_once_also_after_a_correction(panpriv, monkeypatch):
    monkeypatch.setattr("apache_beam.io.WriteToBigQuery", Table)
    monkeypatch.setattr("google.cloud.bigquery.Client", Table)
    monkeypatch.setattr(GoogleCloudOptions, "validate", lambda *_: [])
    users = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
    settings = {"fields": {"id": "user", "time": "at"}, "window": {"size": "1d"}, "state_dir": "state"}
    settings["output"] = {"bigquery": {"table": "example:counts.users"}}

    def night(lines, *options, name="users", status=0):
        Path("in.csv").write_text("user,at\n" + lines)
        job = panpriv.write_job(statistics={name: users}, **settings)
        panpriv("run", job, "--temp_location=gs://b/t", *options, status=status)
        return [(row["window_start"][:10], row["value"]) for row in Table.rows()]

    assert night("a,2024-03-01\n") == [("2024-03-01", 1)]
    assert night("a,2024-03-01\na,2024-03-02\n") == [("2024-03-01", 1), ("2024-03-02", 1)]
    corrected = night("a,2024-03-01\nb,2024-03-01\na,2024-03-02\n", "--again=2024-03-01")
    assert corrected == [("2024-03-01", 2), ("2024-03-02", 1)]
    assert night("a,2024-03-01\n", name="another") == [("2024-03-01", 1), *corrected]
    settings["state_dir"] = "another-jobs"
    assert len(night("a,2024-03-01\n", name="a third", status=2)) == 3


@pytest.mark.parametrize("month", [1, 7])
def test_an_objects_time_is_the_same_in_a_listing_and_alone_in_any_zone(monkeypatch, month):
    """Beam reads a summer's time an hour early. That is harmless while we compare its times with each other."""
    blob = SimpleNamespace(name="in/a.csv", size=5, updated=dt.datetime(2024, month, 1, 12, 0, 0, 5000, dt.UTC))
    blob.bucket = bucket = SimpleNamespace(
        name="b", get_blob=lambda *_, **__: blob, blob=lambda _: SimpleNamespace(exists=lambda **_: True)
    )
    client = SimpleNamespace(bucket=lambda _: bucket, list_blobs=lambda *_, **__: [blob])
    monkeypatch.setattr(gcsio, "create_storage_client", lambda *_, **__: client)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        listed, alone = storage.files_under("gs://b/in")["a.csv"], storage.status_of("gs://b/in/a.csv")
    time.tzset()
    assert listed == alone and listed.size == 5
