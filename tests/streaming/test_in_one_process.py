"""A Kafka stream with no runner."""

import json
import re
import shutil
import sys
import time

import numpy as np
import pytest
import requests

from tests.streaming import servers, traces
from tests.streaming.operating import STATISTICS, Operator, seconds
from tests.streaming.topics import Topics

SECRET = "${PANPRIV_SECRET}"


def test_a_kill_in_the_middle_of_a_window_loses_nothing_and_the_state_is_sealed_or_absent(here):
    here.size = 6
    here.keep_sending()
    for secret in (None, SECRET):
        job = here.job(state_dir=True, secret=secret)
        run, first = here.start(job), here.next_window()
        time.sleep(first + 1 - time.time())
        run.terminate()
        assert "The same command goes on" in here.ended(run)
        (checkpoint,) = (here.folder / "state" / "checkpoints").iterdir()
        assert (b"positions" in checkpoint.read_bytes(), checkpoint.stat().st_size > 1000) == (not secret, bool(secret))
        run = here.start(job)
        time.sleep(1)
        run.kill()
        run = here.start(job)
        here.wait_past(first, run)
        run.kill()
    assert not any(b"CANARY" in data for data in traces.contents(here.folder / "state"))
    assert "another secret" in here.ended(here.launch(job | {"secret": "${OTHER_SECRET}"}), 2)
    here.assert_whole_and_once()


