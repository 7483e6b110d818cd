"""Times the whole command, start-up included, beside DuckDB and OpenDP and beside itself on fewer cores.

python -m benchmarks.laptop [FOLDER FOR THE DATA, about 6 GB]
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import duckdb
import numpy as np
import psutil

from benchmarks.laptop_peers import COUNTRIES
from benchmarks.table import HEADER, show

FORMATS = {"jsonl": "JSON Lines", "csv": "CSV", "parquet": "Parquet"}
USERS = {"type": "distinct_count", "epsilon": 1, "expected": 150_000}
BY_DAY_AND_COUNTRY = {
    "fields": {"id": "user", "time": "time", "key": "country"},
    "keys": COUNTRIES,
    "one_key_per_id": True,
    "window": {"size": "1d"},
    "statistics": {"users": USERS},
}
RETAIL = os.environ.get("ONLINE_RETAIL_CSV")


def log(folder, rows, ending):
    """Five columns: text IDs drawn from a million, times over 7 days, 5 countries, a page and an amount."""
    path = folder / f"{rows}.{ending}"
    if not path.exists():
        moment = "TIMESTAMP '2024-03-04' + to_seconds(hash(i, 1) % 604800)"
        moment = moment if ending == "parquet" else f"strftime({moment}, '%Y-%m-%dT%H:%M:%SZ')"
        query = f"""SELECT 'user-' || id AS user, {moment} AS time, {COUNTRIES}[1 + id % 5] AS country,
            ['home', 'search', 'product', 'cart'][1 + CAST(hash(i, 2) % 4 AS INT)] AS page, 1 + hash(i, 3) % 9 AS amount
            FROM (SELECT range AS i, CAST(hash(range) % 1000000 AS INT) AS id FROM range({rows}))"""
        duckdb.execute("SET enable_progress_bar = false")
        duckdb.execute(f"COPY ({query}) TO ?", [str(draft := folder / f"draft.{ending}")])
        draft.rename(path)
    return path


def once(command, watches_memory):
    """Peak memory is that of all its processes together, with shared pages counted once."""
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
        while watches_memory and process.poll() is None:
            with contextlib.suppress(psutil.Error):
                parent = psutil.Process(process.pid)
                peak = max(peak, sum(each.memory_full_info().pss for each in [parent, *parent.children()]))
            time.sleep(0.05)
        status = process.wait()
        seconds = time.perf_counter() - start
        output.seek(0)
        said = output.read().decode()
    assert status == 0, said
    return {"seconds": seconds, "peak": peak, "said": said}


def timed(*commands, repeats, watches_memory=False):
    """The best run of each. They take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [[once(list(map(str, each)), watches_memory) for each in commands] for _ in range(repeats)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]


def ours(folder, path, *options, job=BY_DAY_AND_COUNTRY):
    text = json.dumps(job)
    job_file = folder / f"job-{zlib.crc32(text.encode())}.yaml"
    job_file.write_text(text)
    return [
        sys.executable,
        "-m",
        "panpriv_beam",
        "run",
        job_file,
        "--input",
        path,
        "--output",
        folder / "out.jsonl",
        *options,
    ]


def peer(name, path):
    return [sys.executable, "-m", "benchmarks.laptop_peers", name, path]


def beside_peers(folder):
    errors = {}
    for ending, name in FORMATS.items():
        path = log(folder, 10**7, ending)
        mine, exact = timed(ours(folder, path), peer("duckdb_exact", path), repeats=5)
        (approximate,) = timed(peer("duckdb_approximate", path), repeats=2)
        (central,) = timed(peer("opendp_polars", path), repeats=1)
        show(f"{name}, against DuckDB's exact count", mine, exact, 1.5 if ending == "jsonl" else 1, faster=False)
        show(f"{name}, against DuckDB's `approx_count_distinct`", mine, approximate, None, faster=False)
        show(f"{name}, against OpenDP on Polars", mine, central, None, faster=False)
        truth, *others = (np.array(json.loads(each["said"].splitlines()[-1])) for each in (exact, approximate, central))
        estimates = [json.loads(line)["value"] for line in (folder / "out.jsonl").read_text().splitlines()]
        for tool, counts in zip(("ours", "approx_count_distinct", "OpenDP"), [estimates, *others], strict=True):
            errors.setdefault(tool, []).extend(counts / truth - 1)
    return {tool: np.sqrt(np.mean(np.square(each))) for tool, each in errors.items()}


def on_more_cores(folder):
    for ending in ("csv", "jsonl"):
        large, small = (log(folder, rows, ending) for rows in (3 * 10**7, 3 * 10**6))
        two, one = timed(*(ours(folder, large, f"--direct_num_workers={count}") for count in (2, 1)), repeats=2)
        show(f"3·10^7 rows in one {FORMATS[ending]} file, 2 processes against 1", two, one, 1.6)
        more, fewer = timed(ours(folder, large), ours(folder, small), repeats=1, watches_memory=True)
        show("the same: peak memory, against a tenth of the rows", more, fewer, 1.3, faster=False, measure="peak")


def several_questions(folder):
    """On the UCI Online Retail log (Daqing Chen)."""
    countries = [row[0] for row in duckdb.execute("SELECT DISTINCT Country FROM read_csv(?)", [RETAIL]).fetchall()]
    customers, fields = USERS | {"expected": 4000}, {"id": "CustomerID", "time": "InvoiceDate"}
    by_country = {"fields": {"key": "Country"}, "keys": countries, "one_key_per_id": True}
    seven = {
        "all": customers,
        "monthly": customers | {"expected": 1000, "window": {"size": "1mo"}},
        "weekly": customers | {"expected": 300, "window": {"size": "1w"}},
        "countries": customers | by_country | {"expected": {"United Kingdom": 4000, "*": 100}},
        "germany": customers | {"expected": 100, "where": {"Country": "Germany"}},
        "sum": customers | {"type": "cropped_sum", "cap": 100, "fields": {"amount": "Quantity"}},
        "top": {"type": "top_items", "epsilon": 1, "max_length": 12, "fields": {"id": "StockCode"}},
    }
    jobs = [{"fields": fields, "statistics": statistics} for statistics in (seven, {"all": customers})]
    times = timed(*(ours(folder, RETAIL, job=job) for job in jobs), repeats=5)
    show("seven questions of the Online Retail log, against one", *times, 2, faster=False)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)
        folder.mkdir(parents=True, exist_ok=True)
        print(f"{os.cpu_count()} cores\n\n{HEADER}")
        errors = beside_peers(folder)
        on_more_cores(folder)
        if RETAIL:
            several_questions(folder)
        print("\nRelative RMSE:", ", ".join(f"{tool} {error:.4%}" for tool, error in errors.items()))


if __name__ == "__main__":
    main()
