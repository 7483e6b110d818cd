"""Events a second, delay, memory, a backlog and long runs of accidents, for a stream in one process and on Flink.

    python -m benchmarks.streaming [rates] [delays] [backlog] [sliding] [pubsub] [accidents]

The brokers, the cluster, two Python workers and the producer all share this machine's cores.
"""

import contextlib
import datetime as dt
import itertools
import os
import re
import shutil
import sys
import tempfile
import time
import urllib.request
import uuid
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import Consumer, TopicPartition

from tests.streaming import broker, cluster, install
from tests.streaming.accidents import PubSubWeek, Week
from tests.streaming.operating import DAY, Operator
from tests.streaming.subscriptions import pubsub_operator

RATE, WINDOWS, BACKLOG, IDS, ROUNDS = 2000, 200, 2_000_000, 1_000_000, 1
WEEK, PUBSUB_BACKLOG, ACCIDENT_ROUNDS = 7 * 24 * 60, 200_000, 3
USERS = {"users": {"type": "distinct_count", "epsilon": 1, "expected": 100_000}}
TABLE = {"users": {"type": "distinct_count", "epsilon": 1, "pan_private": False}}
SECRET, METRICS = "${PANPRIV_SECRET}", "127.0.0.1:9464"


def end_of(row):
    return dt.datetime.fromisoformat(row["window_end"]).timestamp()


