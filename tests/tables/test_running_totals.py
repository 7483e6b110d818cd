"""Running totals: their privacy, their error, and their steps in every way of running."""

import itertools
import json
from collections import Counter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

import panpriv_beam as pp
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.release import release
from panpriv_beam.aggregation.store import WindowStore, sharding_of
from panpriv_beam.tables import steps
from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.table import Table
from panpriv_beam.transforms import timer_bucket
from panpriv_beam.windowing.timeline import Timeline
from tests.pipelines import collect, seconds
from tests.running.nights import guarantee_file, write_day

EXACT = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
CAP, KEYS = 4, tuple("abcd")


def plan_of(statistic, count, **settings):
    return Plan({"it": statistic}, timeline=Timeline.parse({"size": f"{count}m", "every": "1m"}), **settings)


def increases(plan, events, read_again_at):
    """Of one ID. Each event has a key, an amount, its step and the step before whose release it arrives."""
    count, columns = plan.timeline.windows.most, plan.statistics["it"].table_mechanism.measure.columns

    def deliver(shard, some):
        for key, amount, step, _ in some:
            rows = Table.of(np.ones(1, np.uint64), key, np.full((columns, 1), amount))
            shard.add(Message(0, 0, tables=[rows._replace(steps=np.array([step], np.int32))]))

    shard = sharding_of(plan).newborn(count - 1, 0)
    for step in range(count):
        if step in read_again_at:
            shard = sharding_of(plan).newborn(count - 1, 0)
            deliver(shard, [each for each in events if each[3] < step])
        deliver(shard, [each for each in events if each[3] == step])
        mechanism, table = plan.statistics["it"].table_mechanism, shard.tables[0].whole()
        sums = shard._increase("it", table, step)
        yield from (
            (step - mechanism.step_before(step), key, value)
            for key, value in zip(sums.keys, sums.totals[0], strict=True)
        )
        shard.steps_done = step + 1


def worst_change(statistic, most, count, trials=150):
    """As a share of what the noise allows for: in total, and under one key."""
    plan, random, worst = plan_of(statistic, count, keys=KEYS, keys_per_id=most), np.random.default_rng(3), 0
    mechanism = plan.statistics["it"].table_mechanism
    for _ in range(trials):
        times = np.sort(random.integers(0, count, (random.integers(1, 9), 2)), axis=1).tolist()
        events = [(int(random.integers(4)), int(random.integers(1, CAP + 1)), *each) for each in times]
        changes = list(increases(plan, events, set(random.integers(0, count, 3).tolist())))
        total = sum(abs(value) for _, _, value in changes) * 1024 / mechanism.noises.by_block[0].spread
        by_key = Counter()
        for span, key, value in changes:
            by_key[span, key] += value / mechanism.measure.running_cap
        worst = max(worst, total, *by_key.values())
    return worst


@pytest.mark.parametrize(
    "statistic", [pp.DistinctCount(epsilon=1, pan_private=False), pp.CroppedSum(epsilon=1, cap=CAP, pan_private=False)]
)
@pytest.mark.parametrize(("most", "count", "trials"), [(1, 5, 150), (2, 5, 150), (2, 100, 10)])
def test_one_id_changes_all_steps_by_the_sensitivity_at_most(statistic, most, count, trials):
    assert 0.99 < worst_change(statistic, most, count, trials) <= 1


def test_that_fails_if_a_second_reading_trusts_its_own_order_of_keys(monkeypatch):
    class Trusting:
        def __getattr__(self, name):
            return (lambda _, largest, own: own) if name == "where" else getattr(np, name)

    monkeypatch.setattr(steps, "np", Trusting())
    assert worst_change(pp.CroppedSum(epsilon=1, cap=CAP, pan_private=False), 1, 5) > 1.2


def empty_window(plan):
    store, earlier = WindowStore(sharding_of(plan)), {}
    for step in range(plan.timeline.windows.most):
        (results,) = release(store.sharding, store.finish(step, False, Counter()), None, earlier)
        yield [result.estimates[0] for result in results]


@pytest.mark.parametrize(("count", "most", "keys"), [(24, 7, 400), (1440, 26, 40)])
def test_the_error_of_every_step_is_as_stated(count, most, keys):
    plan = plan_of(
        pp.DistinctCount(epsilon=1, pan_private=False), count, keys=tuple(map(str, range(keys))), chosen_shards=1
    )
    value, stderr, low, high, _ = np.array(list(empty_window(plan))).T
    assert stderr.max() == pytest.approx(plan.statistics["it"].stderr(0)) and stderr.max() <= most
    assert ((low <= 0) & (high >= 0)).mean() >= 0.9 and 0.8 < (value / stderr).std() < 1.2


def test_that_fails_if_the_noise_is_larger(monkeypatch):
    draw = Noise.draw
    monkeypatch.setattr(Noise, "draw", lambda self, size: 2 * draw(self, size))
    plan = plan_of(pp.DistinctCount(epsilon=1, pan_private=False), 24, keys=tuple(map(str, range(99))), chosen_shards=1)
    _, _, low, high, _ = np.array(list(empty_window(plan))).T
    assert ((low <= 0) & (high >= 0)).mean() < 0.9


