"""Three years of a nightly job with corrections, edits, merges, restores and kills, as the command sees them."""

import datetime as dt
import json
import random
import re
import shutil
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from dp_accounting.rdp import compute_epsilon

from panpriv_beam.cli import main
from panpriv_beam.connectors import estimates_file
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.record import Record
from panpriv_beam.publishing.schedule import Schedule
from panpriv_beam.windowing.windows import DAY, instant
from tests.running.nights import guarantee_file

FIRST_DAY, DAYS, EPSILON, DELTA = dt.date(2021, 1, 4), 3 * 365, 3, 1e-6
ORDERS = 1 + np.geomspace(0.01, 1000, 3000)
TABLE = {"type": "distinct_count", "pan_private": False}
KINDS = [{"size": "1w"}, {"size": "4w", "period": "1w"}, {"size": "1mo"}, {"size": "2w"}]
RUNNING_TOTAL = {"size": "3w", "every": "1w"}  # With so few steps, no sums of blocks are released beside them.


class Drawn(NamedTuple):
    start: int
    end: int
    rho: float


class Years:
    def __init__(self, panpriv, monkeypatch, seed, usual_window):
        self.panpriv = panpriv
        self.draw = random.Random(seed)
        self.day = 0
        self.saves = seed % 2 == 0
        self.reserved = self.draw.choice([0, 0.1, 0.3])
        self.statistics = {"users": TABLE | {"window": usual_window, "share": 2}}
        self.drawn = {}
        """By release, whatever becomes of the state folder."""
        self.outcomes = defaultdict(int)
        self.chance_of_a_kill = 0
        add = Record.add

        def add_or_die(record, entry):
            if self.draw.random() < self.chance_of_a_kill:
                raise KeyboardInterrupt
            self.note(entry)
            return add(record, entry)

        monkeypatch.setattr(Record, "add", add_or_die)

    def note(self, entry):
        """One ID moves a count by 1, and a running total in one of its steps, of which the first shows the noise."""
        release, (_, (_, stderr, *_)) = entry.release, entry.rows[None][0]
        identity = (release.statistic, release.start, release.revision, release.whole_end and release.guarantee.rho)
        is_later_step = release.whole_end and release.end - release.start > 7 * DAY
        rho = release.guarantee.rho if is_later_step else 1 / (2 * stderr**2)
        assert release.guarantee.rho
        self.drawn.setdefault(identity, Drawn(release.start, release.whole_end or release.end, rho))

    def run(self, *options):
        job = self.panpriv.write_job(
            input={"path": "log"},
            fields={"id": "user", "time": "at"},
            window={"start": str(FIRST_DAY)},
            secret="${PANPRIV_SECRET}",
            state_dir="state",
            shards=1,
            budget={"epsilon": EPSILON, "delta": DELTA, "per": "365d", "reserved": self.reserved},
            statistics=self.statistics,
            output={"path": "out.jsonl"} | ({"sketches": "saved"} if self.saves else {}),
        )
        return self.command("run", job, "--until", self.date(self.day), *options)

    def command(self, *arguments):
        status = main(list(map(str, arguments)))
        self.out, self.said = self.panpriv._capsys.readouterr()
        self.said = " ".join(self.said.split())
        return status

    def date(self, day):
        return str(FIRST_DAY + dt.timedelta(days=day))

    def night(self):
        days = range(self.day, self.day + self.draw.randint(7, 60))
        Path("log").mkdir(exist_ok=True)
        Path(f"log/{self.day}.csv").write_text("user,at\n" + "".join(f"ann,{self.date(day)}\n" for day in days))
        self.day = days.stop
        if self.draw.random() < 0.3:
            self.chance_of_a_kill = 0.2
            self.outcomes["killed"] += self.run() != 0
            self.chance_of_a_kill = 0
        assert self.run() == 0, f"The nightly job has stopped. {self.said}"

    def correction(self):
        again = ["--again", self.date(self.draw.randint(max(self.day - 100, 0), self.day - 7))]
        status = self.run(*again)
        self.outcomes["corrected" if status == 0 else "correction refused"] += 1
        if status and (advice := re.search(r"Setting that to ([\d.]+) pays", self.said)) and float(advice[1]) < 0.6:
            self.reserved = float(advice[1])
            assert self.run(*again) == 0, self.said

    def edit(self):
        draw, before = self.draw, (dict(self.statistics), self.reserved)
        move, others = (
            draw.choice(["add", "add", "drop", "share", "reserve"]),
            sorted(self.statistics.keys() - {"users"}),
        )
        if move == "add" and len(others) < 2:
            window = draw.choice(KINDS if self.saves else [*KINDS, RUNNING_TOTAL])
            self.statistics[f"added_{draw.getrandbits(32)}"] = TABLE | {"window": window}
        elif move == "drop" and others:
            del self.statistics[draw.choice(others)]
        elif move == "reserve":
            self.reserved = draw.choice([0, 0.1, 0.3])
        else:
            self.statistics["users"] = self.statistics["users"] | {"share": draw.randint(1, 4)}
        status = self.run()
        self.outcomes["edited" if status == 0 else "edit refused"] += 1
        if status:
            reserve = float(re.search(r"Set budget.reserved to ([\d.]+),", self.said)[1])
            self.statistics, self.reserved = (self.statistics, reserve) if reserve < 0.6 else before
            assert self.run() == 0, self.said

    def merge(self):
        paths = sorted(Path("saved").glob("users*.sketch"))
        if len(paths) > 2:
            pair = [paths[0], self.draw.choice(paths[1:])]
            status = self.command("merge", *pair, "--json")
            self.outcomes["merged" if status == 0 else "merge refused"] += 1
            if status == 0:
                merged = json.loads(self.out)
                start, end = instant("", merged["windows"][0][0]), instant("", merged["windows"][-1][1])
                self.drawn["merge", len(self.drawn)] = Drawn(
                    start, end, 1 / (2 * merged["estimates"][0]["stderr"] ** 2)
                )

    def restore(self):
        """From the last backup, or from none. The operator then does as the refusal says."""
        Path("state").rename("latest")
        if Path("backup").exists():
            Path("backup").rename("state")
        is_behind = len(list(Path("state").rglob("published/*/*/*"))) < len(
            list(Path("latest").rglob("published/*/*/*"))
        )
        if is_behind:
            self.outcomes["restore refused"] += self.run() == 2
        shutil.rmtree("state", ignore_errors=True)
        Path("latest").rename("state")
        shutil.copytree("state", "backup")

    def live(self):
        while not self.drawn:
            self.night()
        while self.day < DAYS:
            for _ in range(self.draw.randint(0, 2)):
                self.draw.choice([self.correction, self.correction, self.edit, self.merge, self.restore])()
            self.night()
            self.check_what_is_stated()
        self.check_no_window_is_lost()
        return self.outcomes

    def check_what_is_stated(self):
        stated = guarantee_file()
        starts, ends, rhos = np.array(list(self.drawn.values())).T
        year = 365 * DAY
        by_ends = max(rhos[(ends >= end) & (ends < end + year)].sum() for end in ends)
        by_events = max(rhos[(ends >= end) & (starts < end - 1 + year)].sum() for end in ends)
        assert stated["budget"]["spent"] <= EPSILON * (1 + 1e-9), "It is overspent."
        # Each accountant tries its own list of orders, so they differ in the fifth digit.
        for rho, epsilon, delta in (
            (by_ends, stated["budget"]["spent"], DELTA),
            (by_events, *stated["budget"]["events_of_a_stretch"].values()),
            (rhos.sum(), stated["spent"]["epsilon"], stated["spent"]["delta"]),
        ):
            assert compute_epsilon(ORDERS, rho * ORDERS, delta)[0] <= epsilon * (1 + 1e-4), "It understates."
        assert compute_epsilon(ORDERS, rhos.sum() * ORDERS, DELTA)[0] > 0.99 * stated["spent"]["epsilon"]

    def check_no_window_is_lost(self):
        """Once a statistic has begun, it has every window for as long as it is in the job."""
        ends = defaultdict(list)
        for row in estimates_file.decode(Path("out.jsonl").read_bytes()):
            ends[row["statistic"]].append(instant("", row["window_end"]) // DAY)
        for name, some in ends.items():
            steps = np.diff(sorted(some))
            assert not steps.size or steps.max() <= steps.min() * 1.15, f"{name} has lost a window."
        today = instant("", self.date(self.day)) // DAY
        assert min(ends["users"]) <= today - self.day + 7
        assert all(max(ends[name]) > today - 31 for name in self.statistics if name in ends)


@pytest.mark.parametrize("seed", range(4))
def test_no_scheduled_window_is_lost_and_no_accountant_finds_more(panpriv, monkeypatch, secret, seed):
    outcomes = Years(panpriv, monkeypatch, seed, {"size": "1w"}).live()
    assert all(outcomes[each] for each in ("killed", "edited", "restore refused"))


@pytest.mark.slow
def test_nor_with_daily_windows(panpriv, monkeypatch, secret):
    assert Years(panpriv, monkeypatch, 5, {"size": "1d"}).live()["corrected"]


def test_the_job_stops_if_the_schedule_does_not_come_first(panpriv, monkeypatch, secret):
    monkeypatch.setattr(Schedule, "_promise_windows", lambda *_: None)
    with pytest.raises(AssertionError, match=r"has stopped|does not allow"):
        Years(panpriv, monkeypatch, 1, {"size": "1w"}).live()


def test_it_understates_if_a_window_counts_only_where_it_ends(panpriv, monkeypatch, secret):
    monkeypatch.setattr(spending, "cost_of_events", lambda budget, _: spending.Cost(budget.epsilon, budget.delta))
    years = Years(panpriv, monkeypatch, 1, {"size": "6w", "period": "1w"})
    with pytest.raises(AssertionError, match="understates"):
        years.live()
