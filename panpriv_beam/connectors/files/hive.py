"""Fields that a path holds, in folders named as Hive names them: country=DE/."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote, unquote

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.values.cleaning import Query

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_of(path: str) -> dict[str, str | None]:
    folders = (folder.partition("=") for folder in path.split("/")[:-1])
    return {unquote(name): None if value == _NULL else unquote(value) for name, mark, value in folders if mark}


@contextlib.contextmanager
def hiding_ids(queries: Iterable[Query]) -> Iterator[None]:
    """An error names its file. If the files are partitioned by ID, that folder is shown as user=*/."""
    try:
        yield
    except PanprivError as error:
        for name in {column.name.strip() for query in queries for column in query.selection.id.inputs}:
            folder = f"({re.escape(name)}|{re.escape(quote(name))})=[^/]*/"
            error.args = (re.sub(folder, r"\1=*/", str(error), flags=re.IGNORECASE),)
        raise
