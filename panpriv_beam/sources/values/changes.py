"""Notices the updates and deletes of a database's change log. Summed as events, they would count a row again."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.sources.values.columns import Column, plain_name
from panpriv_beam.sources.values.faults import Fault
from panpriv_beam.sources.values.labels import Labels

CHANGE = Fault(
    "change",
    "The row is an update or a delete in a change log, and would be counted as one more event. Say which operations "
    "count with where, such as where: {op: [c, r]} for Debezium's inserts, or read the table's current rows.",
    needs_setting=True,
)

_CHANGES = {
    "op": ("u", "d", "t"),  # Debezium
    "operationType": ("update", "replace", "delete"),  # MongoDB
    "type": ("update", "delete", "UPDATE", "DELETE"),  # Maxwell and Canal
    "__op": ("u", "d"),  # Debezium, flattened
    "__deleted": ("true",),
    "_change_type": ("update_preimage", "update_postimage", "delete", "UPDATE", "DELETE"),  # Delta, BigQuery
    "METADATA$ACTION": ("DELETE",),  # Snowflake
    "Op": ("U", "D", "u", "d"),  # AWS DMS
}
"""The values that mean an update or a delete, by the name of the field that has the operation."""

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


def is_a_change(column: Column, operations: Labels) -> np.ndarray:
    changes = pa.array(_CHANGES[column.name.rpartition(".")[2]])
    return np.asarray(pc.is_in(operations.distinct, changes)).take(operations.rows)


def _column(name: str) -> Column:
    return Column("operation", name, "a change log's operation")
