"""A week's accidents, drawn at random, for a live job on either engine."""

import random
import signal
import time

from tests.streaming.operating import DAY, HOUR

SECRET = "${PANPRIV_SECRET}"


class Week:
    """A supervisor starts the command again whenever it has ended."""

    def __init__(self, operator, seed):
        self.operator, self.topics, self.chance = operator, operator.topics, random.Random(seed)
        self.job = operator.job(state_dir=True, secret=self.secret())
        self.clock = None if operator.flink else operator.with_its_own_clock()
        operator.keep_sending()
        operator.wait(lambda: len(operator.events) > 20, "events")
        self.run = operator.start(self.job)
        self.first, self.may_lose = operator.next_window(), False

    def live_through(self, rounds):
        """Each round has every accident once. Gives how many windows were published, and how many withheld."""
        accidents = self.accidents()
        for _ in range(rounds):
            for accident in self.chance.sample(accidents, len(accidents)):
                accident()
                self._supervise(self.chance.uniform(0.5, 2))
        last = self.operator.next_window() + self.operator.size
        self.operator.wait(lambda: self._supervise(0.2) or last in self.operator.published(), "the job to recover")
        withheld = self.operator.assert_all_published_or_named(self.first, self.run)
        return len(self.operator.published()), len(withheld)

    def secret(self):
        return self.chance.choice([None, SECRET])

    def accidents(self):
        usual = [self.kill, self.outage, self.more_partitions, self.transaction, self.skew, self.deletion, self.no_sink]
        return usual + [self.cut_link] * bool(self.operator.kafka.links) + [self.moved_clock] * bool(self.clock)

    def cut_link(self):
        with self.chance.choice(self.operator.kafka.links).cut():
            time.sleep(self.chance.uniform(2, 20))

    def moved_clock(self):
        with self.clock.moved(self.chance.choice([7, 600, HOUR, -2 * DAY])):
            time.sleep(self.chance.uniform(2, 8))

    def kill(self):
        self._stop()
        time.sleep(self.chance.uniform(0, 2))

    def outage(self):
        with self.operator.turn, self.operator.kafka.down():
            time.sleep(self.chance.uniform(2, 6))

    def more_partitions(self):
        with self.operator.turn:
            self.topics.add_partitions(self.topics.partitions + 2)

    def transaction(self):
        with self.topics.transaction(self.operator.noted(["tick"] * 50, time.time() + 1)):
            time.sleep(self.chance.uniform(2, 6))

    def skew(self):
        offset = self.chance.choice([HOUR - 60, -HOUR])
        self.operator.send(["tick"], timestamp=int(1000 * (time.time() + offset)))

    def deletion(self):
        self._stop()
        time.sleep(1.5)
        self.topics.delete_records(self.chance.randrange(self.topics.partitions))

    def no_sink(self):
        """What the topic held goes with it, so all of that is fetched first."""
        self._stop()
        time.sleep(1)
        self.topics.poll()
        self.topics.remove(self.topics.estimates)
        self.run = self.operator.launch(self.job)
        time.sleep(self.chance.uniform(3, 6))
        self.topics.create(self.topics.estimates)

    def _stop(self):
        self._supervise(0)
        self.run.kill()
        self.run.wait()
        for job in self.operator.flink.jobs() if self.operator.flink else ():
            job.cancel()

    def _supervise(self, seconds):
        end = time.monotonic() + seconds
        while True:
            if self.run.poll() is not None:
                self.run = self.operator.launch(self.job)
            if self.run.poll() is None and "Status" in self.run.log.read_text() and time.monotonic() >= end:
                return
            assert time.monotonic() < end + 240, self.run.log.read_text()[-3000:]
            time.sleep(0.1)


class PubSubWeek(Week):
    def secret(self):
        return SECRET

    def accidents(self):
        return [self.kill, self.expired_leases, self.cut_link, self.moved_clock]

    def expired_leases(self):
        self.run.send_signal(signal.SIGSTOP)
        time.sleep(self.chance.uniform(11, 14))
        self.run.send_signal(signal.SIGCONT)

    def cut_link(self):
        with self.operator.link.cut():
            time.sleep(self.chance.uniform(2, 6))
