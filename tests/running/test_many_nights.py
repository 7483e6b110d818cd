"""Nights of accidents drawn at random. A recorded window is right for the input that existed, or was named."""

import collections
import datetime as dt
import random
import re
from pathlib import Path

import pytest

from panpriv_beam import storage
from panpriv_beam.running.incremental.run import IncrementalRun
from tests.running.nights import EXACT, NIGHTLY, counts, guarantee_file

FIRST = dt.date(2024, 3, 4)
LENGTHS = {"users": 1, "weekly": 7}
JOB = NIGHTLY | {"statistics": {"users": EXACT, "weekly": EXACT | {"window": {"size": "1w"}}}}


class Killed(BaseException):
    pass


class Nights:
    def __init__(self, panpriv, seed):
        self.panpriv, self.chance = panpriv, random.Random(seed)
        self.files, self.delayed, self.published, self.named = {}, [], {}, set()
        self.corrections, self.seen = 0, set()
        Path("log").mkdir()

    def write(self, name, day, users):
        self.files[name] = day, users
        Path("log", name).write_text("user,at\n" + "".join(f"u{user},{FIRST + dt.timedelta(day)}\n" for user in users))

    def accidents(self, day):
        chance = self.chance
        for part in range(chance.choice([1, 1, 2])):
            name, users = f"{day}-{part}.csv", chance.sample(range(40), 4)
            fate = chance.choice(["on time"] * 4 + ["late", "half"]) if day else "on time"
            if fate != "late":
                self.write(name, day, users[:2] if fate == "half" else users)
            if fate != "on time":
                self.delayed.append((day + chance.randint(1, 4), name, day, users))
        for _, *file in [each for each in self.delayed if each[0] == day]:
            self.write(*file)
        present = sorted(name for name in self.files if Path("log", name).exists())
        name, fate = chance.choice(present), chance.choice(["nothing"] * 4 + ["vanish", "rewrite"])
        if fate == "vanish" and name in self.seen and len(present) > 1:
            Path("log", name).unlink()
        elif fate == "rewrite":
            self.write(name, self.files[name][0], chance.sample(range(40), 4))

    def run(self, monkeypatch):
        if self.chance.random() < 0.3:
            self._run_and_kill(monkeypatch, self.chance.randrange(5))
        again = []
        correctable = sorted(self.named & {start for _, start in self.published})
        if correctable and self.chance.random() < 0.2:
            again = [f"--again=2024-{self.chance.choice(correctable)}"]
        rows = self.panpriv.rows(*again, **JOB)
        self._note_warnings(self.panpriv.err)
        self.seen = set(self.files)
        now = {(name, start): value for name in LENGTHS for start, value in counts(rows, name).items()}
        assert self.published.keys() <= now.keys()
        assert again or all(now[window] == value for window, value in self.published.items())
        self.published, self.corrections = now, self.corrections + len(again)
        assert len(now) <= guarantee_file()["spent"]["releases"] <= len(now) + 2 * self.corrections

    def wrong_and_not_named(self):
        """Against every file as it last was, including those that have gone."""
        truth = collections.defaultdict(set)
        for day, users in self.files.values():
            for name, length in LENGTHS.items():
                truth[name, f"{FIRST + dt.timedelta(day // length * length):%m-%d}"].update(users)
        wrong = {window for window, value in self.published.items() if value != len(truth[window])}
        return {window for window in wrong if window[1] not in self.named}

    def _note_warnings(self, text):
        for line in text.splitlines():
            if "since these windows" in line or "were replaced" in line:
                self.named.update(re.findall(r"2024-(\d\d-\d\d)", line))

    def _run_and_kill(self, monkeypatch, writes):
        left = iter(range(writes))

        def mortal(write):
            def writing(*arguments):
                if next(left, None) is None:
                    raise Killed
                return write(*arguments)

            return writing

        with monkeypatch.context() as patch:
            for name in ("write_new", "write_whole"):
                patch.setattr(storage, name, mortal(getattr(storage, name)))
            try:
                self.panpriv.rows(**JOB)
                self._note_warnings(self.panpriv.err)
            except Killed:
                pass


def lived_through(panpriv, monkeypatch, seed):
    nights = Nights(panpriv, seed)
    for day in range(23):
        nights.accidents(day)
        nights.run(monkeypatch)
        if wrong := nights.wrong_and_not_named():
            return wrong
    assert len(nights.published) >= 15
    return set()


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))])
def test_every_recorded_window_is_right_or_named(panpriv, monkeypatch, seed):
    assert lived_through(panpriv, monkeypatch, seed) == set()


def test_it_fails_if_a_changed_file_passes_for_its_earlier_self(panpriv, monkeypatch):
    monkeypatch.setattr(IncrementalRun, "_stamp", lambda *_: "")
    assert lived_through(panpriv, monkeypatch, 0)
