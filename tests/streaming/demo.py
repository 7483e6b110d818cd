"""Starts Kafka on this machine, runs configs/kafka.yaml on synthetic events, and shows running totals arriving."""

import math
import random
import tempfile
import time
from pathlib import Path

import yaml

from panpriv_beam.windowing.windows import SECOND, iso
from tests.streaming import broker, install
from tests.streaming.topics import Topics, job_running

SIZE, EVERY, STEPS = 10, 2, 15


def main():
    print("Installing and starting Kafka. The first time, this takes a few minutes.", flush=True)
    install.install()
    with tempfile.TemporaryDirectory() as name, broker.kafka(Path(name)) as kafka:
        show(kafka, Path(name), STEPS)


def show(kafka, folder, steps):
    topics = Topics(kafka)
    job = yaml.safe_load((Path(__file__).parents[2] / "configs" / "kafka.yaml").read_text())
    job["input"]["kafka"] |= topics.settings(topics.events) | {"offsets": "earliest", "group": topics.events}
    job["output"]["kafka"] = topics.settings(topics.estimates)
    job |= {
        "window": {"size": f"{SIZE}s", "every": f"{EVERY}s", "allowed_lateness": "1s"},
        "state_dir": str(folder / "state"),
    }
    with job_running(job, folder, []) as run:
        topics.warm_up(lambda now: {"user": "first", "time": now}, run)
        print("Synthetic visits go into Kafka; estimates come back from it. The checkpoints are sealed.\n")
        print(f"{'users from':22}{'up to':22}{'true':>8}{'estimate':>10}   95% interval")
        shown = _follow(topics, steps, run)
        run.terminate()
        run.wait(120)
    return shown


def _follow(topics, steps, run):
    visits, shown, first = [], {}, iso((int(time.time()) // SIZE + 1) * SIZE * SECOND)
    while len(shown) < steps:
        assert run.poll() is None, run.log.read_text()
        now = time.time()
        visitors = [f"user-{random.randrange(10**4)}" for _ in range(int(200 + 120 * math.sin(now / 6)))]
        visits += [(iso(int(now) * SECOND), user) for user in visitors]
        topics.send({"user": user, "time": now} for user in visitors)
        for row in topics.poll():
            start, end, interval = row["window_start"], row["window_end"], f"{row['low']:,.0f} to {row['high']:,.0f}"
            if start >= first and end not in shown:
                shown[end] = row, len({user for at, user in visits if start <= at < end})
                print(f"{start:22}{end:22}{shown[end][1]:8,}{row['value']:10,.0f}   {interval}", flush=True)
        time.sleep(0.1)
    return list(shown.values())


if __name__ == "__main__":
    main()