def delay_and_memory(operator):
    topics, flink = operator.topics, operator.flink
    job = operator.job(True, fields={"id": "user"}, window={"size": "500ms"}, statistics=USERS, secret=SECRET)
    run = operator.start(job)
    topics.warm_up(lambda _: {"user": "first"}, run)
    start, memory = time.time(), []
    for tick in range(5 * WINDOWS):
        time.sleep(max(0, start + tick / 10 - time.time()))
        topics.send({"user": f"user-{tick}-{i}"} for i in range(RATE // 10))
        topics.poll()
        if tick % 250 == 249:
            processes = flink.workers() if flink else [psutil.Process(run.pid)]
            memory.append(f"{sum(each.memory_info().rss for each in processes) / 2**20:.0f}")
    operator.wait(lambda: max(map(end_of, topics.poll())) > start + tick / 10, "the last window", run)
    delays = [row["sent"] - end_of(row) for row in topics.rows if end_of(row) > start + 5]
    median, high = np.percentile(delays, [50, 95])
    print(
        f"{RATE:,} events a second, {len(delays)} windows. Delay: median {median:.1f} s, 95th percentile {high:.1f} s"
    )
    print(f"Python's memory in MiB after every 50 windows: {', '.join(memory)}")


def bare_rate(operator):
    """Of a loop that only takes each message's value."""
    eager = {"fetch.queue.backoff.ms": 10, "max.partition.fetch.bytes": 2**22}  # The defaults would slow it.
    consumer = Consumer(
        eager | {"bootstrap.servers": operator.kafka.address, "group.id": "bare", "enable.auto.commit": False}
    )
    consumer.assign([TopicPartition(operator.topics.events, each, 0) for each in range(operator.topics.partitions)])
    samples = [(0, 0)]
    while samples[-1][1] < BACKLOG:
        values = [message.value() for message in consumer.consume(10_000, 0.1)]
        samples.append((time.monotonic(), samples[-1][1] + len(values)))
    consumer.close()
    return slope(samples)


def slope(samples):
    """Over the last four fifths of the backlog."""
    return np.polyfit(*zip(*(each for each in samples if BACKLOG / 5 < each[1] < BACKLOG), strict=True), 1)[0]


def rate_of(operator, job):
    """By the job's own count of messages."""
    shutil.rmtree(job["state_dir"], ignore_errors=True)
    job["input"]["kafka"]["group"] = uuid.uuid4().hex
    if operator.flink:
        run = operator.launch(job)
        (running,) = operator.wait(operator.flink.jobs, "the job", run)
        operator.wait(lambda: running.state() == "RUNNING", "the job to run", run)
        messages = lambda: running.metrics("panpriv", "")["messages"]  # noqa: E731
    else:
        run = operator.launch(job, "--metrics", METRICS)
        operator.said(run, "Status")
        messages = served_count
    samples = [(0, 0)]
    while samples[-1][1] < BACKLOG:
        assert run.poll() is None, run.log.read_text()
        if (count := messages()) > samples[-1][1]:
            samples.append((time.monotonic(), count))
        time.sleep(1 if operator.flink else 0.1)
    run.terminate()
    run.wait(120)
    return slope(samples)


def served_count():
    with urllib.request.urlopen(f"http://{METRICS}") as page:
        return float(re.search(rb"^panpriv_messages_total (.*)", page.read(), re.MULTILINE)[1])


def rates(operator, flink):
    """They take turns on one backlog, which has a million IDs and times all over today."""
    began, end = time.time() // DAY * DAY, time.time()
    message = b'{"user": "user-%d", "at": %d, "page": "home"}'
    operator.topics.send(message % (at * 7919 % IDS, began + (end - began) * at / BACKLOG) for at in range(BACKLOG))
    day = {"size": "1d", "allowed_lateness": "5s"}
    settings = {"a sketch": (USERS, day), "a table": (TABLE, day), "1,440 steps": (TABLE, day | {"every": "1m"})}
    best, bare = Counter(), max(bare_rate(operator) for _ in range(ROUNDS))
    for _, (engine, operator.flink), (name, (statistics, window)) in itertools.product(
        range(ROUNDS), [("one process", None), ("Flink", flink)], settings.items()
    ):
        job = operator.job(True, {"offsets": "earliest"}, window=window, statistics=statistics, secret=SECRET)
        best[engine, name] = max(best[engine, name], rate_of(operator, job))
    here = best["one process", "a sketch"]
    print(
        f"One process reads {here:,.0f} events a second, {here / best['Flink', 'a sketch']:.1f} times Flink (target: 3)"
    )
    print(f"and {here / bare:.0%} of a bare loop (target: 60%).")
    for engine in ("one process", "Flink"):
        sketch, table, steps = (best[engine, name] for name in settings)
        print(f"{engine}: a sketch {sketch:,.0f}; a table {table / sketch:.0%} of that (target: 70%); ", end="")
        print(f"with steps {steps / table:.0%} of the table (target: 80%).", flush=True)


def backlog(operator):
    """A week of one-minute windows, from the command's start until the last row is in its topic."""
    operator.size, operator.lateness, topics = 60, 0, operator.topics
    first = operator.next_window() - (WEEK + 2) * 60
    for start in range(first, first + WEEK * 60, 60):
        topics.send_later(
            ({"user": f"user-{start + at}", "at": start + at} for at in range(20)), timestamp=1000 * start
        )
    topics.send([])
    for name, statistics in (("a sketch", USERS), ("a table", TABLE)):
        costs = []
        for source in ({"until": "now"}, {"offsets": "earliest"}):
            job = operator.job(True, source, statistics=statistics, secret=SECRET)
            shutil.rmtree(job["state_dir"], ignore_errors=True)
            topics.rows.clear()
            began, run, peak = time.monotonic(), operator.launch(job), 0
            while len(topics.poll()) < WEEK:
                assert not run.poll(), run.log.read_text()
                with contextlib.suppress(psutil.Error):
                    peak = max(peak, psutil.Process(run.pid).memory_info().rss)
                time.sleep(0.05)
            costs.append((time.monotonic() - began, peak / 1e6))
            run.terminate()
            run.wait(60)
        (batch_time, batch_memory), (seconds, memory) = costs
        print(
            f"A backlog of {WEEK:,} windows, {name}: {seconds:.1f} s and {memory:.0f} MB, which is "
            f"{seconds / batch_time:.2f} and {memory / batch_memory:.2f} times a batch job's (target: 2).",
            flush=True,
        )


def sliding_memory(operator, ids):
    """Each job reads the last 28 days, in which every ID came twice."""
    today, message = int(time.time()) // DAY * DAY, b'{"user": "user-%d", "at": %d}'
    for day, visits in enumerate(np.array_split(np.arange(2 * ids) % ids, 28)):
        start = today - (27 - day) * DAY
        operator.topics.send_later((message % (user, start) for user in visits.tolist()), timestamp=1000 * start)
    operator.topics.send([])
    peaks = []
    holding_all = next(days for days in itertools.count(28) if today // DAY % days >= 27)  # Windows align to the epoch.
    for window in ({"size": "28d", "period": "1d"}, {"size": f"{holding_all}d"}):
        job = operator.job(True, {"offsets": "earliest"}, window=window, statistics=TABLE, secret=SECRET)
        peaks.append(peak_after_reading(operator, job, messages=2 * ids))
    print(
        f"The last 28 days, live, {ids:,} IDs: {peaks[0] / 1e6:.0f} MB, which is {peaks[0] / peaks[1]:.2f} times "
        "one window with the same events (target: 2).",
        flush=True,
    )


def peak_after_reading(operator, job, messages):
    shutil.rmtree(job["state_dir"], ignore_errors=True)
    job["input"]["kafka"]["group"] = uuid.uuid4().hex
    run = operator.launch(job, "--metrics", METRICS)
    operator.said(run, "Status")
    operator.wait(lambda: served_count() >= messages, "the backlog", run)
    time.sleep(15)  # For a checkpoint.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text())[1]) * 1024
    run.terminate()
    run.wait(60)
    return peak


def pubsub_rates(operator):
    """Each reads a backlog of its own. The bare loop pulls, takes each message's value, and acknowledges."""
    topics = operator.topics

    def fill():
        topics.send(b'{"user": "user-%d", "at": %d}' % (at, time.time()) for at in range(PUBSUB_BACKLOG))

    fill()
    began, count = time.monotonic(), 0
    while count < PUBSUB_BACKLOG:
        count += len([message.data for message in topics.pull(topics.events)])
    bare = count / (time.monotonic() - began)
    fill()
    operator.environment = {"PUBSUB_EMULATOR_HOST": topics.address}
    job = operator.job(True, window={"size": "1d"}, statistics=USERS, secret=SECRET)
    run = operator.launch(job, "--metrics", METRICS)
    operator.said(run, "Status")
    began, before = time.monotonic(), served_count()
    operator.wait(lambda: served_count() >= PUBSUB_BACKLOG, "the backlog", run)
    rate = (PUBSUB_BACKLOG - before) / (time.monotonic() - began)
    print(f"From Pub/Sub's test server it reads {rate:,.0f} a second, {rate / bare:.0%} of a bare loop (target: 50%).")


def accidents(where, week):
    published, withheld = week.live_through(ACCIDENT_ROUNDS)
    print(
        f"{where}: in {ACCIDENT_ROUNDS * len(week.accidents())} accidents, {published} windows were published "
        f"complete and once, and {withheld} withheld and named.",
        flush=True,
    )


def main():
    install.install()
    wanted = sys.argv[1:] or ["rates", "delays", "backlog", "sliding", "pubsub", "accidents"]
    print(f"{os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as name:

        def folder():
            return Path(tempfile.mkdtemp(dir=name))

        def on(kafka, flink=None):
            return Operator(kafka, flink, folder(), size=2, lateness=1)

        if "backlog" in wanted:
            with broker.kafka(folder()) as kafka, on(kafka) as operator:
                backlog(operator)
        for ids in (IDS // 10, IDS) if "sliding" in wanted else ():
            with broker.kafka(folder()) as kafka, on(kafka) as operator:
                sliding_memory(operator, ids)
        if "pubsub" in wanted:
            with pubsub_operator(folder()) as operator:
                pubsub_rates(operator)
        if "accidents" in wanted:
            with broker.Brokers(folder(), 3) as brokers, on(brokers.kafka) as operator:
                accidents("In one process, on three brokers", Week(operator, seed=2))
            with pubsub_operator(folder()) as operator:
                accidents("On Pub/Sub's test server", PubSubWeek(operator, seed=2))
        if {"rates", "delays", "accidents"}.isdisjoint(wanted):
            return
        with broker.kafka(folder()) as kafka, cluster.flink(folder()) as flink:
            if "rates" in wanted:
                with on(kafka) as operator:
                    rates(operator, flink)
            for engine in (None, flink) if "delays" in wanted else ():
                print("On Flink:" if engine else "In one process:", flush=True)
                with on(kafka, engine) as operator:
                    delay_and_memory(operator)
            if "accidents" in wanted:
                with on(kafka, flink) as operator:
                    accidents("On Flink", Week(operator, seed=2))


if __name__ == "__main__":
    main()
