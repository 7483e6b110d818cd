"""Folders as Spark, Hive and table formats leave them."""

import json
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from panpriv_beam import PanprivError
from tests.parsing.reading import read

ID, KEYED = {"id": "user"}, {"id": "user", "key": "country"}


def write(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


@pytest.mark.parametrize("pattern", ["", "**/*.parquet", "country=DE"])
def test_a_delta_table_counts_no_one_who_was_erased(tmp_path, pattern):
    table = pa.table({"user": ["ann", "erased", "bo"], "country": ["DE", "DE", "F/R"]})
    deltalake.write_deltalake(tmp_path, table, partition_by=["country"])
    deltalake.DeltaTable(tmp_path).delete("user = 'erased'")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    expected = [("ann", "DE"), ("bo", "F/R")]
    assert sorted(read(tmp_path / pattern, KEYED)) == expected[: 1 if "=" in pattern else 2]


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("schema/schema-0", "Paimon"),
    ],
)
@pytest.mark.parametrize("pattern", ["", "data/*.parquet"])
def test_other_tables_are_refused_by_name(tmp_path, marker, name, pattern):
    write(tmp_path, {marker: "{}", "data/.keep": ""})
    pq.write_table(pa.table({"user": ["ann"]}), tmp_path / "data" / "0.parquet")
    with pytest.raises(PanprivError, match=name):
        read(tmp_path / pattern, ID)


@pytest.mark.parametrize("pattern", ["", "*", "**/*.csv", "*/*.csv"])
def test_unfinished_files_are_skipped_by_folders_and_globs_alike(tmp_path, pattern):
    write(
        tmp_path,
        {"a/0.csv": "user\nann\n", "_temporary/0.csv": "user\nbo\n", "a/.0.csv": "user\ncy\n", "a/_SUCCESS": ""},
    )
    assert read(tmp_path / pattern, ID) == [("ann",)]


def test_fields_that_are_only_in_the_path(tmp_path):
    places = {
        "country=DE/day=2024-03-04": "ann",
        "country=F%2FR/day=2024-03-05": "bo",
        "country=__HIVE_DEFAULT_PARTITION__/day=2024-03-05": "cy",
    }
    write(tmp_path, {f"{place}/0.jsonl": f'{{"user": "{user}"}}' for place, user in places.items()})
    assert sorted(read(tmp_path, KEYED | {"time": "day"})) == [
        ("ann", "DE", "2024-03-04T00:00:00Z"),
        ("bo", "F/R", "2024-03-05T00:00:00Z"),
        ("cy", None, "2024-03-05T00:00:00Z"),
    ]


def test_a_job_whose_fields_are_all_in_the_path_is_told_so(tmp_path):
    write(tmp_path, {"user=ann/0.csv": "page\nhome\n"})
    with pytest.raises(PanprivError, match="only in the path"):
        read(tmp_path, ID)


@pytest.mark.parametrize("folder", ["user id", "User%20ID"])
@pytest.mark.parametrize("content", ["at\nnever\n", "page\nhome\n", '{"page": 1}', '{"at": ', "PAR1 cut short", None])
def test_no_error_shows_an_id_that_names_a_folder(panpriv, folder, content):
    path = f"in/day=1/{folder}=CANARY/0.csv"
    write(".", {path: content or ""})
    if content is None:
        Path(path).with_name("link.csv").symlink_to("nowhere")
    job = panpriv.write_job(input={"path": "in/*/*/*"}, fields={"id": "user id", "time": "at"}, window={"size": "1d"})
    for command in (["run", job], ["evaluate", job], ["init", "in/*/*/*", "--id=user id", "--time=at", "-o=new.yaml"]):
        message = panpriv.refusal(*command)
        assert f"day=1/{folder}=*/" in message and "CANARY" not in message


@pytest.fixture
def spark_stream(tmp_path):
    """It has been moved since, and its last batch was run twice. The compact batch has let an old file go."""
    logs = {"8": ["expired"], "9.compact": ["a b"], "10": ["second"]}
    for batch, names in logs.items():
        entries = [{"path": f"s3a://old/n=1/{name.replace(' ', '%20')}.csv", "action": "add"} for name in names]
        write(tmp_path, {f"in/_spark_metadata/{batch}": "\n".join(["v1", *map(json.dumps, entries)])})
    files = {"a b": "ann", "first": "bo", "second": "bo"}
    write(tmp_path, {f"in/n=1/{name}.csv": f"user\n{user}\n" for name, user in files.items()})
    return tmp_path / "in"


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]], ids=["here", "on Beam"])
def test_a_spark_streams_failed_batch_is_left_out_and_counted(panpriv, spark_stream, options):
    panpriv.rows(*options, input={"path": str(spark_stream)})
    assert "does not list them: 1." in panpriv.err
    assert "2 rows read" in panpriv.err


def test_a_glob_or_a_log_that_is_out_of_date_leaves_nothing_out(spark_stream):
    assert read(spark_stream / "*", ID) == [("ann",), ("bo",), ("bo",)]
    (spark_stream / "n=1" / "a b.csv").rename(spark_stream / "n=1" / "compacted.csv")
    assert read(spark_stream, ID) == [("ann",), ("bo",), ("bo",)]


def test_a_stream_that_became_a_delta_table_is_read_as_that(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"user": ["ann"]}))
    (first,) = tmp_path.glob("*.parquet")
    write(tmp_path, {"_spark_metadata/0": "v1\n" + json.dumps({"path": first.as_uri(), "action": "add"})})
    deltalake.write_deltalake(tmp_path, pa.table({"user": ["bo"]}), mode="append")
    assert sorted(read(tmp_path, ID)) == [("ann",), ("bo",)]


def test_a_damaged_spark_log_is_named(spark_stream):
    write(spark_stream, {"_spark_metadata/11": "v1\n{"})
    with pytest.raises(PanprivError, match="_spark_metadata: Spark's log is damaged"):
        read(spark_stream, ID)
