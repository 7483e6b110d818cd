"""The schedule comes first: what is paid from the reserve, what is refused, and what an overdrawn ledger gives up."""

import itertools
import random
import re
import shutil
from pathlib import Path

import pytest
import yaml

import panpriv_beam as pp
from panpriv_beam.privacy.guarantee import WHOLE_ID, Guarantee
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger, Release
from panpriv_beam.publishing.schedule import Schedule, Series
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import DAY, Windows
from tests.running.nights import counts, guarantee_file, write_day

SAMPLES = Path(__file__).parents[1] / "samples" / "format_3"
TABLE = {"type": "distinct_count", "pan_private": False}
ENGINES = pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])


def week(reserved=0, epsilon=None, **statistics):
    """Each day costs 100, so the counts are exact."""
    budget = {"epsilon": epsilon or 700 + reserved, "per": "7d", "reserved": reserved}
    fields = {"id": "user", "time": "at"}
    job = {"input": {"path": "log"}, "fields": fields, "window": {"size": "1d"}, "state_dir": "state"}
    return job | {"budget": budget, "secret": "${PANPRIV_SECRET}", "statistics": statistics or {"users": TABLE}}


def night(panpriv, day, job, *options):
    write_day(day, range(day))
    return panpriv.rows("--until", f"2024-03-{day + 1:02}", *options, **job)


def days(*numbers):
    return {f"03-{day:02}": day for day in numbers}


def said(panpriv):
    return " ".join(panpriv.err.split())


def refusal(panpriv, job, day, *options):
    panpriv.refusal("run", panpriv.write_job(**job), "--until", f"2024-03-{day + 1:02}", *options)
    return said(panpriv)


def test_corrections_come_out_of_the_reserve_and_the_job_goes_on(panpriv, secret):
    job = week(reserved=200)
    night(panpriv, 1, job)
    for left in (2, 1):
        assert pp.plan(job)["budget"]["corrections_left"] == left
        night(panpriv, 1, job, "--again", "2024-03-01")
    assert "epsilon: 1000 and reserved: 300" in refusal(panpriv, job, 1, "--again", "2024-03-01")
    for day in range(2, 10):
        rows = night(panpriv, day, job)
    assert counts(rows) == days(*range(1, 10)) and guarantee_file()["budget"]["spent"] == 900
    assert guarantee_file()["budget"]["corrections_left"] == 2


def test_each_remedy_that_a_refusal_names_pays_for_the_correction(panpriv, secret):
    for day in (1, 2):
        night(panpriv, day, week())
    reserve = float(
        re.search(r"Setting that to ([\d.]+) pays", refusal(panpriv, week(), 2, "--again", "2024-03-02"))[1]
    )
    write_day(2, range(20))
    assert counts(panpriv.rows("--until", "2024-03-03", "--again", "2024-03-02", **week(reserve, 700)))["03-02"] == 20
    for day in range(3, 12):
        night(panpriv, day, week(reserve, 700))
    assert guarantee_file()["budget"]["spent"] <= 700


@pytest.mark.parametrize("dropped_on", range(11, 16))
def test_the_reserve_that_an_edit_needs_can_go_on_the_day_that_the_refusal_names(panpriv, secret, dropped_on):
    for day in range(4, dropped_on + 1):
        write_day(day, range(day))
    night(panpriv, dropped_on, week(users=TABLE, weekly=TABLE | {"window": {"size": "1w"}}))
    reserve, until = re.search(
        r"reserved to (\d+),.* end before 2024-03-(\d+)", refusal(panpriv, week(), dropped_on)
    ).groups()
    for day in range(dropped_on + 1, 30):
        rows = night(panpriv, day, week(int(reserve), 700) if day + 1 < int(until) else week())
    assert counts(rows) == days(*range(4, 30))


def test_a_correction_of_sliding_windows_is_of_all_that_hold_the_time(panpriv, secret):
    job = week(650) | {"window": {"size": "3d", "period": "1d"}}
    assert pp.plan(job)["budget"]["corrections_left"] == 2
    for day in range(1, 8):
        night(panpriv, day, job)
    for left in (2, 1):
        assert pp.plan(job)["budget"]["corrections_left"] == left
        night(panpriv, 7, job, "--again", "2024-03-05")
    assert "cannot pay" in refusal(panpriv, job, 7, "--again", "2024-03-05")


def test_after_a_full_stretch_only_a_larger_budget_pays(panpriv, secret):
    for day in range(1, 9):
        night(panpriv, day, week())
    text = refusal(panpriv, week(), 8, "--again", "2024-03-07")
    assert "Setting that" not in text and "epsilon: 800 and reserved: 100" in text
    night(panpriv, 8, week(100), "--again", "2024-03-07")


