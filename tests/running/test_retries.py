"""A retried or killed batch job leaves one release behind, and nothing else."""

import os
from pathlib import Path

import apache_beam as beam
import pytest

import panpriv_beam as pp
from panpriv_beam import storage
from panpriv_beam.jobs.job import load_job
from panpriv_beam.running.beam.launch import launch_for
from panpriv_beam.transforms import runners
from tests.catalogue import STATISTICS
from tests.command_line import USERS


@pytest.mark.parametrize("durable", [False, True])
def test_a_retry_from_the_start_repeats_the_saved_release(tmp_path, secret, monkeypatch, durable):
    """tests/streaming has Flink retry for real."""
    monkeypatch.setattr(runners, "has_durable_groupings", lambda _: durable)
    aggregate = pp.Aggregate(STATISTICS["distinct"], save=tmp_path, secret=secret)

    def two_attempts():
        pipeline = beam.Pipeline("FnApiRunner")
        rows = pipeline | beam.Create(range(100)) | aggregate
        _ = rows | beam.Map(lambda row: (tmp_path / "row").write_text(str(row.value)))
        for _ in range(2):
            pipeline.run()
            yield (tmp_path / "row").read_text(), (tmp_path / "distinct_count.sketch").read_bytes()

    assert len({*two_attempts(), *two_attempts()}) == (4 if durable else 2)


def test_flink_does_not_retry_a_batch_job_that_sends_messages():
    output = {"kafka": {"bootstrap_servers": "127.0.0.1:1", "topic": "t"}}
    job = load_job({"input": {"path": "in.csv"}, "fields": {"id": "user"}, "statistics": USERS, "output": output})
    options = launch_for(job, ["--runner=FlinkRunner"]).options().get_all_options(retain_unknown_options=True)
    assert options["number_of_execution_retries"] == "0"
    with pytest.raises(pp.PanprivError, match="second release"):
        launch_for(job, ["--runner=FlinkRunner", "--number_of_execution_retries=3"])


def test_what_a_killed_job_staged_is_removed_by_the_next(panpriv, monkeypatch):
    Path("in.csv").write_text("user\nann\n")
    job = panpriv.write_job(output={"path": "out.jsonl", "sketches": "kept"})
    with monkeypatch.context() as killed:  # It gets neither to publish nor to clean up.
        killed.setattr(storage, "move", None)
        killed.setattr(storage, "remove", lambda _: None)
        with pytest.raises(TypeError):
            panpriv("run", job)
    (staged,) = Path("kept").iterdir()
    (staged / "users.sketch").rename(staged / "users.of-another-day.sketch")
    storage.write_whole({f"kept/.{'a' * 32}/users.sketch": b"", "kept/.staged-by-another-job/users.sketch": b""})
    panpriv("run", job)
    assert sorted(os.listdir("kept")) == [".staged-by-another-job", "users.sketch"]
