"""Distinct users by day and country, by the tools that someone with a log on a laptop would use. `laptop` runs these.

    python -m benchmarks.laptop_peers NAME FILE

It prints the counts as JSON, in the order of day and country. Each tool's imports are its own.
"""

import datetime as dt
import itertools
import json
import sys

COUNTRIES = ["DE", "FR", "JP", "NO", "US"]
DAYS = [dt.date(2024, 3, day) for day in range(4, 11)]
READERS = {"csv": "read_csv", "jsonl": "read_json", "parquet": "read_parquet"}


def connected():
    import duckdb

    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    return connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")


def duckdb_exact(path, count='count(DISTINCT "user")'):
    reader = READERS[path.rpartition(".")[2]]
    day = "CAST(CAST(time AS TIMESTAMP) AS DATE)"
    query = f"SELECT {day} AS day, country, {count} FROM {reader}(?) GROUP BY ALL ORDER BY day, country"
    return [row[2] for row in connected().execute(query, [path]).fetchall()]


def duckdb_events(path):
    reader = READERS[path.rpartition(".")[2]]
    query = f"""SELECT CAST(CAST(time AS TIMESTAMP) AS DATE) AS day, upper(left(page, 4)) AS section,
        count(*), sum(amount), avg(amount) FROM {reader}(?) WHERE country != 'JP' GROUP BY ALL ORDER BY day, section"""
    return [float(each) for row in connected().execute(query, [path]).fetchall() for each in row[2:]]


def duckdb_bounded_events(path):
    """The same, with each user weighed down to 5 events a day and section, which a private count needs."""
    reader = READERS[path.rpartition(".")[2]]
    query = f"""SELECT day, section, sum(least(n, 5)) AS count, sum(total * least(n, 5) / n) AS sum, sum / count FROM (
        SELECT CAST(CAST(time AS TIMESTAMP) AS DATE) AS day, upper(left(page, 4)) AS section, "user",
        count(*) AS n, sum(amount) AS total FROM {reader}(?) WHERE country != 'JP' GROUP BY ALL
        ) GROUP BY day, section ORDER BY day, section"""
    return [float(each) for row in connected().execute(query, [path]).fetchall() for each in row[2:]]


def duckdb_access_log(path):
    moment = "strptime(column3 || column4, '[%d/%b/%Y:%H:%M:%S%z]')"
    table = "read_csv(?, delim = ' ', quote = '\"', header = false, all_varchar = true)"
    query = (
        f"SELECT CAST(CAST({moment} AS TIMESTAMP) AS DATE) AS day, count(DISTINCT column0) FROM {table} GROUP BY day"
    )
    return [count for _, count in sorted(connected().execute(query, [path]).fetchall())]


def duckdb_approximate(path):
    return duckdb_exact(path, 'approx_count_distinct("user")')


def opendp_polars(path):
    """It protects what we do: one user in one day, at epsilon 1."""
    import opendp.prelude as dp
    import polars as pl

    dp.enable_features("contrib")
    scan = {"csv": pl.scan_csv, "jsonl": pl.scan_ndjson, "parquet": pl.scan_parquet}[path.rpartition(".")[2]]
    day = pl.col("time").dt.date().cast(pl.String) if path.endswith("parquet") else pl.col("time").str.slice(0, 10)
    context = dp.Context.compositor(
        data=scan(path).select(visitor=pl.col("user") + day, group=day + pl.col("country")),
        privacy_unit=dp.unit_of(contributions=1, identifier=pl.col("visitor")),
        privacy_loss=dp.loss_of(epsilon=1.0),
        split_evenly_over=1,
    )
    keys = pl.LazyFrame({"group": [f"{day}{country}" for day, country in itertools.product(DAYS, COUNTRIES)]})
    counts = context.query().truncate_per_group(1).group_by("group").agg(dp.len(signed=True)).with_keys(keys)
    return counts.release().collect().sort("group")["len"].to_list()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
