"""Tables keep files that are no longer part of them. Delta is read through its log; the others are refused."""

import functools
import urllib.parse
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from panpriv_beam import storage
from panpriv_beam.connectors.files.spark_log import committed_files
from panpriv_beam.connectors.source import File
from panpriv_beam.errors import PanprivError

_MARKS = {
    "Delta": ("_delta_log", ".json"),
    "Apache Hudi": (".hoodie", ".properties"),
    "Apache Iceberg": ("metadata", ".metadata.json"),
    "Apache Paimon": ("schema", "schema-0"),
}
"""The subfolder that each kind of table has, and how a file's name in it ends."""
_Partition = dict[str, str | None]
_WHY_NOT = (
    "whose folder also holds deleted and superseded rows. Export its current rows as Parquet, or convert it to Delta."
)


def current_files(pattern: str, list_files: Callable[[], list[File]]) -> tuple[list[File], int]:
    """And how many a Spark stream has not committed. A single file that is named outright is read as it is."""
    files = list_files()
    if [storage.absolute(file.path) for file in files] == [storage.absolute(pattern)]:
        return files, 0
    kind_of = functools.cache(_kind_of)
    root_of = functools.cache(lambda folder: next(filter(kind_of, _folders_from(folder)), None))
    roots = {root_of(_folder_of(file)) for file in files} - {None}
    logs = {root: _logged_files(root) for root in sorted(filter(None, roots))}
    if logs:  # A writer adds its files before its log, so a listing that follows the log has all of them.
        files = list_files()
    loose = [file for file in files if root_of(_folder_of(file)) is None]
    result = committed_files(pattern, loose)
    uncommitted = len(loose) - len(result)
    by_path = {storage.absolute(file.path): file for file in files} if logs else {}
    for root, log in logs.items():
        with storage.naming(root):
            result += _of_delta(root, log, by_path)
    return result, uncommitted


def _folder_of(file: File) -> str:
    return storage.absolute(file.path).rpartition("/")[0]


def _folders_from(folder: str) -> Iterator[str]:
    """The folder, and each above it."""
    parts = folder.split("/")
    for count in range(len(parts), 2 if storage.is_remote(folder) else 1, -1):
        yield "/".join(parts[:count])


def _kind_of(folder: str) -> str | None:
    if "=" in folder.rpartition("/")[2]:  # A partition, of which there can be very many.
        return None
    for kind, (subfolder, ending) in _MARKS.items():
        with storage.naming(folder):
            if storage.any_under(storage.join(folder, subfolder), ending):
                return kind
    return None


def _logged_files(root: str) -> dict[str, _Partition]:
    """Each current file's name, and its partition's values."""
    with storage.naming(root):
        if (kind := _kind_of(root)) != "Delta":
            raise PanprivError(f"It is an {kind} table, {_WHY_NOT}")
        actions = pa.table(_delta_table(root).get_add_actions(flatten=True))
    partitioned = [name for name in actions.column_names if name.startswith("partition.")]
    values = {name.removeprefix("partition."): actions[name].cast(pa.string()).to_pylist() for name in partitioned}
    names = actions["path"].to_pylist()
    return {name: {field: each[at] for field, each in values.items()} for at, name in enumerate(names)}


def _of_delta(root: str, log: dict[str, _Partition], matched: dict[str, File]) -> list[File]:
    """Those of the log's files that the pattern matches. Every other one must be there too."""
    current, on_disk = [], functools.cache(lambda: storage.files_under(root))
    for name, partition in log.items():
        spellings = (urllib.parse.unquote(name), name)
        if file := next(filter(None, (matched.get(storage.join(root, each)) for each in spellings)), None):
            current.append(file._replace(partition=partition, may_lack_columns=True))
        elif not any(each in on_disk() for each in spellings):
            raise PanprivError(
                "The Delta table's log names a file that is not in its folder. Restore or repair the table."
            )
    return sorted(current, key=lambda file: file.path)


def _delta_table(root: str) -> Any:
    try:
        import deltalake
    except ImportError:
        raise PanprivError(
            "It is a Delta table, which is read through its log. Install this package with its delta extra."
        ) from None
    try:
        table = deltalake.DeltaTable(root)
        renames = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        may_mask = "deletionVectors" in (table.protocol().reader_features or ())
        masks = may_mask and pa.table(table.deletion_vectors().read_all()).num_rows
    except Exception as error:  # Its errors have no common base.
        raise PanprivError(f"The Delta table's log cannot be read ({type(error).__name__}). Check the table.") from None
    if masks:
        raise PanprivError(
            "The Delta table has deletion vectors, which are not read here. Run REORG TABLE … APPLY (PURGE)."
        )
    if renames:
        raise PanprivError("The Delta table has column mapping, which is not read here. Export its rows as Parquet.")
    return table
