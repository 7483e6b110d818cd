"""Jobs of other shapes than a count by day: sliding windows, many keys, quantiles and small files, each at two sizes.

python -m benchmarks.shapes [FOLDER FOR THE DATA, about 3 GB] [SHAPE ...]
"""

import json
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.laptop import BY_DAY_AND_COUNTRY, FORMATS, log, ours, peer, timed
from benchmarks.table import HEADER, show

TABLE = {"type": "distinct_count", "epsilon": 1, "pan_private": False}
BY_DAY = {"fields": {"id": "user", "time": "time"}, "window": {"size": "1d"}, "statistics": {"users": TABLE}}
LAST_28_DAYS = BY_DAY | {"window": {"size": "28d", "period": "1d"}}
BY_DAY_AND_KEY = BY_DAY | {"fields": {"id": "user", "time": "time", "key": "country"}}


def write_json_lines(table, path):
    path.write_text("".join(json.dumps(row, default=str) + "\n" for row in table.to_pylist()))


WRITERS = {"csv": pyarrow.csv.write_csv, "jsonl": write_json_lines}


def visits(folder, rows, users, days, keys=1):
    """A Parquet file in the order of time. Text IDs, keys and amounts are drawn evenly."""
    path = folder / f"visits-{rows}-{users}-{days}-{keys}.parquet"
    if not path.exists():
        query = f"""SELECT 'user-' || hash(range) % {users} AS user, 'key-' || hash(range, 1) % {keys} AS country,
            TIMESTAMP '2024-01-01' + to_seconds(range * {days * 86_400} // {rows}) AS time,
            CAST(hash(range, 2) % 1000 AS INT) AS amount FROM range({rows})"""
        duckdb.execute("SET enable_progress_bar = false")
        duckdb.execute(f"COPY ({query}) TO ?", [str(draft := folder / "draft.parquet")])
        draft.rename(path)
    return path


def rows_out(folder):
    return [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]


def nightly(folder, scale):
    """Each run has a new state_dir, and so releases the one window that the input covers."""
    users = 450_000 * scale
    path, rounds = visits(folder, 3 * users, users * 20 // 19, 28), []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as state:
            sliding = ours(folder, path, "--until", "2024-01-29", job=LAST_28_DAYS | {"state_dir": state})
            plain = ours(folder, path, job={"fields": {"id": "user"}, "statistics": BY_DAY["statistics"]})
            rounds.append(timed(plain, sliding, repeats=1, watches_memory=True))
        (row,) = rows_out(folder)
        assert abs(row["value"] / users - 1) < 0.01
    plain, sliding = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True))
    return f"the last 28 days, nightly, {users:,} users, against a plain count", sliding, plain, 2, 2


def history(folder, scale):
    rows = 10**7 * scale
    path = visits(folder, rows, rows // 10, 120)
    commands = ours(folder, path, job=BY_DAY), ours(folder, path, job=LAST_28_DAYS)
    days, sliding = timed(*commands, repeats=3 if scale == 1 else 1, watches_memory=True)
    assert len(rows_out(folder)) == 120 + 27
    return f"the last 28 days, over 120 days of {rows:,} rows, against single days", sliding, days, 3, 2


def found_keys(folder, scale):
    """At this epsilon all but the smallest keys are found, so the output is as long as DuckDB's."""
    keys = 1000 * scale
    path = visits(folder, 1000 * keys, 1000 * keys, 120, keys)
    job = BY_DAY_AND_KEY | {"statistics": {"users": TABLE | {"epsilon": 30, "delta": 1e-6}}}
    mine, exact = timed(ours(folder, path, job=job), peer("duckdb_exact", path), repeats=3 if scale == 1 else 1)
    assert len(rows_out(folder)) > 0.95 * 120 * keys
    return f"{keys:,} found keys for 120 days, {1000 * keys:,} rows, against DuckDB", mine, exact, 4, None


def quantiles(folder, scale):
    keys = 100 * scale
    path = visits(folder, 10**6 * scale, 10**6 * scale, 30, keys)
    job = BY_DAY_AND_KEY | {"keys": [f"key-{at}" for at in range(keys)]}
    job["fields"] = job["fields"] | {"amount": "amount"}
    summary = {"type": "summary", "epsilon": 1, "bounds": [0, 10_000]}
    jobs = [job | {"statistics": {"it": summary | more}} for more in ({}, {"quantiles": [0.1, 0.5, 0.9]})]
    without, with_them = timed(*(ours(folder, path, job=each) for each in jobs), repeats=3)
    return f"three quantiles for each of {30 * keys:,} keys and days, against none", with_them, without, 3, None


def small_files(folder, scale, ending):
    count = 5000 * scale
    files = folder / f"small-{count}-{ending}"
    if not files.exists():
        files.mkdir()
        for at in range(count):
            chance = np.random.default_rng(at)
            times = np.datetime64("2024-03-04", "s") + at * 7 * 86_400 // count + np.zeros(100, int)
            users = [f"user-{user}" for user in chance.integers(10**5, size=100)]
            table = {"user": users, "time": times, "country": chance.choice(BY_DAY_AND_COUNTRY["keys"], 100)}
            WRITERS[ending](pa.table(table), files / f"{at}.{ending}")
    job = BY_DAY_AND_KEY | {"keys": BY_DAY_AND_COUNTRY["keys"]}
    mine, exact = timed(
        ours(folder, files, job=job), peer("duckdb_exact", files / f"*.{ending}"), repeats=2 if scale == 1 else 1
    )
    return f"{count:,} {FORMATS[ending]} files of 100 rows, against DuckDB", mine, exact, 4, None


def small_csv_files(folder, scale):
    return small_files(folder, scale, "csv")


def small_json_files(folder, scale):
    return small_files(folder, scale, "jsonl")


def table_on_parquet(folder, scale):
    path, job = log(folder, 10**6 * scale, "parquet"), BY_DAY_AND_KEY | {"keys": BY_DAY_AND_COUNTRY["keys"]}
    mine, exact = timed(ours(folder, path, job=job), peer("duckdb_exact", path), repeats=5)
    return f"a table on {10**6 * scale:,} rows of Parquet, against DuckDB", mine, exact, 1, None


def sketch_on_json_lines(folder, scale):
    path = log(folder, 10**6 * scale, "jsonl")
    mine, exact = timed(ours(folder, path), peer("duckdb_exact", path), repeats=3)
    return f"a sketch on {10**6 * scale:,} JSON Lines, against DuckDB", mine, exact, 1, None


SHAPES = {nightly: 10, history: 1, found_keys: 1, quantiles: 1, small_csv_files: 1, small_json_files: 1}
SHAPES |= {table_on_parquet: 10, sketch_on_json_lines: 10}
"""Each with the scale at which its targets hold."""


def measure(shape, folder):
    seconds = {}
    for scale in (1, 10):
        work, mine, other, time_target, memory_target = shape(folder, scale)
        has_targets, seconds[scale] = scale == SHAPES[shape], mine
        show(work, mine, other, time_target if has_targets else None, faster=False)
        if memory_target:
            show("the same: peak memory", mine, other, memory_target if has_targets else None, False, "peak")
    show("the same, against a tenth of its size", seconds[10], seconds[1], None, faster=False)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder, names = Path(sys.argv[1] if len(sys.argv) > 1 else scratch), sys.argv[2:]
        folder.mkdir(parents=True, exist_ok=True)
        print(HEADER)
        for shape in SHAPES:
            if shape.__name__ in names or not names:
                measure(shape, folder)


if __name__ == "__main__":
    main()
