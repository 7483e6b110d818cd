"""A local stream on a real broker, whose clock, producer or store goes wrong, or which starts far behind."""

import json
import sys
import time

import boto3

from panpriv_beam.privacy.seal import Seal
from panpriv_beam.windowing.windows import SECOND, iso
from tests.streaming import servers
from tests.streaming.link import Link
from tests.streaming.operating import DAY, HOUR

SECRET = "${PANPRIV_SECRET}"


def test_a_clock_that_jumps_closes_nothing_early_and_skips_nothing(here):
    clock, first = here.with_its_own_clock(), here.next_window() + 2
    here.keep_sending()
    window = {"size": "2s", "allowed_lateness": "1s", "start": iso(first * SECOND), "end": iso((first + DAY) * SECOND)}
    job = here.job(True, {"offsets": "earliest"}, window=window, secret=SECRET)
    run = here.start(job)
    here.wait_past(first, run)
    for seconds, duration in ((600, 8), (HOUR, 5), (-2 * DAY, 5)):
        with clock.moved(seconds):
            time.sleep(duration)
        time.sleep(1)
    here.said(run, "clock has jumped")
    run.kill()
    with clock.moved(HOUR):
        run = here.start(job)
        time.sleep(4)
    assert here.assert_all_published_or_named(first, run) == set()


def test_a_clock_that_is_always_fast_is_held_to_the_messages(here):
    (clock := here.with_its_own_clock()).set(7)
    here.keep_sending()
    first = here.next_window()
    run = here.start(here.job(True, {"offsets": "earliest"}))
    here.wait_past(time.time() + 4, run)
    with clock.moved(HOUR):
        time.sleep(5)
    here.wait_past(time.time() + 2, run)
    assert here.assert_all_published_or_named(first, run) == set()
    here.said(run, "clock is ahead of the newest messages")


def test_windows_are_withheld_while_the_producer_misnames_the_id(here):
    here.keep_sending()
    run, first = here.start(here.job(True)), here.next_window()
    here.wait_past(first, run)
    time.sleep(here.next_window() + 0.6 - time.time())
    here.encode = lambda event: {"user_id": event["user"], "at": event["at"]}
    time.sleep(here.next_window() + 3 - time.time())
    here.encode = lambda event: event
    here.wait_past(here.next_window(), run)
    assert len(here.assert_all_published_or_named(first, run)) == 3
    here.said(run, "many of its messages were skipped")


def test_the_windows_of_a_stalled_shipper_are_named_until_they_are_corrected(here):
    job = here.job(True)
    run, first = here.start(job), here.next_window()
    here.send(["tick"] * 280, first + 0.5)
    here.wait_past(first, run)
    here.send(["tick"] * 660, first + 1)
    here.wait(lambda: here.named("came late") == {first}, "the late window", run)
    run.terminate()
    here.ended(run)
    job["input"]["kafka"]["until"] = "now"
    assert iso(first * SECOND) in here.ended(here.launch(job)).partition("came late")[2]
    here.ended(here.launch(job, "--again", iso(first * SECOND)))
    assert "came late" not in here.ended(here.launch(job))
    assert here.published()[first]["value"] == 940


def test_far_behind_it_stores_two_windows_and_stops_when_asked(here, monkeypatch):
    here.size, here.lateness = 60, 0
    first, checkpoint = here.next_window() - 3000 * 60, here.folder / "state" / "checkpoints" / "stream.checkpoint"
    for start in range(first, first + 2990 * 60, 60):
        here.topics.send_later(here.noted(["tick"] * 3, start), timestamp=1000 * start)
    here.topics.send([])
    job = here.job(True, {"offsets": "earliest"}, secret=SECRET)
    run = here.launch(job)
    here.wait(here.published, "a window", run)
    run.terminate()
    here.ended(run)
    monkeypatch.setenv("PANPRIV_SECRET", servers.SECRETS["PANPRIV_SECRET"])
    data = checkpoint.read_bytes()
    head = json.loads(Seal.of(SECRET).open(data[10 : 8 + int.from_bytes(data[:8])], b"checkpoint", ""))
    has_state = [bool(shards) for _, _, shards in head["questions"][0]["windows"]]
    assert sum(has_state) <= 2 < 30 < len(has_state)
    run = here.launch(job)
    here.wait(lambda: len(here.published()) == 2990, "every window", run)
    here.assert_whole_and_once()
    assert not here.named("came late")


def test_it_waits_for_a_state_dir_on_s3(here):
    port = servers.free_port()
    moto = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with servers.running(moto, here.folder / "moto.log", port), Link(port) as link:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        boto3.client("s3", "us-east-1", endpoint_url=f"http://127.0.0.1:{port}", **keys).create_bucket(Bucket="lake")
        here.environment = {name.upper(): value for name, value in keys.items()}
        here.environment |= {"AWS_ENDPOINT_URL": f"http://{link.address}", "AWS_MAX_ATTEMPTS": "1"}
        here.keep_sending()
        run, first = here.start(here.job(secret=SECRET) | {"state_dir": "s3://lake/state"}), here.next_window()
        here.wait_past(first, run)
        with link.cut():
            here.said(run, "state_dir is down")
        here.wait_past(time.time(), run)
        assert here.assert_all_published_or_named(first, run) == set()
