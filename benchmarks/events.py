"""Statistics of events beside PipelineDP and DuckDB.

python -m benchmarks.events [FOLDER FOR THE DATA]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pipeline_dp as dp

import panpriv_beam as pp
from benchmarks.laptop import FORMATS, log, ours, peer, timed
from benchmarks.table import HEADER, show
from benchmarks.tables import rmse

MOST, HIGH, ITEMS = 5, 1000, ("count", "sum", "mean", "variance")
JOB = {
    "fields": {"id": "user", "time": "time", "key": "section", "amount": "amount"},
    "derive": {"section": "upper(left(page, 4))"},
    "filter": "country != 'JP'",
    "keys": ["CART", "HOME", "PROD", "SEAR"],
    "keys_per_id": 4,
    "window": {"size": "1d"},
    "statistics": {"it": {"type": "event_summary", "epsilon": 1, "events_per_id": MOST, "bounds": [0, 10]}},
}


def by_pipeline_dp(rows, items):
    accountant = dp.NaiveBudgetAccountant(total_epsilon=1, total_delta=0)
    extractors = dp.DataExtractors(lambda row: row[0], lambda _: 0, lambda row: row[1])
    parameters = dp.AggregateParams(
        metrics=[getattr(dp.Metrics, item.upper()) for item in items],
        max_partitions_contributed=1,
        max_contributions_per_partition=MOST,
        min_value=0,
        max_value=HIGH,
    )
    result = dp.DPEngine(accountant, dp.LocalBackend()).aggregate(rows, parameters, extractors, [0])
    accountant.compute_budgets()
    ((_, found),) = result
    return [getattr(found, item) for item in items]


def accuracy():
    """100,000 IDs with Zipf numbers of events. Both tools aim at the truth with each ID weighed down to 5 events."""
    draw = np.random.default_rng(0)
    users = np.arange(100_000).repeat(np.minimum(draw.zipf(1.8, 100_000), 300))
    values = draw.lognormal(4.5 + (users % 3) / 2, 0.9).round(2)
    weights, clamped = np.minimum(1, MOST / np.bincount(users)[users]), values.clip(0, HIGH)
    mean = np.average(clamped, weights=weights)
    truth = np.array([weights.sum(), weights @ clamped, mean, np.average((clamped - mean) ** 2, weights=weights)])

    def released(**settings):
        sketch = pp.EventSummary(1, MOST, (0, HIGH), **settings).sketch()
        sketch.update(users, values)
        return sketch.release()

    rows = list(zip(users.tolist(), values.tolist(), strict=True))
    for items in (ITEMS, ITEMS[:3]):
        mine = np.array([[each.value for each in released(metrics=items).values()] for _ in range(200)])
        theirs = np.array([by_pipeline_dp(rows, items) for _ in range(20)])
        for at, item in enumerate(items):
            errors = [rmse(each[:, at] - truth[at]) for each in (mine, theirs)]
            print(f"Of {len(items)} items, RMSE of the {item}: {errors[0]:.3g}; PipelineDP's: {errors[1]:.3g}.")
    runs, ranks = [released(quantiles=[0.1, 0.5, 0.95]) for _ in range(30)], (10, 50, 95)
    off = [
        abs(np.average(clamped <= each[f"p{at}"].value, weights=weights) - at / 100) for each in runs for at in ranks
    ]
    print(f"Quantiles are off by at most {max(off):.2%} in rank (target: 1%).")


def speeds(folder):
    print(f"\n{HEADER}")
    for ending, name in FORMATS.items():
        path = log(folder, 10**7, ending)
        commands = ours(folder, path, job=JOB), peer("duckdb_events", path), peer("duckdb_bounded_events", path)
        mine, exact, bounded = timed(*commands, repeats=3)
        found = [json.loads(line)["value"] for line in (folder / "out.jsonl").read_text().splitlines()]
        assert np.allclose(found, json.loads(bounded["said"].splitlines()[-1]), rtol=0.01)
        show(f"{name}, against DuckDB's exact count, sum and mean", mine, exact, 1.5, faster=False)
        show(f"{name}, against the same with each user's events bounded", mine, bounded, None, faster=False)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)
        folder.mkdir(parents=True, exist_ok=True)
        accuracy()
        speeds(folder)


if __name__ == "__main__":
    main()
