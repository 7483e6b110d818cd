import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import yaml

from panpriv_beam.commands.init import choices
from panpriv_beam.commands.init.job_text import Columns, Places, job_text
from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.table import Table

NAMED = ["--id", "user", "--time", "at", "--key", "the page", "--amount", "cents"]


@pytest.mark.parametrize("protection", [[], ["--protection", "noise"], ["--protection", "both"]])
def test_init_writes_a_job_that_runs_and_records_its_cost(panpriv, log, protection):
    panpriv("init", "in.csv", *NAMED, *protection)
    job = yaml.safe_load(Path("job.yaml").read_text())
    assert ("secret" in job, "expected" in job["statistics"]["users"]) == ("noise" not in protection, bool(protection))
    assert job["statistics"]["by_the_page"]["keys_per_id"] == 5 and job["statistics"]["amounts"]["bounds"] == [0, 2000]
    panpriv("run", "job.yaml", "--until", "2024-03-06")
    spent = json.loads(Path("estimates.csv.guarantee.json").read_text())["spent"]["statistics"]
    assert spent["(panpriv init)"]["epsilon"] == job["budget"]["reserved"] == (0.3 if protection else 0.2)
    assert spent["by_the_page"]["releases"] == 2
    panpriv("report", "estimates.csv")
    assert "exists already" in panpriv.refusal("init", "in.csv", *NAMED)


def test_with_no_id_it_lists_the_columns(panpriv, log):
    Path("in.jsonl").write_text(json.dumps({"user": {"id": 7}, "paid": True}))
    assert "user.id   whole number" in panpriv("init", "in.jsonl")
    assert panpriv("init", "in.csv").split()[3:10] == ["user", "whole", "number", "at", "time", "the", "page"]


def noisy_counts(tables, monkeypatch):
    """All that a choice is read from, each with the epsilon that a change of 1 in total costs."""
    seen, laplace = [], Noise.laplace
    monkeypatch.setattr(choices, "_noisy", lambda counts: seen.append(counts) or counts)
    choices.choose(tables, tables, wants_bounds=True, wants_expected=True)
    return seen, 1024 / laplace(1, choices.EPSILON).spread


def window_of(rows):
    ids, keys, totals = np.array(sorted(rows)).reshape(-1, 3).T
    return Table.of(ids.astype(np.uint64), keys, totals[None])


def test_one_id_moves_what_init_reads_by_one_in_total(monkeypatch):
    for seed in range(100):
        draw = np.random.default_rng(seed)
        others = [[(user, 0, draw.integers(-99, 99)) for user in range(draw.integers(5))] for _ in range(3)]
        one = [
            [(9, key, draw.integers(-(10**12), 10**12)) for key in range(draw.integers(2 if seed % 2 else 70))]
            for _ in range(4)
        ]
        without, epsilon = noisy_counts(list(map(window_of, others)), monkeypatch)
        with_it, _ = noisy_counts([window_of(a + b) for a, b in zip([*others, []], one, strict=True)], monkeypatch)
        changes = [abs(a - b).sum() for a, b in zip(without, with_it, strict=True)]
        assert max(changes[: 3 if seed % 2 else 2]) * epsilon <= choices.EPSILON  # A total has one row for each ID.


def job_file_of(log):
    chosen = choices.choose(None, log, wants_bounds=True, wants_expected=False)
    places = Places.beside(Path("job.yaml"), has_secret=True)
    return job_text({"path": "in.csv"}, Columns("user", None, None, "cents"), None, chosen, places, chosen.epsilon)


def largest_log_ratio(trials):
    """Of the chances of any job file, on two logs that differ by one ID at the point where that matters most."""
    logs = [[window_of([(user, 0, 400) for user in range(count)])] for count in (84, 85)]
    first, second = (Counter(job_file_of(log) for _ in range(trials)) for log in logs)
    return max(abs(math.log((first[each] + 30) / (second[each] + 30))) for each in first | second)


def test_neighbouring_logs_give_nearly_the_same_job_files():
    assert largest_log_ratio(1200) < choices.EPSILON + 0.12  # The rest is three standard errors of the sampling.


def test_they_would_not_with_a_fifth_of_the_noise(monkeypatch):
    weak = Noise.laplace(1, 5 * choices.EPSILON)
    monkeypatch.setattr(choices, "_noisy", lambda counts: counts + weak.draw(counts.size))
    assert largest_log_ratio(600) > choices.EPSILON + 0.12
