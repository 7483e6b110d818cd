import json

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest

import panpriv_beam as pp
from panpriv_beam.sinks.estimates_file import COLUMNS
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


def test_run_takes_mixed_objects_and_warns():
    frame = pd.DataFrame({"user": [1, "1", 2.0, None, pd.NA], "kind": "a", "unused": [object()] * 5})
    assert pp.run({"fields": {"id": "user"}, "statistics": EXACT}, frame)["value"].to_pylist() == [2]
    with pytest.warns(UserWarning, match="matched 0 of 5"):
        pp.run({"fields": {"id": "user"}, "statistics": EXACT, "where": {"kind": "b"}}, frame)


def test_a_notebook_shows_text_as_text():
    statistic = pp.DistinctCount(**TABLE)
    assert "&lt;b&gt;" in pp.plan({"<b>": statistic})._repr_html_()
    assert "± 1.4" in statistic.sketch().release()._repr_html_() and "<li>" in statistic.guarantee._repr_html_()
