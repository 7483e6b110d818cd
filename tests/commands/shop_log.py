"""Two days of a made-up shop."""

import numpy as np
import pyarrow as pa

RANDOM = np.random.default_rng(2)
LOG = pa.table(
    {
        "user": RANDOM.integers(3000, size=20_000),
        "at": np.datetime64("2024-03-04T00:00:00") + RANDOM.integers(2 * 86_400, size=20_000),
        "the page": RANDOM.choice(["home", "=cmd", "cart", "help"], 20_000),
        "cents": RANDOM.integers(-40, 300, 20_000),
    }
)
TABLE = {"epsilon": 1, "pan_private": False}
JOB = {"fields": {"id": "user", "time": "at"}, "window": {"size": "1d"}, "state_dir": "state"}
EXACT = {"users": TABLE | {"type": "distinct_count", "epsilon": 1e6}}
