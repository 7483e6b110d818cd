"""Events a second, delay, memory and a long run of accidents, for a Kafka stream in one process and on Flink.

    python -m benchmarks.streaming [rates] [delays] [accidents]

The broker, the cluster, two Python workers and the producer all share this machine's cores.
"""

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
from tests.streaming.accidents import Week
from tests.streaming.operating import DAY, Operator

RATE, WINDOWS, BACKLOG, IDS, ROUNDS = 2000, 200, 2_000_000, 1_000_000, 1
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


def accidents(operator):
    published, withheld = Week(operator, seed=2).live_through(rounds=3)
    print(f"In 21 accidents, {published} windows were published complete and once, and {withheld} withheld and named.")


def main():
    install.install()
    wanted = sys.argv[1:] or ["rates", "delays", "accidents"]
    print(f"{os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as name, broker.kafka(Path(name)) as kafka, cluster.flink(Path(name)) as flink:
        if "rates" in wanted:
            with Operator(kafka, None, Path(tempfile.mkdtemp(dir=name))) as operator:
                rates(operator, flink)
        for (measure, function), engine in itertools.product(
            [("delays", delay_and_memory), ("accidents", accidents)], [None, flink]
        ):
            if measure in wanted:
                print("On Flink:" if engine else "In one process:", flush=True)
                with Operator(kafka, engine, Path(tempfile.mkdtemp(dir=name)), size=2, lateness=1) as operator:
                    function(operator)


if __name__ == "__main__":
    main()
