"""However the work is shared out, the same events are counted."""

import os
import time
from pathlib import Path

import pytest

from panpriv_beam.errors import PanprivError
from panpriv_beam.running.beam import pipeline as batch
from panpriv_beam.running.local import batch as in_process
from panpriv_beam.running.reading import SplitReader

EXACT = {"n": {"type": "frequencies", "epsilon": 500, "items": ["a", "b\nb", "c"]}}
WAYS = [["--direct_num_workers=1"], ["--direct_num_workers=3"], ["--runner=FnApiRunner", "--direct_num_workers=2"]]


@pytest.fixture(autouse=True)
def small_splits(monkeypatch):
    for module, name in ((in_process, "_LEAST_TASK_BYTES"), (batch, "_SPLIT_BYTES")):
        monkeypatch.setattr(module, name, 500)


@pytest.mark.parametrize("options", WAYS, ids=" ".join)
def test_one_file_with_quoted_line_breaks(panpriv, options):
    Path("in.csv").write_text("user,note\n" + 'a,"x\nc,y\n"\n"b\nb",z\nc,"""q"""\n' * 300)
    assert [row["value"] for row in panpriv.rows(*options, statistics=EXACT)] == [300] * 3


def test_a_later_header_in_another_order_is_never_misread(panpriv):
    Path("in.csv").write_text("user,note,n\n" + "a,c,1\n" * 400 + "note,user,n\n" + "c,a,1\n" * 400)
    rows = panpriv.rows(*WAYS[1], fields={"id": "user", "amount": "n"}, statistics=EXACT)
    assert [row["value"] for row in rows] == [800, 0, 0]
    assert "Split the file there" in panpriv.refusal("run", "job.yaml", *WAYS[2])


@pytest.mark.parametrize("options", WAYS, ids=" ".join)
def test_a_job_whose_rows_are_mostly_bad_fails_and_writes_nothing(panpriv, options):
    Path("in.csv").write_text("user,n\n" + "a,1\nb,many\nc,few\n" * 200)
    job = panpriv.write_job(input={"path": "in.csv", "on_bad_row": "skip"}, fields={"id": "user", "amount": "n"})
    assert "Most" in panpriv.refusal("run", job, *options)
    assert not Path("out.jsonl").exists()


@pytest.mark.parametrize("slow_worker", [0, 1])
def test_a_bundle_that_fails_after_its_job_adds_nothing_to_the_message(panpriv, monkeypatch, slow_worker):
    Path("in.csv").write_text("user\n" + "ann\n" * 9000)
    started, failed = [], []

    def fail(*_):
        started.append(True)
        time.sleep(0.6 if len(started) - 1 == slow_worker else 0.1)
        failed.append(True)
        raise PanprivError("A mistake.")

    monkeypatch.setattr(SplitReader, "events", fail)
    assert "A mistake." in panpriv.refusal("run", panpriv.write_job(), *WAYS[2])
    assert len(failed) == 2


@pytest.mark.parametrize("options", WAYS, ids=" ".join)
def test_a_worker_that_runs_out_of_memory_gets_advice(panpriv, monkeypatch, options):
    Path("in.csv").write_text("user\n" + "ann\n" * 900)
    monkeypatch.setattr(SplitReader, "events", lambda *_: bytearray(2**60))
    assert "Memory ran out" in panpriv.refusal("run", panpriv.write_job(), *options)
    assert not Path("out.jsonl").exists()


def test_a_worker_that_dies_fails_the_job(panpriv, monkeypatch):
    Path("in.csv").write_text("user\n" + "ann\n" * 900)
    monkeypatch.setattr(SplitReader, "events", lambda *_: os._exit(9))
    panpriv("run", panpriv.write_job(), *WAYS[1], status=1)
    assert "A worker process died" in panpriv.err and not Path("out.jsonl").exists()
