"""Writes a synthetic log to demo/, and counts its users and events: in a Beam pipeline, and then with the command."""

import json
import logging
import os
import secrets
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import panpriv_beam as pp
from panpriv_beam.cli import main as panpriv

JOB = Path(__file__).parents[1] / "configs" / "several_questions.yaml"
COUNTRIES = np.array(["DE", "FR", "NO"])
PAGES = np.array(["home", "search", "product", "cart"])


def synthetic_log(days: int = 7, users: int = 60_000) -> pa.Table:
    """Visits by made-up users, each of one country. Weekends are quieter, and some users visit far more than others."""
    random = np.random.default_rng(1)
    day = np.repeat(np.arange(days), [int(users * (0.55 if day % 7 > 4 else 1.0)) for day in range(days)])
    keenness = random.gamma(1.5, size=users)
    user = random.choice(users, day.size, p=keenness / keenness.sum())
    seconds = day * 86_400 + random.integers(86_400, size=day.size)
    return pa.table(
        {
            "time": np.datetime64("2024-03-04T00:00:00") + seconds,
            "user": user,
            "country": COUNTRIES[np.searchsorted([5, 8], user % 10, side="right")],
            "page": random.choice(PAGES, day.size, p=[0.45, 0.25, 0.2, 0.1]),
            "items": random.geometric(0.6, day.size),
        }
    )


def count_in_a_pipeline() -> list[dict]:
    import apache_beam as beam

    visits = pp.EventSummary(epsilon=1.0, events_per_id=12, metrics=["ids", "count"])
    with beam.Pipeline("FnApiRunner") as pipeline:
        _ = (
            pipeline
            | beam.io.ReadFromParquetBatched("demo/events.parquet")
            | pp.Aggregate({"visits": visits}, id="user", time="time", window={"size": "1d"}, times="text")
            | beam.Map(lambda row: json.dumps(row._asdict()))
            | beam.io.WriteToText("demo/pipeline.jsonl", shard_name_template="")
        )
    return list(map(json.loads, Path("demo/pipeline.jsonl").read_text().splitlines()))


def show_beside_the_truth(rows: list[dict], log: pa.Table) -> None:
    by_day = log.append_column("day", log["time"].cast(pa.date32())).group_by("day")
    truths = by_day.aggregate([("user", "count_distinct"), ("user", "count")]).sort_by("day")
    shown = {(row["window_start"][:10], row["item"]): f"{row['value']:,.0f} ± {row['stderr']:.1f}" for row in rows}
    print(f"{'day':10}{'users':>16}{'true':>9}{'events':>18}{'true':>9}")
    for truth in truths.to_pylist():
        day, users, events = str(truth["day"]), truth["user_count_distinct"], truth["user_count"]
        print(f"{day}{shown[day, 'ids']:>16}{users:9,}{shown[day, 'count']:>18}{events:9,}")


def command(*arguments: str) -> None:
    print("\n$ panpriv", *arguments, flush=True)
    if status := panpriv(list(arguments)):
        raise SystemExit(status)


def main() -> None:
    os.environ["PANPRIV_SECRET"] = secrets.token_hex(32)  # A real job keeps its secret; `panpriv secret` makes one.
    log = synthetic_log()
    Path("demo").mkdir(exist_ok=True)
    pyarrow.csv.write_csv(log, "demo/events.csv")
    pyarrow.parquet.write_table(log, "demo/events.parquet")

    print(f"A Beam pipeline counts {log.num_rows:,} synthetic visits with pp.Aggregate, at epsilon 1 a day:\n")
    logging.disable(logging.WARNING)  # Beam warns of cloud clients that the demo does not need.
    show_beside_the_truth(count_in_a_pipeline(), log)
    logging.disable(logging.NOTSET)

    print("\nThe command, on one budget for a year. The item `ids` counts users, and `count` their events.", end="")
    command("run", os.path.relpath(JOB))
    command("report", "demo/estimates.jsonl", "-o", "demo/report.html")


if __name__ == "__main__":
    main()
