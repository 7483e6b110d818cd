"""Against the UCI Online Retail log (Daqing Chen), where a copy lies beside the checkout."""

import datetime as dt
import os
from collections import Counter
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest
from scipy import stats

import panpriv_beam as pp

LOG = Path(os.environ.get("ONLINE_RETAIL_CSV", ""))
pytestmark = pytest.mark.skipif(not LOG.is_file(), reason="Set ONLINE_RETAIL_CSV to a copy of the log.")


@pytest.fixture(scope="module")
def sales():
    return pyarrow.csv.read_csv(
        LOG, convert_options=pyarrow.csv.ConvertOptions(column_types={"StockCode": pa.string()})
    )


def distinct(expected, **settings):
    return {"type": "distinct_count", "epsilon": 1, "expected": expected, **settings}


def customers_by(sales, labels):
    counts = (
        pa.table({"label": labels, "id": sales["CustomerID"]}).group_by("label").aggregate([("id", "count_distinct")])
    )
    return dict(zip(counts["label"].to_pylist(), counts["id_count_distinct"].to_pylist(), strict=True))


def assert_agree(rows, truths):
    """No more intervals miss than chance allows, and none by much."""
    pairs = list(zip(rows, truths, strict=True))
    assert all(abs(row["value"] - truth) < 4 * row["stderr"] for row, truth in pairs)
    assert sum(not row["low"] <= truth <= row["high"] for row, truth in pairs) <= stats.binom.ppf(
        0.999, len(pairs), 0.05
    )


def test_customers_overall(panpriv):
    rows = panpriv.rows(input={"path": str(LOG)}, fields={"id": "CustomerID"}, statistics={"all": distinct(4000)})
    assert_agree(rows, [4372])
    assert "541,909 rows read, 135,080 skipped with no ID" in panpriv.err


def test_customers_and_cropped_quantity_with_returns(panpriv):
    statistics = {
        "net": distinct(4000, deletions=True),
        "sum": {"type": "cropped_sum", "epsilon": 1, "cap": 100, "expected": 4000},
    }
    rows = panpriv.rows(
        input={"path": str(LOG)}, fields={"id": "CustomerID", "amount": "Quantity"}, statistics=statistics
    )
    assert_agree(rows, [4359, 406_372])


def test_customers_per_30_days(panpriv, sales):
    fields = {"id": "CustomerID", "time": "InvoiceDate"}
    rows = panpriv.rows(
        input={"path": str(LOG)}, fields=fields, window={"size": "30d"}, statistics={"n": distinct(1000)}
    )
    exact = customers_by(sales, pc.divide(sales["InvoiceDate"].cast(pa.int64()), 30 * 86_400))
    assert [dt.datetime.fromisoformat(row["window_start"]).timestamp() / 30 / 86_400 for row in rows] == sorted(exact)
    assert_agree(rows, [exact[window] for window in sorted(exact)])


def test_customers_per_country(panpriv, sales):
    exact = customers_by(sales, sales["Country"])
    fields = {"id": "CustomerID", "key": "Country"}
    rows = panpriv.rows(input={"path": str(LOG)}, fields=fields, keys=list(exact), statistics={"n": distinct(4000)})
    assert_agree(rows, exact.values())


def test_customers_shared_by_two_half_years(panpriv, sales):
    early = pc.less(sales["InvoiceDate"], dt.datetime(2011, 6, 1))
    halves = [sales.filter(mask).select(["CustomerID"]).drop_null() for mask in (early, pc.invert(early))]
    for name, half in zip(("a.csv", "b.csv"), halves, strict=True):
        pyarrow.csv.write_csv(half, name)
    statistics = {"shared": {"type": "cropped_dot_product", "epsilon": 4, "cap": 1, "expected": 3000}}
    rows = panpriv.rows("--input", "a.csv", "--input", "b.csv", fields={"id": "CustomerID"}, statistics=statistics)
    assert_agree(rows, [len(set(halves[0][0].to_pylist()) & set(halves[1][0].to_pylist()))])


def test_most_ordered_stock_codes(panpriv, sales):
    exact = {each["values"]: each["counts"] for each in sales["StockCode"].value_counts().to_pylist()}
    statistics = {"orders": {"type": "frequencies", "epsilon": 1, "items": list(exact)}}
    rows = panpriv.rows(input={"path": str(LOG)}, fields={"id": "StockCode"}, statistics=statistics)
    top = sorted(rows, key=lambda row: -row["value"])[:20]
    assert [row["item"] for row in top[:5]] == sorted(exact, key=exact.get, reverse=True)[:5]
    assert_agree(top, [exact[row["item"]] for row in top])
    assert 0.92 < sum(row["low"] <= exact[row["item"]] <= row["high"] for row in rows) / len(rows) < 0.98


def test_small_countries_by_quarter_under_the_seal_alone(panpriv, sales, secret):
    quarter = pc.floor_temporal(sales["InvoiceDate"], unit="quarter").cast(pa.date32()).cast(pa.string())
    exact = customers_by(sales, pc.binary_join_element_wise(sales["Country"], quarter, ""))
    rows = panpriv.rows(
        input={"path": str(LOG)},
        fields={"id": "CustomerID", "key": "Country", "time": "InvoiceDate"},
        keys=pc.unique(sales["Country"]).to_pylist(),
        one_key_per_id=True,
        window={"size": "3mo"},
        secret="${PANPRIV_SECRET}",
        statistics={"n": distinct(4000, pan_private=False)},
    )
    rows = [row for row in rows if row["key"] in ("Germany", "France")]
    assert_agree(rows, [exact[row["key"] + row["window_start"][:10]] for row in rows])
    assert len(rows) == 10 and max(row["stderr"] for row in rows) < 5