def test_several_queries_over_tls_with_dead_letters_files_and_metrics(here):
    port, topics = servers.free_port(), here.topics
    statistics = STATISTICS | {"slow": STATISTICS["ticks"] | {"window": {"size": "4s"}}}
    job = here.job(
        True, here.kafka.secure, statistics=statistics, output={"path": str(here.folder / "out" / "n.jsonl")}
    )
    job["input"]["dead_letter"] = {"kafka": topics.settings(topics.letters) | here.kafka.secure}
    run = here.start(job, f"--metrics=127.0.0.1:{port}")
    first = (int(time.time()) // 4 + 1) * 4
    here.send(["tick"] * 7, first + 0.5)
    here.send(["tick"] * 2, first + 2.5)
    topics.send([b"CANARY-not json"])
    here.wait(lambda: len(list((here.folder / "out").glob("n-*"))) == 3, "three files", run)
    topics.send([{"user": "tick", "at": first}] * 5)

    def metrics():
        text = requests.get(f"http://127.0.0.1:{port}/metrics").text
        return {name: float(value) for name, value in re.findall(r"(?m)^panpriv_(\S+) (\S+)$", text)}

    here.wait(lambda: metrics()["late_events_total"], "late events", run)
    wanted = {"messages_total": 15, "late_events_total": 5, "windows_published_total": 3, "windows_withheld_total": 0}
    assert metrics().items() >= (wanted | {'skipped_events_total{cause="not_json"}': 1}).items()
    assert metrics()["lag_seconds"] < 60 and metrics()["last_checkpoint_seconds"] > first - 60
    rows = [json.loads(line) for path in (here.folder / "out").glob("n-*") for line in path.read_text().splitlines()]
    ticks = {(row["statistic"], seconds(row["window_start"]) - first): row["value"] for row in rows if row["item"]}
    assert ticks == {("ticks", 0): 7, ("ticks", 2): 2, ("slow", 0): 9}
    here.wait(lambda: topics.poll() or topics.dead_letters, "the dead letter")
    assert [letter["cause"] for letter in topics.dead_letters] == ["not_json"]


def test_a_backlog_too_large_for_memory_is_read_in_passes(here):
    first = here.next_window() - 100
    for second in [*range(0, 90, 2), *range(89, 0, -2)]:
        here.send(["tick"] * (second + 1), first + second)
    (here.folder / "job.yaml").write_text(json.dumps(here.job(True, {"offsets": "earliest"})))
    program = "from panpriv_beam.running.local import stream; stream.MOST_BYTES = 300\n"
    command = [sys.executable, "-c", program + "from panpriv_beam.cli import command; command()", "run", "job.yaml"]
    with servers.running(command, here.folder / "run.log", folder=here.folder) as run:
        here.wait(lambda: len(here.published()) == 45, "every window", run)
        here.said(run, f"Status.* {len(here.events):,} messages, 0 late")
    here.assert_whole_and_once()


def test_a_quiet_partition_that_ends_with_a_transaction_holds_nothing_up(here):
    run, first = here.start(here.job()), here.next_window()
    with here.topics.transaction(here.noted(["tick"] * 9, first + 0.5), partition=3):
        pass
    here.wait_past(first, run)
    here.assert_whole_and_once()


def test_a_compacted_topic_vouches_only_for_what_is_younger_than_its_lag(here):
    here.topics = Topics(here.kafka, **{"cleanup.policy": "compact", "min.compaction.lag.ms": "30000"})
    now = here.next_window()
    for age in (100, 10):
        here.send(["tick"] * 8, now - age, key="k")
    until = here.job(source={"until": "now"})
    assert "is compacted" in here.ended(here.launch(until))
    assert here.wait(here.published, "a window").keys() == {now - 10}


def test_a_topic_as_a_batch_with_an_open_transaction_or_an_expired_partition(here):
    first, job = here.next_window() - 60, here.job(state_dir=True, source={"until": "now"})
    here.send(["tick"] * 1350, first)
    with here.topics.transaction(here.noted(["tick"] * 350, first)):
        assert "an open transaction" in here.ended(here.launch(job))
    here.ended(here.launch(job))
    here.send(["tick"] * 40, first + 10)
    here.topics.delete_records(partition=2)
    assert "deleted records" in here.ended(here.launch(job))
    assert {start: row["value"] for start, row in here.published().items()} == {first: 1700}


def test_a_change_log_is_summed_by_its_inserts_and_warned_of(here):
    job = here.job(fields={"id": "after.user", "amount": "after.n", "time": "at"})
    run, first = here.start(job), here.next_window() + here.size
    changes = [("c", 1), ("c", 1), ("c", None), ("u", 1), ("c", 0.5)]
    here.topics.send([{"after": {"user": "tick", "n": n}, "op": op, "at": first} for op, n in changes])
    here.wait_past(first, run)
    assert here.published()[first]["value"] == 2
    here.said(run, "being skipped.*change log")
    here.said(run, "being skipped.*amount_scale")


@pytest.mark.long
def test_a_job_moves_to_flink_and_back(kafka, flink, tmp_path):
    with Operator(kafka, None, tmp_path, size=4, lateness=1) as operator:
        operator.keep_sending()
        job, first = operator.job(state_dir=True, secret=SECRET), None
        for engine in (None, flink, None):
            operator.flink = engine
            run = operator.start(job)
            first = first or operator.next_window()
            operator.wait_past(operator.next_window(), run)
            run.terminate()
            operator.ended(run)
        assert operator.assert_all_published_or_named(first, operator.start(job)) == set()


def test_a_budget_takes_a_new_statistic_and_a_kill_does_not_hide_a_lost_record(here):
    users = {"type": "distinct_count", "pan_private": False}
    output, state = here.folder / "out", here.folder / "state"
    budget = {"epsilon": 1e6, "per": "1h"}
    job = here.job(
        True, secret=SECRET, budget=budget, statistics={"a": users}, output={"path": str(output / "n.jsonl")}
    )

    def windows_of(name):
        rows = [json.loads(line) for path in output.glob("n-*.jsonl") for line in path.read_text().splitlines()]
        return sorted(seconds(row["window_start"]) for row in rows if row["statistic"] == name)

    here.keep_sending()
    run = here.start(job)
    here.wait(lambda: len(windows_of("a")) > 1, "two windows", run)
    run.kill()
    run.wait()
    before = windows_of("a")
    state.rename(here.folder / "latest")
    assert "does not record" in " ".join(here.ended(here.launch(job), 2).split())
    shutil.rmtree(state)
    (here.folder / "latest").rename(state)

    run = here.start(job | {"statistics": {"a": users, "b": users}})
    here.wait(lambda: len(windows_of("b")) > 1, "two more windows", run)
    run.kill()
    assert "b starts with the window" in run.log.read_text() and min(windows_of("b")) > max(before)
    assert set(np.diff(windows_of("a"))) == {here.size}


def test_events_under_a_filter_and_a_derived_key_come_through_a_kill(here):
    orders = {"type": "event_summary", "epsilon": 1e9, "events_per_id": 50, "bounds": [0, 9.99], "quantiles": [0.5]}
    orders |= {"fields": {"key": "shop", "amount": "paid"}, "keys": ["A"]}
    derive = {"shop": "upper(left(user, 1))", "paid": "split_part(user, ':', 2) / 4"}
    here.size, output = 8, here.folder / "n.jsonl"
    job = here.job(
        True,
        secret=SECRET,
        derive=derive,
        filter="paid < 2",
        statistics={"orders": orders},
        output={"path": str(output)},
    )
    run, first = here.start(job), here.next_window()
    time.sleep(max(first - time.time(), 0))
    here.send(["a:1", "a:1", "a:9", "b:1", "a:CANARY"], first + 0.5)
    here.said(run, "derive.paid failed on some messages")
    time.sleep(2)
    run.kill()
    run = here.start(job)
    here.send(["a:6"], first + 1)
    here.wait(lambda: list(here.folder.glob("n-*.jsonl")), "the window", run)
    rows = map(json.loads, min(here.folder.glob("n-*.jsonl")).read_text().splitlines())
    assert [round(row["value"], 3) for row in rows] == [3, 2, 0.667, 0.25]
    assert not any("CANARY" in log.read_text() for log in here.logs)
