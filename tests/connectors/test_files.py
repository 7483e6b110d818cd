import csv
import datetime as dt
import gzip
import io
import json
import tracemalloc
from collections import Counter
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import text
from tests.parsing.reading import read, read_bytes

FIELDS = {"id": "user id", "amount": "n", "key": "shop"}
CLEAN = "user id,n,shop\n007,1,New York\n17850,-2,Köln\n"
ROWS = [("007", 1, "New York"), ("17850", -2, "Köln")]
SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"delimiter {each!r}": CLEAN.replace(",", each) for each in (";", "\t", "|", " , ")},
    **{f"line end {each!r}": CLEAN.replace("\n", each) for each in ("\r\n", "\r", "\n\n", "\n \n", "\n,,\n", ",\n")},
    "no last line end": CLEAN[:-1],
    "old end of file": CLEAN + "\x1a",
    "title": 'Report of "user id, n\nsep=,\n\n' + CLEAN,
    "names": CLEAN.replace("user id,n", ' USER  ID ,"N"'),
    "float id": CLEAN.replace("17850,-2", "17850.0,-2.0"),
    "quoted": 'user id,note,n,shop\n"007","a\n""b"",\r\nc",1,"New York"\n17850,12" pizza,-2,Köln\n',
    "spaces before quotes": 'user id, note, n, shop\n "007", "a, b", 1, "New York"\n17850, , -2, Köln\n',
    "spare delimiter": "user id,n,shop\n007,1,New York,\n17850,-2,Köln,\n",
    "joined files": "user id,n,shop\n007,1,New York\n\ufeffuser id,n,shop\n17850,-2,Köln\n",
    "aligned": "user id  x     n  shop\n-------  ---  --  --\n007      a b   1  New York\n17850         -2  Köln\n",
    "markdown": "| user id | n | shop |\n|---|--:|---|\n| 007 | 1 | New York |\n| 17850 | -2 | Köln |\n",
    "code page in another column": b"user id,n,shop,note\n007,1,New York,\xe9\n" + "17850,-2,Köln,\n".encode(),
    "missing ids": CLEAN + "".join(f"{word},oops,\n" for word in ("", " ", "NULL", "NaN", "N/A", "none", "\\N")),
    "json": '{"user id":"007","n":1,"shop":"New York"}\n\n{"n":5}\n{"User ID":1.785e4,"n":-2.000,"shop":"K\\u00f6ln"}',
}


@pytest.mark.parametrize("data", SAME.values(), ids=SAME)
def test_files_as_people_have_them(data, tmp_path):
    assert read_bytes(tmp_path, data, FIELDS) == ROWS


def test_a_code_page_is_asked_for_and_then_used(tmp_path):
    with pytest.raises(PanprivError, match=r"line 3, column 'shop'.*input.encoding"):
        read_bytes(tmp_path, CLEAN.encode("cp1252"), FIELDS, on_bad_row="skip")
    assert read_bytes(tmp_path, CLEAN.encode("cp1252"), FIELDS, encoding="cp1252") == ROWS


def test_missing_ids_are_a_setting_and_keys_are_never_missing(tmp_path):
    found = read_bytes(tmp_path, "u,k\nNA,NA\nanon,x\n-1,x\n", {"id": "u", "key": "k"}, missing_ids=["Anon", "-1"])
    assert found == [("NA", "NA")]


def test_a_folder_of_unlike_files_is_one_stream(tmp_path):
    (tmp_path / "day=2").mkdir()
    (tmp_path / "a.csv").write_text("n,user.id\n1,17850\n")
    (tmp_path / "b.jsonl.gz").write_bytes(gzip.compress(b'{"user": {"id": 17850.0}, "n": "2"}\n{"user": null}\n'))
    pq.write_table(pa.table({"n": [Decimal("3.00"), None], "user": [{"ID": 17850.0}, None]}), tmp_path / "day=2" / "c")
    (tmp_path / "d.parquet.gz").write_bytes(gzip.compress((tmp_path / "day=2" / "c").read_bytes()))
    for name in ("_SUCCESS", ".a.csv.crc"):
        (tmp_path / name).write_text("not data")
    (tmp_path / "empty.csv").touch()
    fields = {"id": "user.id", "amount": "n"}
    assert read(tmp_path, fields) == [("17850", n) for n in (1, 2, 3, 3)]
    assert read(tmp_path / "*.csv", fields) == [("17850", 1)]


