"""A checkpoint of each earlier release, with windows open, resumes under today's code."""

import contextlib
import json
import subprocess
import time
from pathlib import Path

import pytest

from tests.command_line import ROOT
from tests.streaming import cluster, traces
from tests.streaming.operating import SIZE, STATISTICS

RELEASES = {"63bf8b2": b"panpriv_beam.transforms.shard", "651e5df": b"panpriv_beam.partitioning.shard"}
"""With the module that its pickled rows name."""


@pytest.fixture
def release(tmp_path, commit):
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "panpriv_beam"], capture_output=True)
    if archive.returncode:
        pytest.skip("This checkout lacks the history.")
    (tmp_path / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", tmp_path / "release"], input=archive.stdout, check=True)
    return tmp_path / "release"


@pytest.mark.parametrize(("commit", "to_files"), [("63bf8b2", False), ("63bf8b2", True), ("651e5df", False)])
def test_its_open_windows_come_out_whole(operator, release, commit, to_files):
    output = {"output": {"path": str(operator.folder / "out" / "rows.jsonl")}} if to_files else {"shards": 2}
    job = operator.job(source={"offsets": "earliest"}, **output)
    operator.keep_sending()
    with cluster.worker_pool(operator.folder, release) as pool:
        # With checkpoints this far apart, the savepoint also holds rows that wait for one.
        old = operator.launch(job, *pool.options, "--checkpointing_interval=600000", source=release)
        (running,) = operator.wait(operator.flink.jobs, "the old job", old)
        closed = lambda: (running.watermark() or 0) / 1000 > min(operator.truth()) + SIZE + 8  # noqa: E731
        operator.wait(lambda: running.state() == "RUNNING" and closed(), "a window to close", old)
        savepoint = operator.wait(
            lambda: savepoint_with_pickled_rows(operator.flink, running, commit), "a savepoint", old
        )
        running.cancel()
        old.wait(120)
    stopped = time.time()

    more = {"secret": "${PANPRIV_SECRET}", "state_dir": str(operator.folder / "state")}
    run = operator.start(job | more, f"--savepoint_path={savepoint}")
    if to_files:
        operator.topics.poll = lambda: rows_in(operator.folder / "out")
    assert min(operator.wait_for_all_since(0, run)) < stopped - SIZE
    operator.assert_whole_and_once()
    assert run.job.restarts() == 0
    reader_has_a_group = commit != "63bf8b2"
    assert ("ahead of its checkpoints" in run.log.read_text()) == reader_has_a_group


@pytest.mark.parametrize("commit", ["97fcadc"])
@pytest.mark.parametrize("either", ["here", "on Flink"], indirect=True)  # In CI too.
def test_its_state_dir_goes_on_with_cells_and_tables(either, release, commit):
    either.size = 45 if either.flink else 15  # The old job must start and stop before the window ends.
    tables = {"exact": {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}}
    job = either.job(True, {"offsets": "earliest"}, secret="${PANPRIV_SECRET}", statistics=STATISTICS | tables)
    first = either.next_window() + either.size
    either.send(["tick"] * 9 + [f"CANARY-{each}" for each in range(40)], first + 1)
    with contextlib.ExitStack() as stack:
        workers = stack.enter_context(cluster.worker_pool(either.folder, release)).options if either.flink else ()
        old = either.launch(job, *workers, source=release)
        either.said(old, "Status.* 49 messages")
        old.terminate()
        either.ended(old)
    either.send(["tick"] * 4 + [f"CANARY-{each}" for each in range(30, 60)], first + 2)
    run = either.start(job)
    assert "Resuming" in run.log.read_text()
    either.wait(lambda: first in either.published() and first in either.published("exact"), "the window", run)
    assert [round(either.published(name)[first]["value"]) for name in ("ticks", "exact")] == [13, 61]


def savepoint_with_pickled_rows(flink, job, commit):
    """None if no closed window's rows have reached the step where they wait yet."""
    savepoint = flink.savepoint(job, "keep")
    stored = traces.contents(Path(savepoint.removeprefix("file:")))
    return savepoint if any(RELEASES[commit] in data for data in stored) else None


def rows_in(folder):
    files = [(path.stat().st_mtime, path.read_text()) for path in folder.glob("rows-*.jsonl")]
    rows = [json.loads(line) | {"sent": written} for written, text in files for line in text.splitlines()]
    return [row | {"identity": (row["statistic"], row["window_start"])} for row in rows]
