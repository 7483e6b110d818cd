"""Amounts as logs have them, and inputs that would count an event twice."""

import json
import random
import re
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
import yaml

import panpriv_beam as pp
from tests.parsing.counting import SUM, job_on, published, refusal
from tests.parsing.writing import BINARY, COMPRESSORS, FORMATS

FIELDS = {"id": "user", "amount": "n"}
SKIP = {"on_bad_row": "skip"}


def table(amounts):
    return pa.table({"user": [f"u{at}" for at in range(len(amounts))], "n": amounts})


@pytest.mark.parametrize("name", FORMATS)
def test_amounts_are_rounded_under_a_scale_and_otherwise_stop_the_job(panpriv, name):
    chance = random.Random(name)
    amounts = [Decimal(chance.randrange(10**5, 10**7) * 2 + 1) / 10**4 for _ in range(99)]
    data = FORMATS[name](table([*map(float, amounts), 19.989999771118164]))
    assert "amount_scale" in refusal(panpriv, data, FIELDS, SUM)
    for scale, last in ((100, 1999), (1, 20)):
        expected = sum(round(each * scale) for each in amounts) + last
        assert published(panpriv, data, FIELDS, SUM, SKIP | {"amount_scale": scale}) == expected


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("scale", ["0.000001", "1e-6", 1e-6])
def test_micros(panpriv, name, scale):
    data = FORMATS[name](table([19_990_000, 5_400_000, -2_000_000]))
    assert published(panpriv, data, FIELDS, SUM, {"amount_scale": scale}) == 23


def test_rounding_that_matters_is_warned_of(panpriv):
    assert published(panpriv, "user,n\na,0.004\nb,0.0021\nc,1\n", FIELDS, SUM, {"amount_scale": 100}) == 100
    assert "Warning: For the operator only: rounding moved 2 amounts" in panpriv.err


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("purchases", [[12, 30], [12.0, 30.0], ["$12", "30,00 €"]], ids=["whole", "floats", "text"])
def test_a_blank_amount_adds_nothing(panpriv, name, purchases):
    data = FORMATS[name](table([None] * 7 + purchases))
    rows = panpriv.rows(**job_on(data, FIELDS, SUM | {"metrics": ["ids", "sum"]}))
    assert [round(row["value"]) for row in rows] == [2, 42]
    assert "7 with no amount" in panpriv.err


def test_an_input_with_no_amount_at_all_is_not_taken_in_silence(panpriv):
    files = {"new.jsonl": '{"user": "a", "price": 3}', "old.jsonl": '{"user": "b", "n": 4}'}
    assert "new.jsonl: No object has the field 'n'" in refusal(panpriv, files, FIELDS, SUM)
    assert published(panpriv, files, FIELDS, SUM, {"optional_fields": "n"}) == 4
    assert published(panpriv, dict.fromkeys(files, "") | {"log": "user,n\na,\n"}, FIELDS, SUM) == 0
    assert "No row has an amount" in panpriv.err


def test_decimals_in_base64_are_named(panpriv):
    assert "base64" in refusal(panpriv, FORMATS["jsonl"](table(["B88=", "AfQ=", "AYag"])), FIELDS, SUM)


ORDERS = b"user,n\na,10\nb,5\na,7\n"


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS.values()], ids=["plain", *COMPRESSORS])
@pytest.mark.parametrize("name", ["csv", "jsonl", "parquet"])
def test_a_file_beside_its_copy_stops_a_sum_and_not_a_distinct_count(panpriv, compress, name):
    data = FORMATS[name](table([10, 5, 7]))
    files = {"orders": data, "again/orders (1)": compress(data)}
    assert "have the same contents" in refusal(panpriv, files, FIELDS, SUM)
    assert published(panpriv, files, {"id": "user"}) == 3


def test_a_file_that_grew_after_it_was_packed_stops_a_sum(panpriv):
    files = {"orders.csv": ORDERS + b"c,1\n", "orders.csv.gz": COMPRESSORS["gzip"](ORDERS)}
    assert "begin with the same rows" in refusal(panpriv, files, FIELDS, SUM)


