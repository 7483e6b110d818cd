"""tests/statistics/test_accuracy.py compares the planned error with the measured one."""

import dataclasses
import json
import sys

import pytest

import panpriv_beam as pp
from tests.catalogue import STATISTICS

USERS = {"users": {"type": "distinct_count", "epsilon": 1, "expected": 100_000}}
TIMED = {"fields": {"id": "user", "time": "at"}, "statistics": USERS}


def test_every_statistic_is_planned_with_its_own_errors():
    result = pp.plan(STATISTICS, windows=3)
    assert json.loads(json.dumps(result, allow_nan=False))["epsilon_per_window"] == sum(
        each.epsilon for each in STATISTICS.values()
    )
    for name, planned in result["statistics"].items():
        assert len(planned["errors"]) >= 3
        assert all(row["stderr"] == STATISTICS[name].stderr(row["value"]) for row in planned["errors"])


def test_the_smallest_detectable_count_is_detected_four_times_in_five():
    statistic = pp.DistinctCount(epsilon=1, expected=1000)
    count, detected = round(pp.plan(statistic)["statistics"]["distinct_count"]["smallest_detectable"]), 0
    for salt in range(300):
        sketch = dataclasses.replace(statistic, salt=salt).sketch()
        sketch.update(range(count))
        detected += sketch.release().low > 0
    assert 0.72 < detected / 300 < 0.88


def test_it_works_backwards():
    statistic = pp.DistinctCount(epsilon=1, expected=100_000)
    needed = pp.plan(statistic, error="2%")["statistics"]["distinct_count"]["epsilon_needed"]
    assert 1950 < dataclasses.replace(statistic, epsilon=needed).stderr(100_000) <= 2000
    assert pp.plan(statistic, error=0.01)["statistics"]["distinct_count"]["epsilon_needed"] is None
    with pytest.raises(pp.PanprivError, match="error must be"):
        pp.plan(statistic, error="lots")


@pytest.mark.parametrize(
    ("settings", "exposed"),
    [
        ({"window": {"size": "1d"}, "shards": 2}, 365),
        ({"window": {"size": "1d", "start": "2024-01-01", "end": "2024-01-31"}}, 30),
        ({"window": {"size": "7d", "period": "1d"}, "input": {"pubsub": {"topic": "t"}}}, 8),
        ({"window": {"size": "1h", "allowed_lateness": "90m"}, "input": {"pubsub": {"topic": "t"}}}, 4),
        ({"window": {"size": "1d"}, "output": {"sketches": "days"}}, 365),
    ],
)
def test_lifetime_budget(settings, exposed):
    result = pp.plan(TIMED | settings, windows=365)
    state, release = (result["statistics"]["users"][f"{part}_epsilon"] for part in ("state", "release"))
    alone, intruded = result["lifetime"]["published_only"], result["lifetime"]["with_one_intrusion"]
    assert alone["epsilon"] == pytest.approx(365 * release)
    assert intruded["epsilon"] == pytest.approx(exposed * state + 365 * release)
    # Between a Gaussian's three sigma and the advanced composition theorem.
    assert 3 * release * 365**0.5 < alone["epsilon_with_delta"] < 5.26 * release * 365**0.5 + 365 * release**2
    assert alone["epsilon_with_delta"] < intruded["epsilon_with_delta"] < intruded["epsilon"]


def test_the_command_prints_a_review_and_says_what_would_help(panpriv, monkeypatch):
    monkeypatch.setitem(sys.modules, "dp_accounting.pld", None)
    statistics = {"users": USERS["users"] | {"expected": 300}, "open": USERS["users"] | {"pan_private": False}}
    fields = TIMED["fields"] | {"key": "shop"}
    job = panpriv.write_job(fields=fields, keys=list(range(20)), window={"size": "1d"}, statistics=statistics)
    text = panpriv("plan", job, "--windows", "30", "--error", "100")
    for words in (
        "fewer keys",
        "longer windows",
        "count sketch",
        "NOT private",
        "Not covered",
        "accounting extra",
        "no guarantee",
    ):
        assert words in text
    assert len(json.loads(panpriv("plan", job, "--json"))["warnings"]) == 1
    assert "windows must be" in panpriv.refusal("plan", job, "--windows", "0")


def test_the_three_settings_are_planned_and_each_says_who_it_holds_against(panpriv):
    claims = {
        "noise": "Two copies show who came",
        "noise_and_seal": "has the secret too",
        "seal_alone": "sees everything",
    }
    for setting, claim in claims.items():
        users = USERS["users"] | {"expected": 1000, "pan_private": setting != "seal_alone"}
        job = panpriv.write_job(statistics={"users": users}, **({} if setting == "noise" else {"secret": "${S}"}))
        planned = pp.plan(job)["statistics"]["users"]
        (row,) = [row for row in planned["errors"] if row["value"] == 1000]
        assert row["stderr_by_setting"] == pytest.approx(
            {"noise": 100, "noise_and_seal": 100, "seal_alone": 4}, rel=0.15
        )
        assert (planned["setting"], row["stderr"]) == (setting, row["stderr_by_setting"][setting])
        assert claim in panpriv("plan", job)


@pytest.mark.parametrize("is_sealed", [True, False])
@pytest.mark.parametrize("has_a_table", [True, False])
def test_one_copy_is_covered_only_if_every_state_has_noise(secret, is_sealed, has_a_table):
    table = {"exact": {"type": "distinct_count", "epsilon": 1, "pan_private": False}} if has_a_table else {}
    job = {"fields": {"id": "user"}, "statistics": USERS | table, "input": {"path": "in.csv"}}
    text = pp.plan(job | ({"secret": "${PANPRIV_SECRET}"} if is_sealed else {}))["not_covered"]
    assert ("even one snapshot" in text, "two snapshots" in text) == (has_a_table, not has_a_table)
    assert ("with the secret" in text) == is_sealed