def test_json_numbers_keep_their_digits(tmp_path):
    data = '{"u": 123456789012345678901234, "n": 1.250}\n{"u": 9007199254740993, "n": 2.5e-1}\n'
    rows = read_bytes(tmp_path, data, {"id": "u", "amount": "n"}, amount_scale=100, decimal=",")
    assert rows == [("123456789012345678901234", 125), ("9007199254740993", 25)]


def test_parquet_types(tmp_path):
    moment = dt.datetime(2024, 3, 1, 12, 0, 0, 5000)
    columns = {
        "ns": pa.array([moment], pa.timestamp("ns")),
        "zoned": pa.array([moment], pa.timestamp("ms", "Asia/Tokyo")),
    }
    columns |= {
        "date": [moment.date()],
        "number": [1709294400.005],
        "u": pa.array(["a"]).dictionary_encode(),
        "raw": [b"\xff"],
    }
    pq.write_table(pa.table(columns | {"price": pa.array([0.07], pa.float32()), "list": [[1]]}), tmp_path / "in")
    times = {name: read(tmp_path, {"id": "u", "time": name})[0][1] for name in ("ns", "zoned", "number", "date")}
    assert times == dict.fromkeys(("ns", "zoned", "number"), "2024-03-01T12:00:00.005000Z") | {
        "date": "2024-03-01T00:00:00Z"
    }
    assert read(tmp_path, {"id": "u", "amount": "price"}, amount_scale=100) == [("a", 7)]
    with pytest.raises(PanprivError, match="column 'list'"):
        read(tmp_path, {"id": "list"})


BAD = {
    "infinite": ('u,n\n\na,1\n"b\nb",2\nsecret,inf\n', r"line 6, column 'n'.*finite", "bad_amount"),
    "negative": ("t\nu,n\na,1\nsecret,-3\n", r"line 4, column 'n'.*deletions", "bad_amount"),
    "words": ("u,n\r\na,1\r\nb,secret\r\n", r"line 3, column 'n'.*not a number", "bad_amount"),
    "width": ("u,n\na,1\nsecret,1,2\n", r"line 3: .*more or fewer", "bad_row"),
    "long id": ("u,n\na,1\n" + "secret" * 2000 + ",1\n", r"line 3, column 'u'.*8,192", "bad_id"),
    "json": ('{"u":"a","n":1}\n\n{"u":"secret"\n', "line 3: .*JSON", "not_json"),
    "json field": ('{"u":"a","n":1}\n{"u":"secret","n":Infinity}\n', "line 2, column 'n'.*finite", "bad_amount"),
    "json object": ('{"u":"a","n":1}\n{"u":{"x":"secret"},"n":1}\n', "line 2: .*dot", "not_json"),
    "deep": ('{"u":"a","n":1}\n{"secret":' + "[" * 200_000 + "\n", "line 2: .*64 deep", "too_deep"),
}


