"""Access logs, JSON as it is exported, and what goes wrong in them."""

import contextlib
import gzip
import io
import json
import random
import uuid
from collections import Counter

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import text
from tests.parsing.reading import read_bytes

AT = "[04/Mar/2024:23:30:00 -0500]"
LOG = f"""192.0.2.1 - - {AT} "GET /a?q=1 HTTP/1.1" 200 12 "-" "Mozilla/5.0 (X11)"
192.0.2.2 - ann lee {AT} "POST /b\\"c HTTP/2.0" 404 - "http://x/\\\\" "a \\"quoted\\" agent" "10.0.0.1" 0.003\r
shop.example:443 2001:db8::1 - "" {AT} "\\x16\\x03\\x01" 400 0 "-" "-"

192.0.2.4 - - {AT} "GET /old" 200 7 "-" "curl/8"
192.0.2.5 - - {AT} "" 408 0 "-" "-"
"""


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("remote_addr", ["192.0.2.1", "192.0.2.2", "2001:db8::1", "192.0.2.4", "192.0.2.5"]),
        ("remote_user", ["ann lee"]),
        ("request_method", ["GET", "POST", "GET"]),
        ("request_uri", ["/a?q=1", '/b\\"c', "/old"]),
        ("path", ["/a", '/b\\"c', "/old"]),
        ("server_protocol", ["HTTP/1.1", "HTTP/2.0"]),
        ("status", ["200", "404", "400", "200", "408"]),
        ("body_bytes_sent", ["12", "0", "0", "7", "0"]),
        ("http_user_agent", ["Mozilla/5.0 (X11)", 'a \\"quoted\\" agent', "curl/8"]),
    ],
)
def test_the_fields_of_an_access_log(tmp_path, field, values):
    rows = read_bytes(tmp_path, LOG * 40, {"id": field, "time": "time_local"}, split_bytes=900)
    assert rows == [(value, "2024-03-05T04:30:00Z") for value in values] * 40


@pytest.mark.parametrize("end", ["\r", "\r\n", "\n  \n"])
def test_any_line_ends(tmp_path, end):
    assert len(read_bytes(tmp_path, LOG.replace("\r", "").replace("\n", end), {"id": "remote_addr"})) == 5


def test_a_line_that_is_not_of_the_log_is_a_bad_row(tmp_path):
    with pytest.raises(PanprivError, match="line 7: The line is not in the common"):
        read_bytes(tmp_path, LOG + f'192.0.2.9 - - {AT} "GET /cut\n' + LOG, {"id": "remote_addr"})
    with pytest.raises(PanprivError, match="no column 'http_referer'"):
        read_bytes(tmp_path, f'192.0.2.1 - - {AT} "GET / HTTP/1.0" 200 1\n', {"id": "http_referer"})


AWKWARD = st.sampled_from(['},{"user"', "]", '"', "\\", "[{", "é", "", "}, {"])
EVENTS = st.lists(
    st.fixed_dictionaries(
        {"user": st.sampled_from("abc")},
        optional={"note": AWKWARD, "items": st.lists(st.fixed_dictionaries({"user": AWKWARD}), max_size=3)},
    ),
    max_size=60,
)
LAYOUTS = st.sampled_from([{}, {"separators": (",", ":")}, {"indent": 2}])


