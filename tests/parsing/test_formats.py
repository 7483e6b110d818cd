"""Every format gives the same rows, and what is not read is named."""

import datetime as dt
import io
import tarfile
import zipfile

import pyarrow as pa
import pytest

from panpriv_beam import PanprivError
from tests.parsing.reading import read_bytes
from tests.parsing.writing import BINARY, COMPRESSORS, FORMATS

ID, TIMED = {"id": "user"}, {"id": "user", "time": "at"}
TABLE = pa.table({"user": ["ann", "b}{o", None], "n": [2, -3, 1], "paid": [True, False, True]})
FIELDS, ROWS = {"id": "user", "amount": "n", "key": "paid"}, [("ann", 2, "true"), ("b}{o", -3, None)]
NOON = [("ann", "2024-07-01T12:00:00Z")]


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS.values()], ids=["plain", *COMPRESSORS])
@pytest.mark.parametrize("name", FORMATS)
def test_the_same_rows(tmp_path, name, compress):
    assert read_bytes(tmp_path, compress(FORMATS[name](TABLE)), FIELDS, name="data") == ROWS


@pytest.mark.parametrize("name", COMPRESSORS)
def test_joined_members_are_all_read_and_a_cut_one_is_refused(tmp_path, name):
    data = COMPRESSORS[name](b"user\nann\n") + COMPRESSORS[name]("".join(f"u{each}\n" for each in range(999)).encode())
    assert len(read_bytes(tmp_path, data, ID)) == 1000
    with pytest.raises(PanprivError, match=r"cut short|damaged"):
        read_bytes(tmp_path, data[:-20], ID, on_bad_row="skip")


@pytest.mark.parametrize("name", BINARY)
def test_a_cut_binary_file_is_refused_and_binary_ids_are_not_trimmed(tmp_path, name):
    data = BINARY[name](pa.table({"user": [b" \x01", b"\x01", b"\x01\n"]}))
    assert len(set(read_bytes(tmp_path, data, ID))) == 3
    with pytest.raises(PanprivError, match=r"cut short|damaged"):
        read_bytes(tmp_path, data[:-20], ID, on_bad_row="skip")


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("rounded", ["1.58292E+18", 1.58292e18])
def test_rounded_ids_are_refused_and_hexadecimal_ones_are_text(tmp_path, name, rounded):
    with pytest.raises(PanprivError, match=r"lost digits|kept all its digits"):
        read_bytes(tmp_path, FORMATS[name](pa.table({"user": [rounded]})), ID, on_bad_row="skip")
    assert read_bytes(tmp_path, FORMATS[name](pa.table({"user": ["12e5"]})), ID) == [("12e5",)]


def test_int96_times_are_utc_and_maps_are_looked_into(tmp_path):
    about = pa.array([[("other", "x"), ("user", "ann")]], pa.map_(pa.string(), pa.string()))
    data = BINARY["parquet"](
        pa.table({"about": about, "at": [dt.datetime(2024, 7, 1, 12)]}), use_deprecated_int96_timestamps=True
    )
    assert read_bytes(tmp_path, data, TIMED | {"id": "about.user"}, timezone="Asia/Tokyo") == NOON


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("#Software: IIS\n#Fields: date time user\n2024-07-01 12:00:00 ann  \n", {"time": ["date", "time"]}),
        ("user,d,t\nann,2024-07-01,21:00:00\n", {"time": ["d", "t"]}),
        ("ann,2024-07-01T12:00:00Z\n", {"columns": ["user", "at"]}),
        ("user   at    n\n ann 1719835200      7\n", {}),
        ('user,at\nann,"Mon, 01 Jul 2024 12:00:00 GMT"\n', {}),
        ("user,at\nann,[01/Jul/2024:14:00:00 +0200]\n", {}),
        ("user,at\nann,01.07.2024 12:00 UTC\n", {"time_format": "%d.%m.%Y %H:%M %Z"}),
        ("user,at\nann,01.07.2024 12:00Z\n", {"time_format": "%d.%m.%Y %H:%MZ"}),
        ("user,at\nString,DateTime\nann,1719835200\n", {}),
        (" user | at\n------+----\n ann | 1719835200\n(1 row)\n", {}),
        ("user,at\nann,1719835200\nTotal,1\n", {}),
        ('note,user,at\n"say \\"hi\\", ok",ann,1719835200\n', {}),
        ('note\tuser\tat\n"5 inch\tann\t1719835200\n', {"quoting": "none"}),
    ],
)
def test_logs_and_exports(tmp_path, text, settings):
    fields = TIMED | {"time": settings.pop("time", "at")}
    assert read_bytes(tmp_path, text, fields, window={"timezone": "Asia/Tokyo"}, **settings) == NOON


def test_a_stray_quote_swallows_no_rows(tmp_path):
    text = 'user,note\nann,"5 inch\n' + "".join(f"u{each},x\n" for each in range(200)) + 'bo,7 inch"\n'
    with pytest.raises(PanprivError, match=r"Line 2 opens a quote.*input\.quoting"):
        read_bytes(tmp_path, text, ID, on_bad_row="skip")
    assert len(read_bytes(tmp_path, text, ID, quoting="none")) == 202


def test_a_declared_unit_that_puts_the_data_in_1970_is_refused(tmp_path):
    with pytest.raises(PanprivError, match="lies in 1970"):
        read_bytes(tmp_path, "user,at\nann,1719835200\n", TIMED, time_format="epoch_millis", on_bad_row="skip")


def archived(kind):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") if kind == "zip" else tarfile.open(fileobj=data, mode="w:gz") as archive:
        archive.writestr("a.csv", "user") if kind == "zip" else archive.addfile(tarfile.TarInfo("a.csv"))
    return data.getvalue()


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (archived("zip"), "zip archive"),
        (archived("tar"), "tar archive"),
        (b"PARE\0\1\2PARE", "encrypted Parquet"),
        ("user\nann\n".encode("cp037"), "encoding"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_is_refused_is_named(tmp_path, data, name):
    with pytest.raises(PanprivError, match=name):
        read_bytes(tmp_path, data, ID)
