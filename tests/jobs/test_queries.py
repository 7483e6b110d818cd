"""One job, several queries: each statistic's own fields, window, keys and filter."""

import json
from pathlib import Path

import pytest

FIELDS = {"id": "user", "time": "at"}
SHARP = {"type": "distinct_count", "epsilon": 60, "expected": 100_000, "pan_private": False}


@pytest.fixture(autouse=True)
def log(panpriv):
    rows = [
        f"u{user},2024-0{month}-01,{'DE' if user % 4 else 'FR'},{('desk', 'phone')[user % 2]},{user < 10},p{user % 2}"
        for month, users in ((1, range(40)), (2, range(20, 100)))
        for user in users
    ]
    Path("in.csv").write_text("\n".join(["user,at,country,device,paid,page", *rows]))


def answers(rows):
    return {
        (row["statistic"], row["key"], row["window_start"] and row["window_start"][5:7]): round(row["value"])
        for row in rows
    }


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]], ids=["in process", "on Beam"])
def test_each_statistic_has_its_own_settings_and_the_input_is_read_once(panpriv, options):
    by_pair = {
        "fields": {"key": ["country", "device"]},
        "keys": [["DE", "FR"], ["phone", "desk"]],
        "one_key_per_id": True,
    }
    statistics = {
        "monthly": SHARP,
        "ever": SHARP | {"window": None},
        "payers": SHARP | {"where": {"paid": True, "country": ["FR", "NO"]}},
        "pages": SHARP | {"fields": {"id": "page"}, "window": None},
        "pairs": SHARP | by_pair | {"window": None},
    }
    rows = panpriv.rows(*options, fields=FIELDS, window={"size": "1mo"}, statistics=statistics)
    pairs = {"DE|phone": 50, "DE|desk": 25, "FR|phone": 0, "FR|desk": 25}
    assert answers(rows) == {
        ("monthly", None, "01"): 40,
        ("monthly", None, "02"): 80,
        ("ever", None, None): 100,
        ("payers", None, "01"): 3,
        ("payers", None, "02"): 0,
        ("pages", None, None): 2,
    } | {("pairs", key, None): count for key, count in pairs.items()}
    assert "120 rows read" in panpriv.err
    assert set(map(len, rows)) == {10}


def test_the_total_budget_adds_up_over_different_windows(panpriv):
    daily = {"type": "distinct_count", "epsilon": 1, "expected": 100, "pan_private": False}
    statistics = {"daily": daily, "weekly": daily | {"window": {"size": "1w"}}}
    window = {"size": "1d", "start": "2024-01-01", "end": "2024-01-15"}
    panpriv.rows(fields=FIELDS, window=window, statistics=statistics)
    total = json.loads(Path("out.jsonl.guarantee.json").read_text())["total"]
    assert total["published_epsilon"] == 7 + 1  # Over its longest window.
    panpriv("report", "out.jsonl")
    assert "together cost epsilon 16." in Path("report.html").read_text()
    job = panpriv.write_job(fields=FIELDS, window={"size": "1d"}, statistics=statistics)
    assert json.loads(panpriv("plan", job, "--span=28d", "--json"))["total"]["published_epsilon"] >= 28 + 4


def test_keys_come_from_a_file_or_from_top_items(panpriv):
    Path("keys.txt").write_text("\ufeffFR\r\n\r\n DE \r\n")
    settings = {"fields": {"id": "user", "key": "country"}, "one_key_per_id": True, "statistics": {"n": SHARP}}
    assert answers(panpriv.rows(keys_file="keys.txt", **settings)) == {("n", "FR", None): 25, ("n", "DE", None): 75}
    top = {"top": {"type": "top_items", "epsilon": 99, "max_length": 4}}
    panpriv("run", panpriv.write_job(fields={"id": "country"}, statistics=top), "--output", "top.csv")
    assert [row["key"] for row in panpriv.rows(keys_file="top.csv", **settings)] == ["DE", "FR"]


def test_a_small_key_does_not_inherit_a_large_ones_noise(panpriv):
    def errors(expected):
        statistics = {"n": {"type": "distinct_count", "epsilon": 1, "expected": expected}}
        rows = panpriv.rows(
            fields={"id": "user", "key": "country"}, keys=["DE", "FR"], one_key_per_id=True, statistics=statistics
        )
        return [row["stderr"] for row in rows]

    (large, small), (_, inherited) = errors({"DE": 100_000, "*": 100}), errors(100_000)
    assert small < inherited / 5 and large == pytest.approx(inherited, rel=0.2)


def test_what_cannot_be_told_from_zero_is_marked_kept_in_files_or_left_out(panpriv):
    settings = {"fields": {"id": "user", "key": "country"}, "keys": ["DE", "NO"], "one_key_per_id": True}
    rows = panpriv.rows(**settings)
    (line,) = [line for line in panpriv.out.splitlines() if " NO " in line]
    assert "≈ 0" in line and rows[1]["value"] != 0
    panpriv("report", "out.jsonl")
    assert "cannot be told from zero" in Path("report.html").read_text()
    assert [row["key"] for row in panpriv.rows(**settings, output={"path": "out.jsonl", "min_value": 30})] == ["DE"]


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"where": {"contry": "DE"}}, "statistics.n.where"),
        ({"wher": {"country": "DE"}}, "Did you mean 'where'"),
        ({"fields": {"key": "country"}, "keys": ["DE"], "expected": {"DK": 9, "*": 9}}, "'DK'"),
        ({"fields": {"key": "country"}}, "fields.key and keys go together"),
    ],
)
def test_a_mistake_is_named_before_any_row_is_read(panpriv, own, message):
    Path("in.csv").write_text("user,country\nthis,row,is,bad\n")
    assert message in panpriv.refusal("run", panpriv.write_job(statistics={"n": SHARP | own}))
