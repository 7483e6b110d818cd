"""What databases' clients and spreadsheets add to the rows, or take from them."""

import random

import pyarrow as pa
import pytest

from panpriv_beam.parsing.values.rounding import look_rounded
from tests.parsing.reading import read_bytes
from tests.parsing.writing import FORMATS

FOOTERS = {
    "psql": "(2 rows)\n\nTime: 0.412 ms",
    "psql's timing alone": "Time: 0.412 ms",
    "COPY": "\\.",
    "sqlcmd": "\n(2 rows affected)\n\nCompletion time: 2024-07-01T12:00:00.1+02:00",
    "Db2": "\n  2 record(s) selected.\n",
    "SnowSQL": "2 Row(s) produced. Time Elapsed: 0.189s",
    "Impala": "Fetched 2 row(s) in 0.12s",
    "a rule": "=====",
}


@pytest.mark.parametrize("footer", FOOTERS.values(), ids=FOOTERS)
@pytest.mark.parametrize("rows", ["user\nann\nbo\n", "user\tn\nann\t1\nbo\t2\n"], ids=["one column", "two"])
def test_a_footer_is_no_user(tmp_path, rows, footer):
    assert read_bytes(tmp_path, f"{rows}{footer}\n", {"id": "user"}) == [("ann",), ("bo",)]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("beneath", ["----,-", "String,UInt8"], ids=["rule", "types"])
@pytest.mark.parametrize("copies", [1, 2], ids=["one file", "joined files"])
def test_what_stands_under_the_header_is_no_user(tmp_path, delimiter, beneath, copies):
    text = f"user,n\n{beneath}\nann,1\n".replace(",", delimiter) * copies
    assert read_bytes(tmp_path, text, {"id": "user", "amount": "n"}) == [("ann", 1)] * copies


def test_values_that_only_resemble_them_are_users(tmp_path):
    users = ["2 records", "Time", "YQ==", "a--b", "Fetched"]
    assert read_bytes(tmp_path, "\n".join(["user", *users]), {"id": "user"}) == [(user,) for user in users]


def long_ids(digits, count=200):
    draw = random.Random(digits)
    return [draw.randrange(10 ** (digits - 1), 9 * 10 ** (digits - 1)) for _ in range(count)]


ROUNDINGS = {
    "spreadsheet": lambda number: int(str(number)[:15].ljust(len(str(number)), "0")),
    "float": lambda number: int(float(number)),
    "JavaScript": lambda number: int(repr(float(number)).partition("e")[0].replace(".", "").ljust(19, "0")),
}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
def test_long_numbers_that_were_rounded_and_written_out_are_noticed(rounded):
    assert look_rounded(pa.array(map(rounded, long_ids(19))))
    assert look_rounded(pa.array(["guest", "7", *(str(rounded(each)) for each in long_ids(19))]))


@pytest.mark.parametrize("digits", [9, 15, 16, 17, 19, 20, 400])
def test_whole_numbers_are_not_taken_for_rounded_ones(digits):
    assert not look_rounded(pa.array(map(str, long_ids(digits))))


@pytest.mark.parametrize("ids", [[], [b"1582920123456780000"] * 500, [b"\xff\xfe"]], ids=["none", "one", "bytes"])
def test_too_little_to_go_by_is_no_sign_of_rounding(ids):
    assert not look_rounded(pa.array(ids, pa.binary()).view(pa.string()))


@pytest.mark.parametrize("name", FORMATS)
def test_the_command_warns_of_them(panpriv, tmp_path, name):
    for ids, is_warned_of in [(long_ids(19), False), (map(ROUNDINGS["spreadsheet"], long_ids(19)), True)]:
        (tmp_path / "in").write_bytes(FORMATS[name](pa.table({"user": list(ids)})))
        panpriv.rows(input={"path": "in"})
        assert ("rounded" in panpriv.err) == is_warned_of
