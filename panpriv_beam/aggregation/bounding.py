"""The operator's counts of what a table's bounds drop. They are exact, so they are not private."""

import math
from collections import Counter
from collections.abc import Mapping

IDS, WITH_MORE_KEYS, ROWS, CLAMPED = "table_ids|", "ids_with_more_keys|", "table_rows|", "totals_clamped|"
"""Each stands before a statistic's name."""
_HEAVY_SHARDS, _PERCENT_OF_STDERR = "heavy_shards|", "percent_of_stderr|"
_LARGEST = 10**6


def count_losses(counts: Counter[str], name: str, most_lost: Mapping[str, float], stderr: float, shards: int) -> None:
    """`most_lost` has, for each cause, the most that one shard's dropped rows would add to one published number."""
    for cause, lost in most_lost.items():
        if lost:
            in_stderrs = lost / max(stderr, lost / _LARGEST)
            counts[_PERCENT_OF_STDERR + cause + name] += math.ceil(100 * in_stderrs)
            counts[_HEAVY_SHARDS + cause + name] += in_stderrs * shards > 1


def may_exceed_stderr(counts: Mapping[str, int], name: str, cause: str) -> bool:
    """Counts add up over windows. If one window lost that much, so did all, and some shard lost its part of it."""
    return counts.get(_HEAVY_SHARDS + cause + name, 0) > 0 and counts[_PERCENT_OF_STDERR + cause + name] > 100