MONTH = {
    "input": {"path": "log"},
    "fields": {"id": "user", "time": "at"},
    "window": {"size": "1mo", "every": "1d"},
    "statistics": {"users": EXACT},
}


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
def test_each_night_adds_a_step_to_the_month(panpriv, options):
    job, earlier = MONTH | {"state_dir": "state", "statistics": {"users": EXACT | {"epsilon": 2}}}, []
    for day in range(1, 5):
        write_day(day, range(100 * day, 100 * day + 300))
        rows = panpriv.rows("--until", f"2024-03-0{day + 1}", *options, **job)
        assert rows[:-1] == earlier and abs(rows[-1]["value"] - 200 - 100 * day) < 8
        assert (rows[-1]["window_start"], rows[-1]["window_end"]) == (
            "2024-03-01T00:00:00Z",
            f"2024-03-0{day + 1}T00:00:00Z",
        )
        earlier = rows
    assert guarantee_file()["spent"]["epsilon"] == 2
    write_day(2, range(5000, 5500), name="late.csv")
    write_day(5, [])
    rows = panpriv.rows("--until", "2024-03-05", "--again", "2024-03-04", *options, **job)
    assert [round(row["value"], -2) for row in rows] == [300, 900, 1000, 1100]
    write_day(5, range(9000, 9100))
    assert round(panpriv.rows("--until", "2024-03-06", *options, **job)[-1]["value"], -2) == 1200
    assert guarantee_file()["spent"]["epsilon"] == 4


@pytest.mark.parametrize("accident", ["rewritten", "forgotten", "other secret"])
def test_no_step_is_added_once_an_earlier_one_may_have_lost_events(panpriv, secret, accident):
    job = MONTH | {"state_dir": "state", "secret": "${PANPRIV_SECRET}"}
    write_day(1, ["stays", "moves"])
    assert [row["value"] for row in panpriv.rows("--until", "2024-03-02", **job)] == [2]
    write_day(1, ["stays"])
    if accident == "forgotten":
        Path("state/inputs.json").unlink()
    job |= {"secret": "${OTHER_SECRET}"} if accident == "other secret" else {}
    for day in (2, 3):
        write_day(day, ["moves"])
        assert [row["value"] for row in panpriv.rows("--until", f"2024-03-0{day + 1}", **job)] == [2]
    assert [row["value"] for row in panpriv.rows("--until", "2024-03-04", "--again", "2024-03-01", **job)] == [1, 2, 2]
    write_day(2, ["late"], name="late.csv")
    write_day(4, ["late", "new"])
    assert [row["value"] for row in panpriv.rows("--until", "2024-03-05", **job)] == [1, 2, 2, 3]


def test_evaluate_sees_which_keys_a_running_total_kept(panpriv):
    Path("in.csv").write_text(
        "user,at,page\n" + "".join(f"u{at},2024-03-0{day},p{day}\n" for at in range(50) for day in (1, 2))
    )
    job = MONTH | {
        "input": {"path": "in.csv"},
        "fields": {"id": "user", "time": "at", "key": "page"},
        "keys": ["p1", "p2"],
    }
    found = json.loads(panpriv("evaluate", panpriv.write_job(**job), "--json"))["statistics"]["users"]
    assert (found["noise"], found["cause"]) == (0, "keys_left_out")


def test_a_day_of_25_hours_has_25_steps(panpriv):
    Path("log").mkdir()
    events = [{"user": f"u{hour // 2}", "at": 1_729_980_000 + 3600 * hour} for hour in range(25)]
    Path("log/a.jsonl").write_text("".join(json.dumps(each) + "\n" for each in events))
    rows = panpriv.rows(**MONTH | {"window": {"size": "1d", "every": "1h", "timezone": "Europe/Berlin"}})
    assert [row["value"] for row in rows] == [hour // 2 + 1 for hour in range(25)]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"statistics": {"users": EXACT | {"expected": 9}}}, "leave expected and universe out"),
        ({"statistics": {"users": EXACT | {"deletions": True}}}, "only grows"),
        ({"fields": {"id": "user", "time": "at", "key": "page"}}, "Give keys"),
        ({"window": {"size": "1mo", "every": "1w"}}, "must divide"),
        ({"window": {"size": "2d", "period": "1d", "every": "1h"}}, "end to end"),
    ],
)
def test_refusals(panpriv, change, said):
    assert said in panpriv.refusal("run", panpriv.write_job(**MONTH | change))


@pytest.mark.parametrize("bounds", [{}, {"start": 0, "end": 80}])
def test_in_a_stream_a_late_event_counts_in_a_later_step(secret, monkeypatch, bounds):
    def at(time, users):
        return [{"user": user, "at": time} for user in users]

    monkeypatch.setattr(timer_bucket, "IDLE_TURNS", 1)
    stream = Stream().add_elements(at(1, range(10))).advance_watermark_to(21).add_elements(at(2, range(5, 15)))
    stream = (
        stream.advance_watermark_to(45)
        .add_elements(at(3, range(99)) + at(65, range(7)))
        .advance_watermark_to_infinity()
    )
    aggregate = pp.Aggregate(
        {"users": EXACT}, "user", time="at", window={"size": "40s", "every": "10s"}, secret=secret, **bounds
    )
    rows = collect(lambda pipeline: pipeline | stream | aggregate, "--streaming", runner="BundleBasedDirectRunner")[0]
    assert sorted((seconds(row.window_end), row.value) for row in rows) == list(
        zip(itertools.count(10, 10), [10, 10, 15, 15, 0, 0, 7, 7])
    )


def test_in_a_batch_on_beam_a_sum_rises_to_its_cap():
    events = [{"user": "a", "at": 10 * step, "cents": 4} for step in range(4)]
    statistic = pp.CroppedSum(epsilon=1e6, cap=10, pan_private=False)
    aggregate = pp.Aggregate(statistic, "user", amount="cents", time="at", window={"size": "40s", "every": "10s"})
    assert sorted(row.value for row in collect(lambda pipeline: pipeline | beam.Create(events) | aggregate)[0]) == [
        4,
        8,
        10,
        10,
    ]
