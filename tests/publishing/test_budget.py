"""One budget: its error, an independent accountant's view of it, and its enforcement."""

import datetime as dt
import math
import random
from collections import Counter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest
from dp_accounting.pld import common
from dp_accounting.pld import privacy_loss_distribution as pld

import panpriv_beam as pp
from panpriv_beam.cli import main
from panpriv_beam.jobs.job import load_job
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.record import Record
from panpriv_beam.running import preparing
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing.windows import DAY
from tests.pipelines import collect
from tests.running.nights import guarantee_file, write_day

TABLE = {"type": "distinct_count", "pan_private": False}
YEAR = {
    "input": {"path": "log"},
    "fields": {"id": "user", "time": "at"},
    "window": {"size": "1d"},
    "budget": {"epsilon": 1, "delta": 1e-6, "per": "365d"},
    "statistics": {"users": TABLE},
}
WEEK = YEAR | {"budget": {"epsilon": 7, "per": "7d"}, "state_dir": "state"}
STEP = 2e-4


@pytest.mark.parametrize("window", [{"size": "1d"}, {"size": "28d", "period": "1d"}])
def test_a_year_of_daily_counts_has_an_error_of_90_at_most(panpriv, window):
    write_day(1, [1])
    year = {"window": window | {"start": "2021-01-01", "end": "2022-01-01"}, "keys": list(range(25))}
    rows = panpriv.rows(**YEAR | year | {"fields": {"id": "user", "time": "at", "key": "user"}})
    assert rows[0]["stderr"] < 88 and 82 < np.std([row["value"] for row in rows]) <= 90
    assert next(iter(guarantee_file())) == "budget" and 0.999 < guarantee_file()["budget"]["spent"] <= 1


def test_few_releases_add_plainly_and_shares_divide():
    statistics = {"a": TABLE, "b": TABLE | {"share": 3}}
    planned = pp.plan(YEAR | {"window": {"size": "6mo"}, "statistics": statistics}, error=2)["statistics"]
    assert [(each["noise"], each["epsilon"]) for each in planned.values()] == [("laplace", 0.125), ("laplace", 0.375)]
    assert planned["a"]["budget_needed"] == pytest.approx(5.55, abs=0.03)


def random_job(draw):
    kinds = [
        TABLE,
        TABLE | {"fields": {"key": "page"}, "keys_per_id": draw.choice([1, 4])},
        TABLE | {"fields": {"key": "page"}, "keys": ["a", "b", "c"], "keys_per_id": 3},
        {"type": "cropped_sum", "cap": 5, "pan_private": False},
        {"type": "distinct_count", "expected": 1000},
    ]
    windows = [{"size": "1d"}, {"size": "1w"}, {"size": "1mo"}, {"size": "7d", "period": "1d"}]
    statistics = {
        f"s{at}": draw.choice(kinds) | {"window": draw.choice(windows), "share": draw.randint(1, 4)}
        for at in range(draw.randint(1, 3))
    }
    budget = {
        "epsilon": draw.choice([1, 3]),
        "delta": draw.choice([1e-5, 1e-7]),
        "per": draw.choice(["30d", "90d", "12mo"]),
    }
    return load_job(
        YEAR
        | {"statistics": statistics, "budget": budget, "window": {"timezone": draw.choice(["UTC", "Europe/Berlin"])}}
    )


def windows_in_a_stretch(plan, per):
    days = {"30d": 30, "90d": 90, "12mo": 365, "365d": 365}[per]
    ends = np.array(
        [plan.timeline.bounds(each)[1] for each in plan.timeline.windows.between(19_000 * DAY, 21_000 * DAY)]
    )
    return int((np.searchsorted(ends, ends + days * DAY) - np.arange(ends.size)).max())


