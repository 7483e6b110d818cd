"""pandas and Polars, neither of which the package needs."""

import apache_beam as beam
import pandas as pd
import polars as pl
import pytest

import panpriv_beam as pp
from tests.pipelines import collect

SHARP = pp.DistinctCount(epsilon=60, expected=100_000, pan_private=False, deletions=True)
IDS = [2**62, 2**62 + 1, 7]  # As floats, the first two would be one.
SERIES = [
    pd.Series(IDS, dtype="Int64"),
    pd.Series(map(str, IDS), dtype="category"),
    pl.Series(IDS),
    pl.Series(IDS).cast(str),
]


@pytest.mark.parametrize("series", SERIES, ids=range(len(SERIES)))
def test_a_series_holds_the_same_ids_as_a_list(series):
    sketch = SHARP.sketch()
    sketch.update(series, pl.Series([1, 1, 1]))
    sketch.update(IDS[1:], pd.Series([-1, -1], dtype="Int8"))
    assert round(sketch.release().value) == 1


@pytest.mark.parametrize(
    "elements",
    [
        [pd.DataFrame({"user": pd.array([*IDS, pd.NA], dtype="Int64"), "shop": "a"})],
        [pl.DataFrame({"user": [*IDS, None], "shop": "a"})],
        [{"user": user, "shop": "a"} for user in [*IDS, pd.NA]],
    ],
    ids=["pandas", "Polars", "rows"],
)
def test_frames_are_elements_and_a_missing_id_is_skipped(elements):
    counted = pp.Aggregate(SHARP, id="user", key="shop", keys=["a"])
    (row,), _ = collect(lambda pipeline: pipeline | beam.Impulse() | beam.FlatMap(lambda _: elements) | counted)
    assert round(row.value) == 3
