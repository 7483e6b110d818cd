"""Stopping and resuming, in every way that an operator does it. A window comes out whole and once."""

import shutil
import signal
import time

import pytest

from panpriv_beam.windowing.windows import SECOND, iso
from tests.streaming.operating import DAY, SIZE, keep_clear_of_the_end

pytestmark = pytest.mark.long

OLD, NEW = "${OTHER_SECRET}", "${PANPRIV_SECRET}"


def next_window():
    return (int(time.time()) // SIZE + 1) * SIZE


def test_ten_stops_with_a_savepoint_while_a_secret_is_added_and_rotated(operator):
    """Each stop lets an infinite watermark race the savepoint, with windows open and the job often behind."""
    operator.keep_sending()
    run = operator.start(operator.job(shards=2))
    first = next_window()
    assert "two checkpoints of one window show who came" in run.log.read_text()
    time.sleep(first + 1 - time.time())
    for stop, secret in enumerate([None, None, OLD, OLD, [NEW, OLD], [NEW, OLD], [NEW, OLD], NEW, NEW, NEW]):
        if stop == 7:  # The old secret can go once the windows that it sealed are closed.
            operator.wait_past(time.time(), run)
        savepoint = operator.flink.savepoint(run.job)
        assert f"--savepoint_path={savepoint}" in operator.ended(run)
        run = operator.start(operator.job(shards=2, secret=secret), f"--savepoint_path={savepoint}")
        assert "cannot be read from here" not in run.log.read_text()
    operator.wait_past(first + 5 * SIZE, run)
    assert len(operator.wait_for_all_since(first, run)) > 5
    operator.assert_whole_and_once()
    assert " 0 late" in operator.said(run, r"Status.* last window published.*")[0]


def test_state_that_cannot_be_opened_or_means_other_windows_is_never_started_afresh(operator):
    keep_clear_of_the_end(DAY)
    job = operator.job(secret=NEW, window={"size": "1d"}, source={"offsets": "earliest"})
    operator.keep_sending()
    run = operator.start(job)
    operator.said(run, r"Status.* [1-9][\d,]* messages")
    resume = f"--savepoint_path={operator.flink.savepoint(run.job, 'cancel')}"
    assert "was cancelled" in operator.ended(run)
    for change, cause in [
        ({"secret": None}, "is sealed, and no secret is given"),
        ({"secret": OLD}, "sealed with another secret"),
        ({"secret": "${NOT_SET}"}, "NOT_SET is not set"),
        ({"window": {"size": "1h"}}, "made with other windows"),
    ]:
        assert cause in operator.ended(operator.launch(job | change, resume), 2).splitlines()[-1]
        assert (operator.flink.jobs(), operator.topics.poll()) == ([], [])


def test_a_savepoint_that_is_not_there_is_warned_of_and_starts_nothing(operator):
    said = operator.ended(operator.launch(operator.job(), f"--savepoint_path={operator.folder / 'gone'}"), 1)
    assert "--savepoint_path cannot be read from here" in said
    assert "Cannot find checkpoint or savepoint" in said.splitlines()[-1]
    assert operator.flink.jobs() == []


def test_with_state_dir_the_same_command_always_goes_on(operator):
    job = operator.job(state_dir=True, secret=NEW)
    operator.keep_sending()
    operator.wait(lambda: operator.events, "an event")
    first = next_window()
    run = operator.start(job)
    assert "already running" in operator.ended(operator.launch(job), 2)
    for number in (signal.SIGINT, signal.SIGTERM):
        run.send_signal(number)
        assert "Stopped. The same command goes on" in operator.ended(run)
        assert len(list((operator.folder / "state" / "checkpoints").iterdir())) == 1
        assert run.job.state() == "CANCELED"
        run = operator.start(job)
        assert "Resuming from" in run.log.read_text()

    operator.wait_past(time.time(), run)
    run.job.cancel()
    assert "was cancelled" in operator.ended(run)
    assert "changed its window" in operator.ended(operator.launch(job | {"window": {"size": "1m"}}), 2)
    shutil.rmtree(operator.folder / "state" / "checkpoints")
    time.sleep(SIZE)
    run = operator.start(job, "--detach")
    assert "no state to resume from" in operator.ended(run)
    assert "already running as" in operator.ended(operator.launch(job), 2)
    operator.wait_for_all_since(first)
    operator.assert_whole_and_once()
    assert len(operator.topics.rows) > len({row["identity"] for row in operator.topics.rows})  # Some were sent again.


@pytest.mark.parametrize("is_watched", [True, False], ids=["watched", "detached"])
def test_after_going_back_to_a_savepoint_only_the_new_runs_checkpoints_are_kept(operator, is_watched):
    job, checkpoints = operator.job(state_dir=True), operator.folder / "state" / "checkpoints"
    operator.keep_sending()
    run = operator.start(job)
    savepoint, first = operator.flink.savepoint(run.job, "keep"), time.time()
    for _ in range(20):  # So that the next run's numbers are lower than this one's.
        run.job.checkpoint_now()
    run.terminate()
    operator.ended(run)

    run = operator.start(job, f"--savepoint_path={savepoint}", *([] if is_watched else ["--detach"]))
    if is_watched:
        run.terminate()
    operator.ended(run)
    assert [each.name for each in checkpoints.iterdir()] == [run.job.identifier]
    if is_watched:
        operator.start(job)
    operator.wait_for_all_since(first)
    operator.assert_whole_and_once()


def test_a_restart_with_no_state_withholds_the_open_window_and_says_so(operator):
    job = operator.job(source={"group": "own"}, window={"size": f"{SIZE}s", "allowed_lateness": "5s"})
    operator.keep_sending()
    run = operator.start(job)
    operator.wait_past(next_window(), run)
    run.send_signal(signal.SIGINT)
    said = operator.ended(run)
    assert f"To resume, add --savepoint_path=file:{operator.flink.last_checkpoint(run.job)}\n" in said
    stopped = time.time()
    run = operator.start(job)
    operator.said(run, "Windows that began before .* are withheld")
    operator.said(run, r"\d in withheld windows")
    operator.wait_for_all_since(stopped, run)
    operator.assert_whole_and_once()
    assert {start for start in operator.truth() if min(operator.published()) < start} - operator.published().keys()


@pytest.mark.parametrize("state_dir", [True, False], ids=["windows closing", "no state_dir"])
def test_a_drain_ends_and_publishes_nothing_that_it_cuts_short(operator, state_dir):
    keep_clear_of_the_end(DAY)
    start = next_window()
    listed = {
        "size": f"{SIZE}s",
        "allowed_lateness": "5s",
        "start": iso(start * SECOND),
        "end": iso((start + 900) * SECOND),
    }
    job = operator.job(state_dir, window=listed if state_dir else {"size": "1d"}, source={"offsets": "earliest"})
    operator.keep_sending()
    run = operator.start(job)
    if state_dir:
        operator.wait_past(max(start, time.time()), run)  # A quick start comes before the first listed window.
    operator.said(run, r"Status.* [1-9][\d,]* messages")
    drained = time.time()
    savepoint = operator.flink.savepoint(run.job, "drain")
    assert "--savepoint_path" not in operator.ended(run)
    assert run.job.state() == "FINISHED"
    assert "was made by a drain" in operator.ended(operator.launch(job, f"--savepoint_path={savepoint}"), 2)
    assert all(each + SIZE < drained for each in operator.published())
    assert "was cut short, and is not published" in "".join(each.log.read_text() for each in operator.flink.processes)
    if state_dir:
        operator.wait_for_all_since(start, operator.start(job))
    operator.assert_whole_and_once()
