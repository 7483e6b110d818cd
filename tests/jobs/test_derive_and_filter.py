"""`derive`, `filter` and statistics of events, through the command."""

import json
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
import yaml

import panpriv_beam as pp
from tests.pipelines import collect
from tests.running.nights import guarantee_file

EXACT = {"type": "event_summary", "epsilon": 1e9, "events_per_id": 9}
COUNT = {"fields": {"id": "user"}, "statistics": {"it": EXACT}}
ROWS = [
    {"user": "a", "guest": None, "url": "/shop?x=1", "n": 2, "price": 1.25, "is_bot": False, "day": "2024-03-04"},
    {"user": "a", "guest": None, "url": "/shop", "n": 1, "price": 0.125, "is_bot": False, "day": "2024-03-04"},
    {"user": None, "guest": "g", "url": "/?y", "n": 3, "price": 400.0, "is_bot": False, "day": "2024-03-04"},
    {"user": "b", "guest": None, "url": "/shop", "n": -1, "price": 5.5, "is_bot": False, "day": "2024-03-04"},
    {"user": "bot", "guest": None, "url": "/shop", "n": 1, "price": 9.0, "is_bot": True, "day": "2024-03-04"},
    {"user": "c", "guest": None, "url": "/", "n": None, "price": 9.0, "is_bot": False, "day": "2024-03-04"},
]
JOB = {
    "fields": {"id": "who", "time": "noon"},
    "derive": {
        "who": "coalesce(user, guest)",
        "noon": "day || ' 12:00'",
        "url": "split_part(url, '?', 1)",
        "revenue": "n * price",
        "bought": "revenue > 0",
    },
    "filter": "not is_bot",
    "window": {"size": "1d"},
    "statistics": {
        "views": EXACT | {"fields": {"key": "url"}, "keys": ["/", "/shop"], "metrics": ["ids", "count"]},
        "orders": EXACT | {"fields": {"amount": "revenue"}, "filter": "bought", "bounds": [0, 99.99]},
        "with_bots": EXACT | {"filter": None},
        "buyers": {"type": "distinct_count", "epsilon": 1e6, "pan_private": False, "where": {"bought": True}},
    },
}
EXPECTED = [2, 2, 2, 3, 3, 102.615, 34.205, 6, 2]


