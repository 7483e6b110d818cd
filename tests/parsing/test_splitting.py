"""The fast and the slow path, and any way of splitting a file, give the same rows."""

import csv
import io
import json
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from panpriv_beam import PanprivError
from panpriv_beam.parsing.formats import text
from panpriv_beam.parsing.formats.delimited import reader
from panpriv_beam.parsing.formats.json_objects import JsonColumns
from tests.parsing.reading import read_bytes

FIELDS = {"id": "user", "amount": "n", "key": "at.shop", "time": "t"}
NOTES = st.text(' a,"\n\r{}[é', max_size=12)
KINDS = {
    "user": [
        st.integers(-9, 2**70),
        st.integers(0, 99),
        NOTES,
        st.sampled_from([1.0, 1.5, True, None, [], "7", "007"]),
    ],
    "n": [
        st.integers(-(2**64), 2**64),
        st.integers(-9, 9),
        st.sampled_from([0.0, 2.0, 0.5, 1e3, 3]),
        st.sampled_from(["4", "x", None]),
    ],
    "at": [
        st.sampled_from([{"shop": "DE"}, {"shop": None}, {}, None]),
        st.sampled_from([{"shop": 7}, {"shop": True}, {"Shop": "x"}, 3]),
    ],
    "t": [
        st.integers(1_700_000_000, 1_700_000_009),
        st.sampled_from([1700000000.5, 1700000001]),
        st.just("2024-03-04T10:00:00Z"),
    ],
}


@st.composite
def json_lines(draw):
    """Runs of rows of one shape, so that some blocks are regular and others are not."""
    rows = []
    for _ in range(draw(st.integers(1, 3))):
        shape = {name: draw(st.sampled_from(kinds)) for name, kinds in KINDS.items()}
        rows += map(json.dumps, draw(st.lists(st.fixed_dictionaries(shape, optional={"note": NOTES}), max_size=12)))
        rows += draw(
            st.lists(st.sampled_from(["", "{", '{"user": "a"} x', '{"USER": 1, "n": 1, "t": 1700000000}']), max_size=1)
        )
    return "\n".join(['{"user": "first", "n": 1, "at": {"shop": "x"}, "t": 1700000000}', *rows])


def outcome(folder, data, fields, **options):
    counts = Counter()
    try:
        rows = read_bytes(folder, data, fields, counts=counts, on_bad_row="skip", **options)
    except PanprivError:
        return "refused"
    return rows, +(counts - Counter(splits=counts["splits"]))


@pytest.mark.slow
@settings(max_examples=250)
@given(json_lines(), st.integers(80, 900), st.integers(20, 400))
def test_json(tmp_path, data, block_bytes, split_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JsonColumns, "all_at_once", lambda *_: None)
        slow = outcome(tmp_path, data, FIELDS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        assert outcome(tmp_path, data, FIELDS) == outcome(tmp_path, data, FIELDS, split_bytes=split_bytes) == slow


@settings(max_examples=200)
@given(
    st.lists(st.tuples(NOTES, st.integers(0, 999), NOTES), max_size=40),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(8, 200),
)
def test_csv(tmp_path, rows, line_end, split_bytes):
    writer = csv.writer(data := io.StringIO(), lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([("before", "user", "after"), *rows])
    options = {"fields": {"id": "user"}, "quoting": "double", "delimiter": ","}
    whole = outcome(tmp_path, data.getvalue(), **options)
    assert whole[0] == [(str(row[1]),) for row in rows]
    assert outcome(tmp_path, data.getvalue(), split_bytes=split_bytes, **options) == whole
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "_in_columns", lambda *_, **__: None)
        assert outcome(tmp_path, data.getvalue(), **options) == whole


@pytest.mark.parametrize("line", ['{"user": "ann", "n": %s}\n', "ann,%s\n"], ids=["json", "csv"])
def test_a_file_is_really_split_and_a_bad_row_keeps_its_line(tmp_path, line):
    data, counts = ("" if "{" in line else "user,n\n") + line % 1 * 500, Counter()
    assert len(read_bytes(tmp_path, data, {"id": "user"}, split_bytes=300, counts=counts)) == 500
    assert counts["splits"] > 5
    with pytest.raises(PanprivError, match=f"line {data.count(chr(10)) + 1}"):
        read_bytes(tmp_path, data + line % 0.5 + line % 1 * 99, {"id": "user", "amount": "n"}, split_bytes=300)
