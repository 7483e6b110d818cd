"""Notices the updates and deletes of a database's change log. Summed as events, they would count a row again."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.parsing.values.columns import Column, plain_name
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.parsing.values.labels import Labels

_ADVICE = (
    "The row is an update or a delete in a change log, and would be counted as one more event. Name the operations "
    "that count in where{example}, or read the table's current rows."
)
CHANGE = Fault("change", _ADVICE.format(example=""), needs_setting=True)


class _Operations(NamedTuple):
    inserts: str
    changes: tuple[str, ...]


_BY_FIELD = {
    "op": _Operations("[c, r]", ("u", "d", "t")),  # Debezium
    "operationType": _Operations("insert", ("update", "replace", "delete")),  # MongoDB
    "type": _Operations("insert", ("update", "delete", "UPDATE", "DELETE")),  # Maxwell
    "__op": _Operations("[c, r]", ("u", "d")),  # Debezium, flattened
    "__deleted": _Operations("false", ("true",)),
    "_change_type": _Operations("insert", ("update_preimage", "update_postimage", "delete", "UPDATE", "DELETE")),
    "METADATA$ACTION": _Operations("INSERT", ("DELETE",)),  # Snowflake
    "Op": _Operations("I", ("U", "D", "u", "d")),  # AWS DMS
}
"""By the name of the field that has the operation."""

_BESIDE = {"before": "op", "after": "op", "fulldocument": "operationType"}
_IN_AN_ENVELOPE = re.compile(rf"(.*\.)?({'|'.join(_BESIDE)})\..+", re.IGNORECASE)
_FLAT = ("__op", "__deleted", "_change_type", "METADATA$ACTION", "Op")


def operations_beside(columns: Iterable[Column]) -> list[Column]:
    """Where a row's operation would be, if these fields lie in an envelope, as after.amount does."""
    envelopes = filter(None, (_IN_AN_ENVELOPE.fullmatch(column.name) for column in columns))
    return list(dict.fromkeys(_column((each[1] or "") + _BESIDE[each[2].lower()]) for each in envelopes))


def other_operations(columns: Sequence[Column]) -> list[tuple[Column, ...]]:
    """Fields that show a change log if a file has them. The first of each group has the operation."""
    groups: list[tuple[str, ...]] = [(name,) for name in _FLAT if columns]
    if any(plain_name(column.name).startswith("data.") for column in columns):
        groups.append(("type", "database", "table"))
    return [tuple(map(_column, names)) for names in groups]


def changes_in(column: Column, operations: Labels) -> tuple[Fault, np.ndarray]:
    """With a mask of the rows that are updates or deletes."""
    inserts, changes = _BY_FIELD[column.name.rpartition(".")[2]]
    advice = _ADVICE.format(example=f", such as where: {{{column.name}: {inserts}}} for inserts")
    is_a_change = np.asarray(pc.is_in(operations.distinct, pa.array(changes)))
    return CHANGE._replace(advice=advice), is_a_change.take(operations.rows)


def _column(name: str) -> Column:
    return Column("operation", name, "a change log's operation")