def write(ending, rows=ROWS):
    path, table = f"in.{ending}", pa.Table.from_pylist(rows)
    if ending == "jsonl":
        Path(path).write_text(
            "".join(json.dumps({k: v for k, v in row.items() if v is not None}) + "\n" for row in rows)
        )
    elif ending == "avro":
        kinds = {"n": "long", "price": "double", "is_bot": "boolean"}
        fields = [{"name": name, "type": ["null", kinds.get(name, "string")]} for name in rows[0]]
        with open(path, "wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, rows)
    else:
        (pyarrow.csv.write_csv if ending == "csv" else pyarrow.parquet.write_table)(table, path)
    return {"path": path}


def values(rows):
    return pytest.approx([row["value"] for row in rows], abs=1e-3)


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
@pytest.mark.parametrize("ending", ["csv", "jsonl", "parquet", "avro"])
def test_every_format_and_engine_gives_the_same(panpriv, secret, ending, options):
    assert values(panpriv.rows(*options, input=write(ending), secret="${PANPRIV_SECRET}", **JOB)) == EXPECTED
    assert "failed" not in panpriv.err and "filter matched 5 of 6 rows" in panpriv.err


def test_a_table_in_memory_too(recwarn):
    assert values(pp.run(JOB, pa.Table.from_pylist(ROWS)).to_pylist()) == EXPECTED


def test_rows_on_which_it_fails_are_counted_and_stop_nothing(panpriv):
    Path("in.csv").write_text("user,at,n\na,2024-03-04,2\nb,2024-03-04,CANARY\nc,CANARY,1\nd,2024-03-04,0\n")
    derive = {"share": "1 / n", "when": "at::timestamp"}
    job = {"fields": {"id": "user", "time": "when", "amount": "share"}, "derive": derive, "window": {"size": "1d"}}
    assert values(panpriv.rows(**job, statistics={"it": EXACT | {"bounds": [0, 1]}})) == [1, 0.5, 0.5]
    said = " ".join(panpriv.err.split())
    assert "derive.share failed on 2 of 4 rows" in said and "derive.when failed on 1 of 4" in said
    assert "CANARY" not in said + panpriv.out


@pytest.mark.parametrize(("decimal", "total"), [(None, 801.2), (".", 801.2), (",", 2000)])
def test_a_point_that_could_separate_thousands_is_warned_of(panpriv, decimal, total):
    Path("in.csv").write_text("user;price\na;800\nb;1.200\n")
    job = {
        "input": {"path": "in.csv", "decimal": decimal},
        "fields": {"id": "user", "amount": "paid"},
        "derive": {"paid": "price * 1"},
    }
    assert values(panpriv.rows(**job, statistics={"it": EXACT | {"bounds": [0, 2000], "metrics": ["sum"]}})) == [total]
    assert ("input.decimal" in panpriv.err) == (decimal is None)


@pytest.mark.parametrize("near", ["CANARY@corp.com", "CANARY", "/CANARY/a"])
def test_no_hint_for_a_missing_column_comes_from_a_row(panpriv, near):
    Path("in.csv").write_text(f"user,page\n{near},{near}\n")
    said = panpriv.refusal("run", panpriv.write_job(filter=f'user != "{near.lower()}x"', **COUNT))
    assert "CANARY" not in said and "single quotes" in said


def test_a_conversion_rate_is_the_mean_of_a_derived_0_or_1(panpriv):
    job = {"fields": {"id": "user", "amount": "bought"}, "derive": {"bought": "if(n > 0, 1, 0)"}, "input": write("csv")}
    rate = {"type": "summary", "epsilon": 1e9, "bounds": [0, 1], "metrics": ["ids", "mean"]}
    assert values(panpriv.rows(**job, statistics={"rate": rate})) == [4, 0.5] and "Warning" not in panpriv.err
    assert pp.evaluate("job.yaml")["statistics"]["rate"]["clamping"] == 0


def test_a_merge_warns_when_a_days_bound_cuts_the_union(panpriv, secret):
    Path("in.csv").write_text("user,at\na,2024-03-04\na,2024-03-05\n")
    job = {"fields": {"id": "user", "time": "at"}, "window": {"size": "1d"}, "secret": "${PANPRIV_SECRET}"}
    panpriv.rows(
        **job, statistics={"it": EXACT | {"events_per_id": 1}}, output={"path": "out.jsonl", "sketches": "saved"}
    )
    assert json.loads(panpriv("merge", *Path("saved").glob("*.sketch"), "--json"))["estimates"][0]["value"] == 1
    assert "merged windows together" in " ".join(panpriv.err.split())


@pytest.mark.parametrize("ending", ["csv", "jsonl", "parquet"])
def test_a_misspelt_column_is_named_with_its_expression(panpriv, ending):
    said = panpriv.refusal("run", panpriv.write_job(input=write(ending), filter="not is_bto", **COUNT))
    assert "is_bto" in said and "filter" in said


@pytest.mark.parametrize(
    ("change", "is_refused"),
    [
        ({"filter": "is_bot"}, True),
        ({"filter": "NOT  (is_bot)"}, False),
        ({"derive": JOB["derive"] | {"revenue": "n * price * 100"}}, True),
        ({"derive": JOB["derive"] | {"unused": "1"}}, False),
    ],
)
def test_expressions_are_part_of_what_a_name_counts(panpriv, change, is_refused):
    job = JOB | {"input": write("csv"), "state_dir": "state"}
    assert values(panpriv.rows("--until", "2024-03-05", **job)) == EXPECTED
    panpriv("run", panpriv.write_job(**job | change), "--until", "2024-03-05", status=2 * is_refused)
    definition = guarantee_file()["statistics"]["orders"]["definition"]
    assert definition["derive"]["revenue"] == "n * price" and definition["filter"][0] == "bought"


def test_the_guarantee_holds_no_id_that_an_expression_lists(panpriv):
    panpriv.rows(
        input=write("csv"), derive={"staff": "user = 'CANARY'"}, filter="not staff and user != '12345'", **COUNT
    )
    stated = json.dumps(guarantee_file())
    assert "CANARY" not in stated and "'12345'" not in stated and "not staff" in stated


def test_a_statistics_own_where_that_drops_the_jobs_is_warned_of(panpriv):
    statistics = {
        "it": EXACT | {"where": {"url": "/shop"}},
        "both": EXACT | {"where": {"url": "/shop", "is_bot": False}},
    }
    assert values(panpriv.rows(input=write("csv"), where={"is_bot": False}, statistics=statistics)) == [3, 2]
    assert panpriv.err.count("replaces the job's where") == 1 and "use filter" in " ".join(panpriv.err.split())


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
@pytest.mark.parametrize("value", [">=400", "/shop*", "%shop", "!= 5", "<5"])
def test_a_where_like_a_pattern_is_refused_unless_some_row_has_that_text(panpriv, secret, value, options):
    job = COUNT | {"where": {"url": ["/", value]}, "state_dir": "state", "secret": "${PANPRIV_SECRET}"}
    assert "use filter" in panpriv.refusal("run", panpriv.write_job(input=write("csv"), **job), *options)
    assert not Path("state/published").exists()
    assert values(panpriv.rows(*options, input=write("csv", [*ROWS, ROWS[0] | {"url": value}]), **job)) == [2]


def test_output_says_what_a_summary_is_of_and_when_a_mean_is_unknown(panpriv):
    Path("in.csv").write_text("user,ms\n" + "a,100\n" * 5)
    of_ms = {"epsilon": 1, "bounds": [0, 3000], "metrics": ["mean", "variance"], "fields": {"amount": "ms"}}
    panpriv.rows(statistics={"totals": of_ms | {"type": "summary"}, "events": EXACT | of_ms})
    shown = panpriv.out
    panpriv("report", "out.jsonl")
    panpriv("report", "out.jsonl", "-o", "report.png")
    for text in (shown, Path("report.html").read_text().replace("&#39;", "'")):
        assert "of each ID's total" in text and "of single events" in text
        assert text.count("unknown") >= 4 and "1,500" not in text


def test_evaluate_tells_weighing_and_clamping_from_noise():
    data = pa.table({"user": [1] * 10 + [2], "ms": [1.5] * 10 + [50.0]})
    job = {
        "fields": {"id": "user", "amount": "ms"},
        "statistics": {"it": EXACT | {"events_per_id": 4, "bounds": [0, 9]}},
    }
    found = pp.evaluate(job, data)["statistics"]["it"]
    count, total, _ = found["rows"]
    assert [count["exact"], count["clamping"], total["exact"], total["clamping"]] == pytest.approx([11, -6, 65, -50])
    assert found["cause"] == "clamping" and found["noise"] < 1e-3 and "events_per_id" in found["advice"]


def test_the_audit_passes_and_finds_an_id_that_is_not_weighed_down(secret, monkeypatch):
    job = COUNT | {"secret": "${PANPRIV_SECRET}", "statistics": {"it": EXACT | {"epsilon": 1, "events_per_id": 3}}}
    assert pp.audit(job)["passed"]
    monkeypatch.setattr("panpriv_beam.tables.event_summary.OfEvents._terms_of", lambda _, block, totals: [totals[0]])
    assert not pp.audit(job)["passed"]


def test_init_chooses_for_events_or_for_totals(panpriv):
    draw = np.random.default_rng(0)
    users = np.arange(3000).repeat(4)
    pyarrow.csv.write_csv(pa.table({"user": users, "ms": draw.uniform(60, 99, users.size).round(1)}), "in.csv")
    panpriv("init", "in.csv", "--id", "user", "--amount", "ms", "--of", "events")
    amounts = yaml.safe_load(Path("job.yaml").read_text())["statistics"]["amounts"]
    assert (amounts["type"], amounts["bounds"]) == ("event_summary", [0, 100]) and amounts["events_per_id"] in (5, 10)
    panpriv("run", "job.yaml")
    rows = {row["item"]: row for row in pyarrow.csv.read_csv("estimates.csv").to_pylist()}
    assert rows["mean"]["value"] == pytest.approx(79.5, abs=1)
    assert (
        json.loads(Path("estimates.csv.guarantee.json").read_text())["spent"]["statistics"]["(panpriv init)"]["epsilon"]
        == 0.2
    )


def test_as_a_combine_fn_and_in_aggregate(secret):
    statistic = pp.EventSummary(1e9, 2, (0, 9.5), quantiles=[0.9])
    events = [("ann", 70), *[("bo", 1.25)] * 3]
    expected = {"count": 3, "sum": 12, "mean": 4, "p90": 9.5}
    fn = pp.SketchFn(statistic, secret=secret, noise="once")
    (found,), _ = collect(lambda pipeline: pipeline | beam.Create(events) | beam.CombineGlobally(fn).with_fanout(3))
    assert {name: each.value for name, each in found.items()} == pytest.approx(expected, abs=1e-3)
    both = {"events": statistic, "users": pp.EventSummary(1e9, 9)}
    aggregate = pp.Aggregate(both, lambda event: event[0], amount=lambda event: event[1], secret=secret)
    rows, _ = collect(lambda pipeline: pipeline | beam.Create(events) | aggregate)
    assert {row.item: row.value for row in rows if row.statistic == "events"} == pytest.approx(expected, abs=1e-3)
    assert [row.value for row in rows if row.statistic == "users"] == [4]


def test_a_job_with_no_expression_does_not_load_the_parser(panpriv):
    job = panpriv.write_job(input=write("csv"))
    program = (
        f"import sys; from panpriv_beam.cli import main; main(['run', {job!r}]); sys.exit('sqlglot' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    assert Path("out.jsonl").exists()
