import json
from pathlib import Path

import duckdb

from tests.commands.shop_log import JOB, LOG, TABLE


def test_evaluate_agrees_with_duckdb_and_names_each_cause(panpriv, log):
    by_page = TABLE | {"type": "distinct_count", "delta": 1e-6, "fields": {"key": "the page"}}
    statistics = {
        "few_keys": by_page,
        "enough": by_page | {"keys_per_id": 4},
        "tight": TABLE | {"type": "summary", "bounds": [0, 100], "fields": {"amount": "cents"}},
        "noisy": {"type": "distinct_count", "epsilon": 1, "expected": 3000},
    }
    found = json.loads(panpriv("evaluate", panpriv.write_job(**JOB, statistics=statistics), "--json"))
    assert "NOT PRIVATE" in found["notice"] and sorted(path.name for path in Path().iterdir()) == ["in.csv", "job.yaml"]
    causes = {name: (each["cause"], each["advice"].split()[:2]) for name, each in found["statistics"].items()}
    assert causes == {
        "few_keys": ("keys_left_out", ["Raise", "keys_per_id"]),
        "enough": ("noise", ["Raise", "epsilon,"]),
        "tight": ("clamping", ["Widen", "bounds:"]),
        "noisy": ("noise", ["Keep", "a"]),
    }
    database = duckdb.connect().register("log", LOG)
    users = database.sql(
        '''SELECT count(DISTINCT "user") FROM log GROUP BY "at"::DATE, "the page" ORDER BY "at"::DATE, "the page"'''
    )
    sums = database.sql("""SELECT sum(cents) FROM log GROUP BY "at"::DATE ORDER BY "at"::DATE""")
    assert [(row["exact"],) for row in found["statistics"]["few_keys"]["rows"]] == users.fetchall()
    assert [(row["exact"],) for row in found["statistics"]["tight"]["rows"] if row["item"] == "sum"] == sums.fetchall()
    assert found["statistics"]["enough"]["keys_found"] == 1 and found["statistics"]["enough"]["error"] < 15


def test_a_statistic_with_no_rows_has_no_error_to_show(panpriv, log):
    unique = TABLE | {"type": "distinct_count", "delta": 1e-9, "fields": {"key": "user"}}
    job = panpriv.write_job(**JOB, statistics={"unique": unique})
    found = json.loads(panpriv("evaluate", job, "--json"))["statistics"]["unique"]
    assert (found["error"], found["cause"], found["keys_found"]) == (None, None, 0)
    assert "unique: No key has enough IDs" in panpriv("evaluate", job)


def test_evaluate_never_advises_bounds_that_a_job_would_refuse(panpriv):
    Path("in.csv").write_text("user,micros\n" + "".join(f"{user},{10**12}\n" for user in range(1000)))
    spent = TABLE | {"type": "summary", "bounds": [0, 5 * 10**9]}
    job = panpriv.write_job(fields={"id": "user", "amount": "micros"}, statistics={"spent": spent})
    assert "clamping. Give the amounts in a larger unit" in panpriv("evaluate", job)