@pytest.mark.parametrize(
    ("files", "total"),
    [
        ({"shop=1/a": ORDERS, "shop=2/a": ORDERS}, 44),
        ({"a": ORDERS, "b": "user,n\n", "c": "user,n\n", "d": "", "e": ""}, 22),
        ({"a": ORDERS + b"c,0\n" * 20_000 + b"d,1\n", "b": ORDERS + b"c,0\n" * 20_000 + b"d,2\n"}, 47),
        ({"a.csv": ORDERS, "a.csv.gz": COMPRESSORS["gzip"](b"user,n\nz,1\n")}, 23),
    ],
    ids=["partitions", "no rows", "one start", "one name"],
)
def test_files_that_are_only_alike_all_count(panpriv, files, total):
    assert published(panpriv, files, FIELDS, SUM) == total


INSERTS = [{"user": "a", "n": 10}, {"user": "b", "n": 7}]
CHANGE_LOGS = {
    "Debezium": ("after.", "op", "cud", lambda row, op: {"after": row, "op": op}),
    "with a schema": ("payload.after.", "payload.op", "cud", lambda row, op: {"payload": {"after": row, "op": op}}),
    "flattened": ("", "__op", "cud", lambda row, op: row | {"__op": op}),
    "DMS": ("", "Op", "IUD", lambda row, op: row | {"Op": op}),
    "Delta": ("", "_change_type", ["insert", "update_postimage", "delete"], lambda row, op: row | {"_change_type": op}),
    "Maxwell": (
        "data.",
        "type",
        ["insert", "update", "delete"],
        lambda row, op: {"database": "d", "table": "t", "type": op, "data": row},
    ),
}


@pytest.mark.parametrize("kind", CHANGE_LOGS)
@pytest.mark.parametrize("write", [FORMATS["jsonl"], BINARY["parquet"]], ids=["json", "parquet"])
def test_a_change_log_is_summed_only_as_far_as_where_chooses(panpriv, kind, write):
    prefix, field, (insert, *changes), record = CHANGE_LOGS[kind]
    fields, inserts = {"id": prefix + "user", "amount": prefix + "n"}, [record(row, insert) for row in INSERTS]
    for change in changes:
        data = write(pa.Table.from_pylist([*inserts, record(INSERTS[0], change)]))
        assert (advice := re.search(r"change log.*(where: \{.*?\})", refusal(panpriv, data, fields, SUM)))
    assert list(yaml.safe_load(advice[1])["where"]) == [field]
    assert published(panpriv, data, fields, SUM, **yaml.safe_load(advice[1])) == 17
    assert published(panpriv, data, {"id": fields["id"]}) == 2
    assert published(panpriv, write(pa.Table.from_pylist(inserts)), fields, SUM) == 17


def test_a_change_log_in_csv_in_text_or_in_a_frame(panpriv):
    assert "change log" in refusal(panpriv, "Op,user,n\nI,a,10\nU,a,10\n", FIELDS, SUM)
    dump = pa.table({"value": [json.dumps({"after": INSERTS[0], "op": op}) for op in "cu"]})
    fields = {"id": "value.after.user", "amount": "value.after.n"}
    assert "change log" in refusal(panpriv, FORMATS["csv"](dump), fields, SUM)
    frame = pd.DataFrame([INSERTS[0] | {"__op": op} for op in "cu"])
    with pytest.raises(pp.PanprivError, match="change log"):
        pp.run({"fields": FIELDS, "statistics": {"it": SUM}}, data=frame)


def test_fields_that_only_share_a_name_with_one_are_summed(panpriv):
    events = [{"type": "update", "data": row} for row in INSERTS]
    data = FORMATS["jsonl"](pa.Table.from_pylist(events))
    assert published(panpriv, data, {"id": "data.user", "amount": "data.n"}, SUM) == 17
    data = FORMATS["jsonl"](pa.Table.from_pylist([{"after": row} for row in INSERTS]))
    assert published(panpriv, data, {"id": "after.user", "amount": "after.n"}, SUM) == 17


def test_years_and_days_since_1970(panpriv):
    job = job_on("user,day\na,19722\nb,19723\nc,20088\n", {"id": "user", "time": "day"}, window={"size": "1y"})
    assert "epoch_days" in panpriv.refusal("run", panpriv.write_job(**job))
    job["input"]["time_format"] = "epoch_days"
    found = [(row["window_start"][:10], row["window_end"][:10], round(row["value"])) for row in panpriv.rows(**job)]
    assert found == [("2023-01-01", "2024-01-01", 1), ("2024-01-01", "2025-01-01", 2)]
