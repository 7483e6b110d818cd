"""Storage that fails stops the job. It never passes for an empty folder."""

import ntpath
import os
from pathlib import Path
from types import SimpleNamespace

import deltalake
import pyarrow as pa
import pytest

from panpriv_beam import storage
from panpriv_beam.connectors.files import tables
from tests.running.nights import EXACT, NIGHTLY, counts, write_day


@pytest.mark.parametrize(
    ("locked", "path"),
    [("published", "log"), ("users", "log"), ("inner", "log"), ("inner", "log/*/*.csv"), ("inner", "log/**/*.csv")],
)
def test_a_folder_that_cannot_be_listed(panpriv, monkeypatch, locked, path):
    write_day(4, range(9), "inner/4.csv")
    write_day(4, range(9, 12), "other/4.csv")
    settings = NIGHTLY | {"input": {"path": path}}
    first, scandir = panpriv.rows(**settings), os.scandir

    def refusing(folder):
        if str(folder).rstrip("/").endswith(locked):
            raise PermissionError(13, "Permission denied", folder)
        return scandir(folder)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        assert f"{locked}: Permission denied" in panpriv.refusal("run", "job.yaml")
    assert panpriv.rows(**settings) == first and counts(first) == {"03-04": 12}


def test_a_linked_folder_is_read_once_and_a_broken_link_is_named(panpriv):
    write_day(4, range(9))
    write_day(4, range(9, 12), "../elsewhere/4.csv")
    for name, target in {"log/linked": "../elsewhere", "log/again": "../elsewhere", "elsewhere/back": "../log"}.items():
        Path(name).symlink_to(target)
    assert counts(panpriv.rows(**NIGHTLY)) == {"03-04": 12} and "12 rows read" in panpriv.err
    Path("log/unmounted").symlink_to("../nowhere")
    assert "log/unmounted" in panpriv.refusal("run", "job.yaml")


def test_a_record_that_was_lost_to_another_run_and_cannot_be_read_back(panpriv, monkeypatch):
    write_day(4, range(9))
    monkeypatch.setattr(storage, "write_new", lambda *_: False)
    assert "cannot be read back" in panpriv.refusal("run", panpriv.write_job(**NIGHTLY))
    assert not Path("out.jsonl").exists()


def test_the_record_is_on_the_disk_before_its_row_is_out(panpriv, monkeypatch):
    write_day(4, range(9))
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, Path("out.jsonl").exists())))
    panpriv.rows(**NIGHTLY)
    assert {(path.stat().st_ino, False) for path in Path("state/published").rglob("*")} <= set(synced)


@pytest.mark.parametrize("path", ["table", "table/*.parquet"])
@pytest.mark.parametrize("change", ["append", "compact"])
def test_a_delta_table_that_changes_between_its_listing_and_its_log(panpriv, monkeypatch, path, change):
    for user in range(3):
        deltalake.write_deltalake("table", pa.table({"user": [user]}), mode="append")
    opened = tables._delta_table

    def after_a_change(root):
        if change == "append":
            deltalake.write_deltalake("table", pa.table({"user": [3]}), mode="append")
        else:
            deltalake.DeltaTable("table").optimize.compact()
        return opened(root)

    monkeypatch.setattr(tables, "_delta_table", after_a_change)
    (row,) = panpriv.rows(input={"path": path}, statistics={"users": EXACT})
    assert round(row["value"]) == (4 if change == "append" else 3)


def test_windows_paths_are_compared_with_slashes(monkeypatch):
    monkeypatch.setattr(storage, "os", SimpleNamespace(path=ntpath, sep="\\"))
    assert storage.absolute("C:\\lake\\t\\a.parquet") == storage.join(storage.absolute("C:\\lake\\t"), "a.parquet")