@pytest.mark.parametrize(("data", "message", "cause"), BAD.values(), ids=BAD)
def test_a_bad_row_is_placed_but_not_quoted_or_else_counted(data, message, cause, tmp_path):
    fields, counts = {"id": "u", "amount": "n"}, Counter()
    with pytest.raises(PanprivError, match=f"in.csv, {message}") as error:
        read_bytes(tmp_path, data, fields, deletions=False)
    assert "secret" not in str(error.value)
    assert read_bytes(tmp_path, data, fields, deletions=False, counts=counts, on_bad_row="skip")[0] == ("a", 1)
    assert counts[f"skipped_{cause}"] == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("users,n\nsecret,1\n", "no column 'user'.*Did you mean 'users'"),
        ("secret,1\nsecret2,2\n", "no column 'user'.*header row"),
        ("user,user\nsecret,1\n", "Several columns"),
        ('n,user\n1,a\n2,"secret\n3,c\n', "Line 3 opens a quote"),
        ('{"name": "secret"}\n', "No object has the field 'user'"),
        ('[{"user": "secret"}', "JSON array is cut short"),
        (gzip.compress(b"user\n" + b"secret\n" * 99)[:-9], "gzip"),
        (b"PAR1secret", "Parquet data is damaged"),
        (b"PK\x03\x04secret", "Excel"),
    ],
    ids=range(9),
)
def test_an_unusable_file_is_refused_even_when_rows_may_be_skipped(data, message, tmp_path):
    with pytest.raises(PanprivError, match=f"in.csv: .*{message}") as error:
        read_bytes(tmp_path, data, {"id": "user"}, on_bad_row="skip")
    assert "secret" not in str(error.value)


@pytest.mark.parametrize("start", [b"user\na\n", b'user\n"a\n', b'{"user": "a"}\n'])
def test_an_endless_line_is_refused_in_little_memory(start, tmp_path):
    (tmp_path / "in.gz").write_bytes(gzip.compress(start) + gzip.compress(b"x" * 2**22, 1) * 100)
    tracemalloc.start()
    with pytest.raises(PanprivError, match="longer than 4,194,304 bytes"):
        read(tmp_path, {"id": "user"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 2**20


cells = st.text('ab1 ,;|\t"\n\ré', max_size=6)
records = st.lists(
    st.tuples(cells.map(lambda cell: f"u{cell}."), cells, st.integers(-(10**12), 10**12)), min_size=1, max_size=30
)


@given(
    records,
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_what_pythons_csv_writes_is_read_back_at_any_block_size(tmp_path, rows, delimiter, line_end, quoting):
    written = io.StringIO()
    for row in [("user", "note", "n"), *rows]:
        csv.writer(written, delimiter=delimiter, quoting=quoting).writerow(row)
        written.seek(written.tell() - 2)
        written.write(line_end)
        written.truncate()
    for block_bytes in (text.BLOCK_BYTES, 24):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(text, "BLOCK_BYTES", block_bytes)
            try:
                found = read_bytes(tmp_path, written.getvalue(), {"id": "user", "amount": "n"})
            except PanprivError as error:  # A writer of tabs that does not quote could have written the same lines.
                assert delimiter == "\t" and quoting == csv.QUOTE_MINIMAL and "input.quoting" in str(error)
                found = read_bytes(tmp_path, written.getvalue(), {"id": "user", "amount": "n"}, quoting="double")
        assert found == [(user, n) for user, _, n in rows]


@given(records, st.booleans())
def test_what_pythons_json_writes_is_read_back(tmp_path, rows, only_ascii):
    data = "\n".join(
        json.dumps({"a": {"user": user}, "x": [note], "n": n}, ensure_ascii=only_ascii) for user, note, n in rows
    )
    assert read_bytes(tmp_path, data, {"id": "a.user", "amount": "n"}) == [(user, n) for user, _, n in rows]


@given(
    st.sampled_from([b"", b"u,n,t\n", b"u  n  t\n", b'{"u":1,"n":1,"t":', b"\xff\xfe"]),
    st.lists(
        st.sampled_from(
            [
                b",",
                b"\n",
                b"\r",
                b'"',
                b" ",
                b"1",
                b"2024-01-01",
                b".",
                b"-",
                b"}",
                b"\0",
                b"\xff",
                b"e99",
                b"9" * 25,
                b"u",
            ]
        ),
        max_size=30,
    ),
)
def test_any_bytes_give_rows_or_a_plain_error(tmp_path, start, splits):
    try:
        rows = read_bytes(
            tmp_path, start + b"".join(splits), {"id": "u", "amount": "n", "time": "t"}, on_bad_row="skip"
        )
    except PanprivError as error:
        assert "in.csv" in str(error)
    else:
        assert all(user and "1900" <= time < "2200" for user, _, time in rows)