@ENGINES
@pytest.mark.parametrize(("reserved", "expected"), [(0, [4, 5]), (149, [4, 5]), (150, [1, 2, 3, 4, 5])])
def test_a_new_statistic_has_its_history_only_if_all_of_it_is_paid_for(panpriv, secret, options, reserved, expected):
    for day in (1, 2, 3):
        night(panpriv, day, week(reserved))
    both = week(reserved, users=TABLE, new=TABLE)
    night(panpriv, 4, both, *options)
    assert ("new starts with the window from 2024-03-04" in said(panpriv)) == (1 not in expected)
    rows = night(panpriv, 5, both, *options)
    assert counts(rows, "new") == days(*expected) and counts(rows) == days(1, 2, 3, 4, 5)
    assert "Warning" not in panpriv.err and "5 rows read" in panpriv.err


def test_an_old_statistic_is_corrected_where_a_new_one_has_nothing(panpriv, secret):
    for day in (1, 2, 3):
        night(panpriv, day, week(60))
    both = week(60, users=TABLE, new=TABLE)
    night(panpriv, 4, both)
    write_day(2, range(20))
    rows = night(panpriv, 4, both, "--again", "2024-03-02")
    assert counts(rows)["03-02"] == 20 and counts(rows, "new") == days(4)


def test_a_window_that_was_held_back_keeps_its_place(panpriv, secret):
    job = week(100)
    for day in (1, 3):
        night(panpriv, day, job)
    night(panpriv, 3, job, "--again", "2024-03-03")
    assert "cannot pay" in refusal(panpriv, job, 3, "--again", "2024-03-03")
    write_day(2, range(2))
    assert counts(night(panpriv, 4, job)) == days(1, 2, 3, 4)


def test_a_merge_comes_out_of_the_reserve(panpriv, secret):
    job = week(100) | {"output": {"path": "out.jsonl", "sketches": "saved"}}
    for day in (1, 2):
        night(panpriv, day, job)
    paths = sorted(Path("saved").glob("*.sketch"))
    panpriv("merge", *paths)
    assert "reserved: 200" in " ".join(panpriv.refusal("merge", *paths, "-o", "both.sketch").split())
    assert not panpriv.out and not Path("both.sketch").exists()
    for day in range(3, 10):
        rows = night(panpriv, day, job)
    assert counts(rows) == days(*range(1, 10))
    night(panpriv, 9, job | {"budget": None, "statistics": {"users": TABLE | {"epsilon": 100}}})
    panpriv("merge", *paths)


@ENGINES
def test_an_overdrawn_ledger_of_format_3_gives_up_two_windows_and_goes_on(panpriv, options):
    shutil.copytree(SAMPLES / "state-overdrawn", "state-overdrawn")
    job = yaml.safe_load((SAMPLES / "overdrawn.yaml").read_text())
    night(panpriv, 4, job, *options)
    assert "gives up 2 of its windows: 2024-03-06T00:00:00Z, 2024-03-07T00:00:00Z" in said(panpriv)
    assert guarantee_file()["budget"]["given_up"] == {"users": ["2024-03-06T00:00:00Z", "2024-03-07T00:00:00Z"]}
    for day in range(5, 20):
        write_day(day, range(day))
    rows = night(panpriv, 20, job, *options)
    assert counts(rows) == {"03-01": 1, "03-02": 1, "03-03": 1} | days(4, 5, *range(8, 21))
    assert guarantee_file()["budget"]["spent"] == 700


def test_a_lowered_budget_waits_until_the_old_windows_have_left(panpriv, secret):
    for day in range(1, 8):
        night(panpriv, day, week())
    for day in range(8, 17):
        rows = night(panpriv, day, week(epsilon=350))
    assert counts(rows) == days(*range(1, 8), *range(11, 17))


def test_an_extra_release_over_all_time_costs_a_window_in_every_stretch(panpriv, secret):
    ever = TABLE | {"window": {"size": None}}
    unlimited = week(users=TABLE | {"epsilon": 100}, ever=ever | {"epsilon": 200}) | {"budget": None}
    night(panpriv, 1, unlimited)
    for day in range(2, 22):
        write_day(day, range(day))
    assert "Set budget.reserved to" in refusal(panpriv, week(epsilon=800, users=TABLE | {"share": 7}, ever=ever), 21)
    rows = night(panpriv, 22, week(100))
    assert counts([row for row in rows if row["window_start"]]) == days(*(day for day in range(1, 23) if day % 7))


@pytest.mark.parametrize("seed", range(40))
def test_no_fewer_windows_would_do(seed):
    draw, guarantee = random.Random(seed), Guarantee(0, 1, "add_remove", WHOLE_ID, False, ())
    past = [*range(1, 6), *draw.choices(range(1, 6), k=draw.randint(0, 5))]
    ledger = Ledger(Release("users", (end - 1) * DAY, end * DAY, at, guarantee) for at, end in enumerate(past))
    series = Series("users", guarantee, Timeline(Windows(DAY, DAY)))
    given_up = {end // DAY for end in Schedule(Budget(6, per="6d"), ledger, [series], 0).given_up["users"]}

    def fits(left_out):
        ends = [*past, *(end for end in range(6, 20) if end not in left_out)]
        stretches = [[end for end in ends if start <= end < start + 6] for start in range(20)]
        return all(len(each) <= 6 or max(each) < 6 for each in stretches)

    assert fits(given_up)
    assert not given_up or not any(map(fits, itertools.combinations(range(6, 20), len(given_up) - 1)))
