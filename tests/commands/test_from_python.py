import datetime as dt
import json
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest

import panpriv_beam as pp
from panpriv_beam.connectors.estimates_file import COLUMNS
from tests.commands.shop_log import EXACT, JOB, LOG, TABLE


@pytest.mark.parametrize("convert", [lambda table: table, pa.Table.to_pandas, pl.from_arrow])
def test_run_gives_the_same_rows_from_a_frame_as_from_a_file(panpriv, log, convert):
    job = JOB | {"state_dir": None, "statistics": EXACT}
    rows = pp.run(job, data=convert(LOG))
    assert rows.column_names == list(COLUMNS) and rows == pp.run(job | {"input": {"path": "in.csv"}})
    assert rows["value"].to_pylist() == [
        each
        for (each,) in duckdb.sql(
            """SELECT count(DISTINCT "user") FROM LOG GROUP BY "at"::DATE ORDER BY "at"::DATE"""
        ).fetchall()
    ]
    assert json.loads(rows.schema.metadata[b"guarantee"])["spent"]["releases"] == 2


WEEKS = pd.DataFrame({"user": np.arange(1400) % 450, "at": pd.date_range("2024-03-04", "2024-03-18", 1401)[:-1]})


def values_and_warnings(job, data=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = pp.run(job, data, **options).to_pylist()
    return [row["value"] for row in rows], [str(each.message) for each in caught if each.category is UserWarning]


def test_a_frame_with_part_of_a_window_is_held_back_until_it_is_whole(panpriv):
    job = JOB | {"window": {"size": "1w"}, "statistics": EXACT}
    values, (said,) = values_and_warnings(job, WEEKS[:100])
    assert values == [] and "does not reach its end" in said
    assert values_and_warnings(job, WEEKS[:700]) == ([450], [])
    assert values_and_warnings(job, WEEKS[700:800], until=dt.date(2024, 3, 18)) == ([450, 100], [])
    values, (said,) = values_and_warnings(job, WEEKS)
    assert values == [450, 100] and "numbers are off: 2024-03-11" in said
    assert values_and_warnings(job, WEEKS, again="2024-03-11") == ([450, 450], [])


@pytest.mark.parametrize("window", [{"size": "1d"}, {"size": "1w"}, {"size": "1w", "every": "1d"}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_random_frames_are_published_as_one_rewritten_file_is(panpriv, window, seed):
    job, draw = JOB | {"window": window, "statistics": EXACT}, np.random.default_rng(seed)
    for _ in range(4):
        frame = WEEKS[draw.choice([0, 0, 250, 700]) : draw.integers(701, 1500)]
        frame.to_parquet("in.parquet")
        of_the_file = values_and_warnings(job | {"input": {"path": "in.parquet"}, "state_dir": "other"})
        assert values_and_warnings(job, frame) == of_the_file


def test_a_column_that_is_there_twice_is_refused_only_if_it_is_used():
    frame, job = pd.DataFrame([[1, 2, 3]], columns=["user", "n", "n"]), {"statistics": EXACT}
    assert pp.run(job | {"fields": {"id": "user"}}, frame)["value"].to_pylist() == [1]
    with pytest.raises(pp.PanprivError, match="Several columns"):
        pp.run(job | {"fields": {"id": "n"}}, frame)


def test_run_takes_mixed_objects_and_warns():
    frame = pd.DataFrame({"user": [1, "1", 2.0, None, pd.NA], "kind": "a", "unused": [object()] * 5})
    assert pp.run({"fields": {"id": "user"}, "statistics": EXACT}, frame)["value"].to_pylist() == [2]
    with pytest.warns(UserWarning, match="matched 0 of 5"):
        pp.run({"fields": {"id": "user"}, "statistics": EXACT, "where": {"kind": "b"}}, frame)


def test_a_notebook_shows_text_as_text():
    statistic = pp.DistinctCount(**TABLE)
    assert "&lt;b&gt;" in pp.plan({"<b>": statistic})._repr_html_()
    assert "± 1.4" in statistic.sketch().release()._repr_html_() and "<li>" in statistic.guarantee._repr_html_()
