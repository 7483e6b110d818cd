"""A Spark stream lists the files that it has committed. Those of its failed batches stay too, and repeat rows."""

import json
import posixpath
import re
import urllib.parse

from panpriv_beam import storage
from panpriv_beam.connectors.files.listing import fixed_part
from panpriv_beam.connectors.source import File
from panpriv_beam.errors import PanprivError

_FOLDER = "_spark_metadata"
_BATCH = re.compile(r"(?P<number>[0-9]+)(?P<is_compact>\.compact)?")


def committed_files(pattern: str, files: list[File]) -> list[File]:
    """As in Spark, the log applies only when the folder itself is named, with no wildcard."""
    if fixed_part(pattern) != pattern.rstrip("/"):
        return files
    log = storage.join(storage.absolute(pattern), _FOLDER)
    with storage.naming(log):
        committed = {name for batch in _current_batches(log) for name in _names_in(storage.join(log, batch))}
    kept = [file for file in files if posixpath.basename(file.path) in committed]
    is_out_of_date = len(kept) < len(committed)  # Its files have been compacted or deleted since.
    return files if is_out_of_date or not committed else kept


def _current_batches(log: str) -> list[str]:
    """A compact batch takes the place of all before it."""
    batches = list(filter(None, map(_BATCH.fullmatch, storage.files_under(log))))
    first = max((int(each["number"]) for each in batches if each["is_compact"]), default=0)
    return [each[0] for each in batches if int(each["number"]) >= first]


def _names_in(batch: str) -> list[str]:
    """Without their folders, which may have moved. Each name has a UUID in it."""
    try:
        _version, *entries = storage.read(batch).splitlines()
        return [posixpath.basename(urllib.parse.unquote(json.loads(entry)["path"])) for entry in entries]
    except (ValueError, LookupError, TypeError):
        raise PanprivError(
            "Spark's log is damaged. Restore it, or end input.path with /* to read every file."
        ) from None