def independent_epsilon(job):
    """From the noise that is really drawn."""
    total, delta, is_gaussian = pld.identity(STEP), job.budget.delta, True
    for name, plan in job.plan_of.items():
        statistic, count = plan.statistics[name], windows_in_a_stretch(plan, job.budget.per)
        if statistic.is_table:
            plan = statistic.table_mechanism
            added, most, times = (
                plan.noises.by_block[0],
                plan.measure.blocks[0].sensitivity,
                count * plan.needs.keys_per_id,
            )
            delta -= times * added.tail(plan.noises.threshold - 1) if plan.noises.threshold else 0
            pure = [] if plan.rho else [(most * 1024 / added.spread, times)]
            if plan.rho:
                total = total.compose(
                    pld.from_gaussian_mechanism(
                        math.sqrt(added.variance / times), most, value_discretization_interval=STEP
                    )
                )
        else:
            pure = [(statistic.guarantee.release_epsilon, count), (statistic.guarantee.state_epsilon, count)]
        for epsilon, times in pure:
            one = pld.from_privacy_parameters(common.DifferentialPrivacyParameters(epsilon // STEP * STEP + 1e-9), STEP)
            total, is_gaussian = total.compose(one.self_compose(times)), False
    return total.get_epsilon_for_delta(delta), is_gaussian


@pytest.mark.parametrize("seed", range(10))
def test_an_independent_accountant_finds_no_more_and_not_much_less(seed):
    job = random_job(random.Random(seed))
    found, is_gaussian = independent_epsilon(job)
    assert (0.85 if is_gaussian else 0.3) <= found / job.budget.epsilon <= 1.0001


def test_it_finds_more_if_windows_are_miscounted(monkeypatch):
    monkeypatch.setattr(Budget, "releases_of", lambda *_: 250)
    assert independent_epsilon(load_job(YEAR))[0] > 1.05


def worst_week():
    """From the record's rows alone. With no delta, epsilons add."""
    by_day = Counter()
    for entry in Record(str(Path("state").absolute())).entries():
        by_day[entry.release.end // DAY] += entry.rows[None][0][1][4]
    return max((sum(by_day[day + later] for later in range(7)) for day in list(by_day)), default=0)


def live_through(panpriv, seed, monkeypatch):
    draw, names, day, add = random.Random(seed), {"a": 1}, 0, Record.add

    def add_or_die(record, entry):
        if draw.random() < 0.1:
            raise KeyboardInterrupt
        return add(record, entry)

    monkeypatch.setattr(Record, "add", add_or_die)
    for _ in range(22):
        move, options, window = (
            draw.choice(["night"] * 3 + ["add", "drop", "rename", "share", "again"]),
            [],
            {"size": "1d"},
        )
        if move == "night" or not day:
            write_day(day := day + 1, range(20))
        elif move == "again":
            options = ["--again", f"2024-03-{draw.randint(1, day):02}"]
        elif move == "share":
            names[draw.choice(list(names))] = draw.randint(1, 9)
        else:
            names = dict(list(names.items())[move != "add" :]) if move != "drop" or len(names) > 1 else names
            names |= {} if move == "drop" else {f"n{draw.random():.6f}"[::2]: 1}
        window |= {"start": f"2024-03-{day:02}"} if draw.random() < 0.5 else {}
        job = WEEK | {"window": window, "statistics": {name: TABLE | {"share": share} for name, share in names.items()}}
        main(["run", panpriv.write_job(**job), "--until", str(dt.date(2024, 3, day + 1)), *options])
    return worst_week()


@pytest.mark.parametrize("seed", range(5))
def test_no_edits_reruns_corrections_or_kills_overspend(panpriv, monkeypatch, seed):
    assert 2 < live_through(panpriv, seed, monkeypatch) <= 7 + 1e-9


def test_they_do_if_the_ledger_forgets(panpriv, monkeypatch):
    monkeypatch.setattr(spending, "uses_in", lambda *_: [])
    assert live_through(panpriv, 0, monkeypatch) > 7.5


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
def test_what_was_spent_before_the_budget_counts_and_the_refusal_says_what_would_fit(panpriv, options):
    write_day(1, range(9))
    panpriv.rows("--until", "2024-03-02", **WEEK | {"budget": None, "statistics": {"users": TABLE | {"epsilon": 6.5}}})
    write_day(2, range(9))
    said = " ".join(panpriv.refusal("run", panpriv.write_job(**WEEK), "--until", "2024-03-03", *options).split())
    assert "reserved to 6.5" in said and "end before 2024-03-09T00:00:00Z" in said and worst_week() == 6.5
    write_day(8, range(9))
    assert len(panpriv.rows("--until", "2024-03-09", **WEEK | {"window": {"size": "1d", "start": "2024-03-08"}})) == 2


def test_a_stream_is_refused_at_its_start(panpriv, secret):
    write_day(1, range(9))
    panpriv.rows("--until", "2024-03-02", **WEEK | {"budget": None, "statistics": {"users": TABLE | {"epsilon": 3}}})
    live = WEEK | {
        "input": {"kafka": {"bootstrap_servers": "localhost:1", "topic": "t"}},
        "secret": "${PANPRIV_SECRET}",
    }
    with pytest.raises(pp.PanprivError, match=r"reserved to 2\.4"):
        preparing.as_recorded(load_job(live), StateDir(load_job(live)), pytest.fail)
    later = load_job(live | {"window": {"size": "1d", "start": "2024-03-08"}})
    preparing.as_recorded(later, StateDir(later), pytest.fail)


def test_a_statistic_that_protects_events_is_shown_apart():
    views = {"type": "frequencies", "items": ["home"], "epsilon": 5}
    budget = pp.plan(YEAR | {"statistics": {"users": TABLE, "views": views}})["budget"]
    assert (budget["covers"], budget["apart"], budget["shares"]) == (["users"], ["views"], {"users": 1})


def test_aggregate_has_the_same_accounting():
    aggregate = pp.Aggregate({"users": TABLE}, "user", time="at", window={"size": "1d"}, budget=YEAR["budget"])
    (row,) = collect(lambda pipeline: pipeline | beam.Create([{"user": 1, "at": 5}]) | aggregate)[0]
    assert row.stderr == pp.plan(YEAR)["statistics"]["users"]["errors"][0]["stderr"]
    assert aggregate.guarantees["users"].rho == load_job(YEAR).guarantees["users"].rho > 0
