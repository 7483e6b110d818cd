"""What the guarantee file says, read with nothing else."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from dp_accounting.rdp import compute_epsilon

import panpriv_beam as pp
from panpriv_beam.tables.noises import Noise
from tests.catalogue import NOISELESS, STATISTICS
from tests.running.nights import guarantee_file, write_day

ORDERS = 1 + np.geomspace(0.01, 1000, 3000)
TABLE = {"type": "distinct_count", "pan_private": False}
JOB = {"input": {"path": "log"}, "fields": {"id": "user", "time": "at"}, "window": {"size": "1d"}, "state_dir": "state"}


def a_year_of_shops(panpriv, delta):
    rows = (f"u{day}-{user},2023-01-01,shop{user % 2},{user},web\n" for day in range(3) for user in range(9))
    Path("in.csv").write_text("user,at,shop,cents,kind\n" + "".join(rows))
    by_shop = {"fields": {"key": "shop"}, "keys_per_id": 2}
    statistics = {
        "users": TABLE | {"where": {"kind": ["web"], "user": ["u0-1", "CANARY"]}},
        "found": TABLE | by_shop | {"share": 3},
        "noisy": {"type": "distinct_count", "expected": 1000, "window": {"size": "1mo"}},
        "so_far": TABLE | by_shop | {"keys": ["shop0", "shop1"], "window": {"size": "1mo", "every": "1d"}},
        "spend": {"type": "summary", "fields": {"amount": "cents"}, "bounds": [0, 500], "quantiles": [0.5]},
    }
    if not delta:
        del statistics["found"]
    window = {"size": "1d", "start": "2023-01-01", "end": "2023-05-01"}
    job = JOB | {"input": {"path": "in.csv"}, "window": window, "statistics": statistics}
    panpriv.rows("--until", "2023-05-01", **job, budget={"epsilon": 3, "delta": delta, "per": "60d"})
    return guarantee_file()


def from_the_noise(file, counts, delta):
    """A reviewer's sum, from each statistic's noise and the number of its releases."""
    rho = plain = 0.0
    for name, count in counts.items():
        statistic = file["statistics"][name]
        blocks = statistic["definition"]["noise"]
        pure = sum(each["l1_sensitivity"] / each["scale"] for each in blocks if each["kind"] == "laplace")
        rho += count * sum(
            (each["l2_sensitivity"] / each["scale"]) ** 2 / 2 for each in blocks if each["kind"] == "gaussian"
        )
        rho += count * pure**2 / 2 + min(count, statistic["open_windows"]) * statistic["state_epsilon"] ** 2 / 2
        plain += count * pure + min(count, statistic["open_windows"]) * statistic["state_epsilon"]
        if threshold := blocks[0].get("threshold"):
            values = np.arange(-(10**4), 10**4)
            weights = np.exp(-((values / blocks[0]["scale"]) ** 2) / 2)
            alone = weights[values >= threshold - 1].sum() / weights.sum()
            delta -= count * statistic["definition"]["keys_per_id"] * alone
    return compute_epsilon(ORDERS, rho * ORDERS, delta)[0] if delta else plain


@pytest.mark.parametrize("delta", [0, 1e-6])
def test_epsilon_can_be_worked_out_again_from_the_file_alone(panpriv, delta):
    file = a_year_of_shops(panpriv, delta)
    in_stretch = {each["statistic"]: each["releases"] for each in file["budget"]["costliest_stretch"]["releases"]}
    in_all = {name: each["releases"] for name, each in file["spent"]["statistics"].items()}
    assert (in_stretch["users"], in_all["users"]) == (60, 120)
    for stated, found in (
        (file["budget"]["spent"], from_the_noise(file, in_stretch, delta)),
        (file["spent"]["epsilon"], from_the_noise(file, in_all, file["spent"]["delta"])),
    ):
        assert 0.98 * stated < found <= stated * (1 + 1e-6)
    assert file["budget"]["spent"] <= 3 < file["budget"]["events_of_a_stretch"]["epsilon"] < file["spent"]["epsilon"]


def test_that_sum_finds_noise_that_is_too_weak(panpriv, monkeypatch):
    gaussian = Noise.gaussian
    monkeypatch.setattr(Noise, "gaussian", lambda squared, rho: gaussian(squared, 1.3 * rho))
    file = a_year_of_shops(panpriv, 1e-6)
    in_all = {name: each["releases"] for name, each in file["spent"]["statistics"].items()}
    assert from_the_noise(file, in_all, file["spent"]["delta"]) > 1.05 * file["spent"]["epsilon"]


def test_it_defines_each_statistic_and_the_report_says_what_intervals_leave_out(panpriv):
    statistics = a_year_of_shops(panpriv, 1e-6)["statistics"]
    users, found, spend = (statistics[name]["definition"] for name in ("users", "found", "spend"))
    assert users["id"] == "user" and users["where"] == {"kind": ["web"], "user": "2 listed IDs"}
    assert (found["key"], found["keys"], found["keys_per_id"]) == (["shop"], "found", 2)
    assert (spend["amount"], spend["amount_scale"], spend["bounds"]) == ("cents", 1, [0, 500])
    assert "intervals" in found and "intervals" in spend and "intervals" not in users
    assert "CANARY" not in json.dumps(statistics)
    panpriv("report", "out.jsonl", "-o", "report.html")
    assert "so_far, spend, found: The intervals allow for noise alone" in Path("report.html").read_text()
    assert "Everything so far" in Path("report.html").read_text()


@pytest.mark.parametrize("statistic", [*STATISTICS.values(), *NOISELESS.values()], ids=lambda each: each.type)
def test_the_stated_noise_of_every_statistic_costs_its_epsilon(statistic):
    found = sum(each["l1_sensitivity"] / each["scale"] for each in statistic.noise if each["scale"])
    assert 0.9 * statistic.guarantee.release_epsilon < found <= statistic.guarantee.release_epsilon * (1 + 1e-9)


def events_of_a_stretch():
    return guarantee_file()["budget"]["events_of_a_stretch"]["epsilon"]


def test_a_days_events_are_in_every_sliding_window_that_meets_it(panpriv):
    job = JOB | {"window": {"size": "28d", "period": "1d"}, "budget": {"epsilon": 1, "per": "1d"}}
    assert pp.plan(job | {"statistics": {"users": TABLE}})["budget"]["events_of_a_stretch"]["epsilon"] == 29
    for day in range(1, 31):
        write_day(day, [1])
    assert len(panpriv.rows("--until", "2024-03-31", **job, statistics={"users": TABLE})) == 3
    assert events_of_a_stretch() == 29 and "costs at most epsilon 29" in " ".join(panpriv.out.split())


def test_each_refresh_of_a_count_over_all_time_has_the_first_days_events(panpriv):
    for day in range(1, 8):
        write_day(day, [1])
        job = JOB | {"window": {"end": f"2024-03-{day + 1:02}"}, "budget": {"epsilon": 1, "per": "1d"}}
        panpriv.rows(*["--again", "2024-03-01"] * (day > 1), **job, statistics={"users": TABLE})
    assert (guarantee_file()["budget"]["spent"], events_of_a_stretch(), guarantee_file()["spent"]["epsilon"]) == (
        1,
        7,
        7,
    )


def test_each_merge_counts_for_the_oldest_window_in_it(panpriv, secret):
    job = JOB | {"budget": {"epsilon": 2, "per": "1d", "reserved": 1}, "statistics": {"users": TABLE}}
    job |= {"secret": "${PANPRIV_SECRET}", "output": {"path": "out.jsonl", "sketches": "saved"}}
    for day in (1, 10, 20, 30):
        write_day(day, [1])
    panpriv.rows("--until", "2024-03-31", **job)
    first, *later = sorted(Path("saved").glob("*.sketch"))
    for path in later:
        panpriv("merge", first, path)
    panpriv.rows("--until", "2024-03-31", **job)
    assert guarantee_file()["budget"]["spent"] == 2 and events_of_a_stretch() == 2 + 3


def test_a_statistic_that_shows_the_total_is_not_in_a_persons_budget(panpriv):
    heavy = {"type": "heavy_hitter_count", "k": 10, "total": [100, 9000], "neighbors": "replace"}
    job = JOB | {"budget": {"epsilon": 1, "per": "7d"}, "statistics": {"users": TABLE, "heavy": heavy}}
    planned = pp.plan(job)
    assert (planned["budget"]["covers"], planned["budget"]["apart"]) == (["users"], ["heavy"])
    assert "adding or removing a person can show: heavy" in planned["budget"]["text"]
    assert any("does not cover heavy" in each for each in planned["warnings"])


def test_a_long_life_of_found_keys_states_the_delta_that_it_has_spent(panpriv):
    write_day(1, [1])
    job = JOB | {"window": {"size": "1d", "start": "2024-01-01", "end": "2024-07-01"}}
    found = TABLE | {"fields": {"key": "user"}}
    panpriv.rows(
        "--until", "2024-07-01", **job, budget={"epsilon": 1, "delta": 1e-6, "per": "30d"}, statistics={"a": found}
    )
    spent = guarantee_file()["spent"]
    assert (
        math.isfinite(spent["epsilon"])
        and spent["delta"] >= 182 * guarantee_file()["statistics"]["a"]["keys_delta"] > 1e-6
    )
