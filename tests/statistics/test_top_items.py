from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.connectors import estimates_file
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.mechanisms import discovery

TEXTS = [
    "Köln",
    "東京タワー",
    "/a/long/shared/prefix/1",
    "/a/long/shared/prefix/2",
    "<script>",
    "=SUM(A1)",
    "😀",
    "$x$ [b]",
]


def found(counts, **settings):
    sketch = pp.TopItems(**{"epsilon": 1, "max_length": 4, "max_bytes": 2**16} | settings).sketch()
    sketch.update(list(Counter(counts).elements()))
    return sketch.release()


def invented(runs):
    """Every other stream is empty."""
    streams = [{f"i{rank}": 3000 // rank for rank in range(1, 30)}, {}]
    return [item for run in range(runs) for item in found(streams[run % 2], salt=run).keys() - streams[run % 2].keys()]


def test_it_names_nothing_that_is_not_in_the_stream():
    assert invented(1000) == []


def test_it_would_if_readings_were_not_checked(monkeypatch):
    monkeypatch.setattr(discovery.Discovery, "_checked", lambda _, buckets, symbols: (buckets, symbols))
    monkeypatch.setattr(discovery.Discovery, "_confirmed", lambda _, counting, found: dict.fromkeys(found, 1.0))
    assert invented(20)


def test_intervals_are_honest_and_the_planned_smallest_count_is_found():
    planned = pp.plan(pp.TopItems(epsilon=1, max_length=4, max_bytes=2**18))["statistics"]["top_items"]
    counts = {"top": 5000, "edge": round(planned["smallest_detectable"])} | {
        f"{rank}": 300 // rank for rank in range(2, 200)
    }
    runs = [found(counts, salt=salt, max_bytes=2**18) for salt in range(100)]
    assert sum(run["top"].low <= 5000 <= run["top"].high for run in runs) >= 88
    assert sum("edge" in run for run in runs) >= 70


@given(st.lists(st.tuples(st.text(min_size=1, max_size=6), st.integers(-3, 3)), min_size=1))
def test_summing_many_items_moves_the_same_cells_as_listing_them(updates):
    mechanism = pp.TopItems(epsilon=1, max_length=4, contribution=2, max_bytes=2**16).sketch().statistic.mechanism
    items, amounts = zip(*updates, strict=True)

    def cells(many_a_bucket):
        with mock.patch.object(discovery, "_MANY_A_BUCKET", many_a_bucket):
            spelling, _ = mechanism.route(Events(Ids(pa.array(items)), np.array(amounts)))
        return np.bincount(spelling.cells, spelling.values, mechanism.laws[0].size).tolist()

    assert cells(many_a_bucket=0) == cells(many_a_bucket=10**9)


def test_a_batch_of_many_items_that_all_cancel_leaves_nothing():
    sketch = pp.TopItems(epsilon=5, max_length=4, max_bytes=2**16).sketch()
    sketch.update([*range(5000)] * 2, [1] * 5000 + [-1] * 5000)
    assert sketch.release() == {}


def test_a_longer_item_is_cut_at_a_whole_character():
    assert list(found({"aéé1": 2000, "aéé2": 2000, "abcd": 3000}, epsilon=5)) == ["aé…", "abcd"]


def test_deletions_cancel_and_the_state_holds_no_text():
    sketch = pp.TopItems(epsilon=5, max_length=8, max_bytes=2**18).sketch()
    sketch.update(["returned", "kept"] * 2000)
    sketch.update(["returned"] * 2000, [-1] * 2000)
    assert b"kept" not in sketch.to_bytes()
    assert list(sketch.release()) == ["kept"]


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "out.parquet"])
def test_any_text_comes_back_exactly_and_stays_text(panpriv, name):
    items = np.repeat(TEXTS, 100 * np.arange(len(TEXTS) + 1, 1, -1))
    Path("in.csv").write_text("\n".join(["user", *items]))
    table = panpriv(
        "run", panpriv.write_job(statistics={"top": {"type": "top_items", "epsilon": 50}}), "--output", name
    )
    assert [row["item"] for row in estimates_file.decode(Path(name).read_bytes())] == TEXTS
    assert all(text in table for text in TEXTS)
    if name == "out.csv":
        assert ",'=SUM(A1)," in Path(name).read_text()
        panpriv("report", name)
        page = Path("report.html").read_text()
        assert "<script>" not in page and "&lt;script&gt;" in page