def test_one_job_answers_seven_queries(panpriv, sales):
    by_country, dates = customers_by(sales, sales["Country"]), sales["InvoiceDate"]
    months, weeks = (customers_by(sales, pc.floor_temporal(dates, unit=unit)) for unit in ("month", "week"))
    orders = Counter(sales["StockCode"].to_pylist())
    countries = {"fields": {"key": "Country"}, "keys": list(by_country), "one_key_per_id": True}
    statistics = {
        "all": distinct(4000),
        "monthly": distinct(1000, window={"size": "1mo"}),
        "weekly": distinct(300, window={"size": "1w"}),
        "countries": distinct({"United Kingdom": 4000, "*": 100}, **countries),
        "germany": distinct(100, where={"Country": "Germany"}),
        "sum": {"type": "cropped_sum", "epsilon": 1, "cap": 100, "expected": 4000, "fields": {"amount": "Quantity"}},
        "top": {"type": "top_items", "epsilon": 1, "max_length": 12, "fields": {"id": "StockCode"}},
    }
    rows = panpriv.rows(
        input={"path": str(LOG)}, fields={"id": "CustomerID", "time": "InvoiceDate"}, statistics=statistics
    )
    of = {name: [row for row in rows if row["statistic"] == name] for name in statistics}
    assert "541,909 rows read" in panpriv.err
    assert_agree(of["all"] + of["germany"] + of["sum"], [4372, by_country["Germany"], 406_372])
    assert_agree(of["monthly"], [months[start] for start in sorted(months)])
    assert_agree(of["weekly"], [weeks[start] for start in sorted(weeks)])
    assert_agree(of["countries"], by_country.values())
    assert_agree(of["top"][:20], [orders[row["item"]] for row in of["top"][:20]])
    france = next(row for row in of["countries"] if row["key"] == "France")
    small = pp.DistinctCount(epsilon=1, expected=100)
    assert france["stderr"] == pytest.approx(small.stderr(france["value"]), rel=0.02)
    assert small.stderr(by_country["France"]) < 50


def test_top_stock_codes_with_no_list(sales):
    orders, estimates = Counter(sales["StockCode"].to_pylist()), []
    for salt in range(10):
        sketch = pp.TopItems(epsilon=1, max_length=12, salt=salt).sketch()
        sketch.update(sales["StockCode"])
        found = sketch.release()
        assert found.keys() <= orders.keys()
        estimates += [(found[code], count) for code, count in orders.most_common(20) if code in found]
    assert len(estimates) >= 0.95 * 200
    assert sum((each.value - count) ** 2 for each, count in estimates) / len(estimates) < 150**2
    assert sum(each.low <= count <= each.high for each, count in estimates) >= 0.89 * len(estimates)


@pytest.mark.parametrize(("high", "share"), [(499.99, 1e-4), (170_000, 0.1)])
def test_events_agree_with_duckdb(high, share):
    """No customer has 2,000 events in a month. The wider bounds clamp nothing, but leave some noise in a variance."""
    quantiles = [0.10001, 0.50001, 0.95001]  # Between two events, either would be right.
    revenue = {"type": "event_summary", "epsilon": 1e9, "events_per_id": 2000, "bounds": [0, high]}
    revenue |= {"metrics": ["ids", "count", "sum", "mean", "variance"], "quantiles": quantiles}
    job = {
        "input": {"path": str(LOG)},
        "fields": {"id": "CustomerID", "time": "InvoiceDate", "amount": "revenue", "key": "market"},
        "derive": {"revenue": "Quantity * UnitPrice", "market": "if(Country = 'United Kingdom', 'home', 'abroad')"},
        "filter": "revenue > 0 and StockCode not like 'POST%'",
        "keys": ["abroad", "home"],
        "keys_per_id": 2,
        "window": {"size": "1mo"},
        "statistics": {"revenue": revenue},
    }
    query = f"""SELECT count(DISTINCT CustomerID), count(*), sum(revenue), avg(revenue), var_pop(revenue),
        {", ".join(f"quantile_disc(revenue, {each})" for each in quantiles)}
        FROM (SELECT *, least(Quantity * UnitPrice, {high}) AS revenue FROM read_csv(?, types = {{StockCode: text}}))
        WHERE CustomerID IS NOT NULL AND {job["filter"]}
        GROUP BY date_trunc('month', InvoiceDate), {job["derive"]["market"]}
        ORDER BY date_trunc('month', InvoiceDate), {job["derive"]["market"]}"""
    exact = np.array(duckdb.execute(query, [str(LOG)]).fetchall(), float)
    rows = pp.run(job)
    found, stderrs = (rows[name].to_numpy().reshape(exact.shape) for name in ("value", "stderr"))
    assert found[:, :2] == pytest.approx(exact[:, :2], abs=1e-3)
    assert found[:, 2:4] == pytest.approx(exact[:, 2:4], rel=1e-4)
    assert found[:, 4] == pytest.approx(exact[:, 4], rel=share) and (abs(found - exact) < 6 * stderrs)[:, 2:5].all()
    assert found[:, 5:] == pytest.approx(exact[:, 5:])