@given(EVENTS, LAYOUTS, st.integers(100, 900), st.sampled_from([None, 300]))
def test_an_array_gives_what_its_lines_would(tmp_path, events, layout, block_bytes, split_bytes):
    wrapped = {"count": [{"user": "no"}], "data": {"Records": events, "next": "]"}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        try:
            rows = read_bytes(tmp_path, json.dumps(events, **layout), {"id": "user"}, split_bytes=split_bytes)
        except PanprivError as error:  # One process then reads it whole.
            assert "cannot be divided" in str(error)
            rows = read_bytes(tmp_path, json.dumps(events, **layout), {"id": "user"})
        assert rows == [(each["user"],) for each in events]
        twice = gzip.compress(2 * (json.dumps(wrapped, **layout) + "\n").encode())
        assert read_bytes(tmp_path, twice, {"id": "user"}, records="data.Records") == 2 * rows


@pytest.mark.parametrize(
    ("data", "setting", "value"),
    [
        ('{"Records": [{"user": "a"}, {"user": "b"}]}', "records", "Records"),
        ('2024-03-04T10:00:00Z stdout F {"user": "a"}\n[x] INFO {y} {"user": "b"}\n', "json_prefix", True),
        ('{"user": "a", "note": "\u8868"}\n{"user": "b"}\n'.encode("cp932"), "encoding", "cp932"),
    ],
)
def test_a_refusal_names_the_setting_that_reads_it(tmp_path, data, setting, value):
    with pytest.raises(PanprivError, match=f"input.{setting}"):
        read_bytes(tmp_path, data, {"id": "user"}, on_bad_row="skip")
    assert read_bytes(tmp_path, data, {"id": "user"}, **{setting: value}) == [("a",), ("b",)]


def written(table, ending):
    sink = io.BytesIO()
    if ending == "jsonl":
        return "".join(json.dumps(row) + "\n" for row in table.to_pylist())
    if ending == "avro":
        pair = [{"name": "key", "type": "string"}, {"name": "value", "type": "string"}]
        about = ["string", {"type": "array", "items": {"type": "record", "name": "Pair", "fields": pair}}]
        about = about[pa.types.is_list(table["about"].type)]
        fields = [{"name": "user", "type": "string"}, {"name": "about", "type": about}]
        fastavro.writer(sink, {"type": "record", "name": "Row", "fields": fields}, table.to_pylist())
    else:
        (pq.write_table if ending == "parquet" else pyarrow.csv.write_csv)(table, sink)
    return sink.getvalue()


AS_TEXT = ['{"city": "Köln"}', "{}"]
AS_PAIRS = [[{"key": "os", "value": "x"}, {"key": "city", "value": "Köln"}], []]
AS_TYPED_PAIRS = [[{"key": "city", "value": {"int_value": None, "string_value": "Köln"}}], []]


@pytest.mark.parametrize(
    ("ending", "about"),
    [
        *((ending, AS_TEXT) for ending in ("csv", "jsonl", "parquet", "avro")),
        *((ending, AS_PAIRS) for ending in ("jsonl", "parquet", "avro")),
        *((ending, AS_TYPED_PAIRS) for ending in ("jsonl", "parquet")),
    ],
)
def test_a_field_within_text_or_pairs(tmp_path, ending, about):
    data = written(pa.table({"user": ["a", "b"], "about": about}), ending)
    assert read_bytes(tmp_path, data, {"id": "user", "key": "about.city"}) == [("a", "Köln"), ("b", None)]
    with pytest.raises(PanprivError, match=r"about\.town"):
        read_bytes(tmp_path, data, {"id": "user", "key": "about.town"})


@pytest.mark.parametrize("lines", [("user\n", "a\n", "b\n"), ("", '{"user": "a"}\n', '{"user": "b"}\n')])
@pytest.mark.parametrize("count", [1, 40, 3 * 2**20])
def test_nul_padding_is_passed_over(tmp_path, lines, count):
    assert read_bytes(tmp_path, ("\0" * count).join(["", *lines, ""]), {"id": "user"}) == [("a",), ("b",)]


def test_an_avro_field_that_python_cannot_hold_is_harmless_if_unused(tmp_path, monkeypatch):
    monkeypatch.delitem(fastavro.write.LOGICAL_WRITERS, "string-uuid")  # Other writers take any text for a UUID.
    kinds = {"user": "string", "ends": {"type": "long", "logicalType": "timestamp-millis"}}
    kinds["ref"] = ["null", {"type": "string", "logicalType": "uuid"}]
    schema = {"type": "record", "name": "Row", "fields": [{"name": name, "type": kind} for name, kind in kinds.items()]}
    fastavro.writer(sink := io.BytesIO(), schema, [{"user": "a", "ends": 2**63 - 1, "ref": ""}])
    assert read_bytes(tmp_path, sink.getvalue(), {"id": "user"}) == [("a",)]


def test_a_parquet_uuid_is_its_text(tmp_path):
    one = uuid.UUID(int=2**100)
    pq.write_table(pa.table({"user": pa.array([one.bytes, None], pa.uuid())}), sink := io.BytesIO())
    assert read_bytes(tmp_path, sink.getvalue(), {"id": "user"}) == [(str(one),)]


def test_an_exponent_that_lost_no_digit_is_the_same_id(tmp_path):
    rows = read_bytes(tmp_path, "user\n1e+05\n100000\n1.2e+07\n12e5\nab+cd\n", {"id": "user"})
    assert rows == [("100000",), ("100000",), ("12000000",), ("12e5",), ("ab+cd",)]


ROWS = [{"user": f"u{at}", "at": 1709546400 + at, "about": {"city": "x"}} for at in range(6)]
SEEDS = [
    (LOG, {"id": "remote_addr", "time": "time_local", "key": "path"}, {}),
    (LOG, {"id": "http_user_agent", "amount": "body_bytes_sent"}, {}),
    (json.dumps(ROWS), {"id": "user", "time": "at", "key": "about.city"}, {}),
    (json.dumps({"Records": ROWS}, indent=1), {"id": "user", "time": "at"}, {"records": "Records"}),
    ("".join(f"10:00 {json.dumps(row)}\n" for row in ROWS), {"id": "user", "time": "at"}, {"json_prefix": True}),
    ("".join(f"{json.dumps(row)}\n" for row in ROWS), {"id": "user", "key": "about.city"}, {}),
    (
        "user,at,n,about\n" + '1e+05,1.70954640e9,"1,5","{""city"": 1}"\n' * 4,
        {"id": "user", "time": "at", "key": "about.city"},
        {},
    ),
    (
        "user;at;n\n" + "a;2024-03-04 10:00 Asia/Tokyo;1.5\n" * 4,
        {"id": "user", "time": "at", "amount": "n"},
        {"amount_scale": 10},
    ),
    (written(pa.table({"user": ["a", "b"], "about": AS_PAIRS}), "avro"), {"id": "user", "key": "about.city"}, {}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("data", "fields", "settings"), SEEDS, ids=range(len(SEEDS)))
def test_any_bytes_give_rows_or_one_clear_error(tmp_path, data, fields, settings):
    draw, outcomes = random.Random(0), Counter()
    for _ in range(300):
        damaged = bytearray(data if isinstance(data, bytes) else data.encode())
        for _ in range(draw.randint(1, 4)):
            at, other = draw.randrange(len(damaged) + 1), draw.randrange(len(damaged) + 1)
            splits = [
                b"",
                draw.randbytes(2),
                damaged[other : other + 30],
                bytes(draw.choices(b'"\\[]{}, \n\r\0-', k=2)),
            ]
            damaged[at : at + draw.choice([0, 1, 1, 5, 999])] = draw.choice(splits)
        outcomes["tried"] += 1
        with contextlib.suppress(PanprivError):
            read_bytes(tmp_path, bytes(damaged), fields, on_bad_row=draw.choice(["skip", "fail"]), **settings)
            outcomes["read"] += 1
    assert 0 < outcomes["read"] < outcomes["tried"]
