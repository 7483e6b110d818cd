"""Reads each column of one batch once, however many queries take it."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Amounts
from panpriv_beam.events.ids import Ids
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.amounts import COARSELY_ROUNDED, NO_AMOUNT, read_amounts
from panpriv_beam.parsing.values.columns import Column, RawColumns
from panpriv_beam.parsing.values.decimals import read_decimals
from panpriv_beam.parsing.values.deriving import NO_DERIVED_TIME
from panpriv_beam.parsing.values.faults import Fault, Faults
from panpriv_beam.parsing.values.identifiers import IdReader
from panpriv_beam.parsing.values.labels import Labels
from panpriv_beam.parsing.values.text import tidied
from panpriv_beam.parsing.values.times import read_times

Found = list[tuple[Column, Fault, np.ndarray]]


class Unreadable(Exception):
    """A whole column is of no use. Its arguments are the column and the fault."""


class BatchValues:
    def __init__(self, raw: RawColumns, parsing: Parsing, ids: IdReader) -> None:
        self._raw = raw
        self._parsing = parsing
        self._ids = ids
        self._known: dict[Any, tuple[Any, Faults]] = {}
        self.counts = Counter[str]()
        """Of the amounts that are blank, and that rounding has moved far."""

    @property
    def operations(self) -> list[Column]:
        return [column for column in self._raw if column.role == "operation"]

    def ids(self, column: Column, found: Found) -> Ids:
        def read(faults: Faults) -> Ids:
            ids = self._ids.read(tidied(self._raw[column], faults), faults)
            return Ids(ids.fill_null(pa.scalar(0).cast(ids.type)) if ids.null_count else ids)

        result: Ids = self._once(column, column, read, found)
        return result

    def labels(self, column: Column, found: Found) -> Labels:
        result: Labels = self._once(column, column, lambda faults: Labels.read(self._raw[column], faults), found)
        return result

    def holds(self, condition: Column) -> np.ndarray:
        return np.asarray(self._raw[condition].fill_null(False).to_numpy(zero_copy_only=False))

    def amounts(self, column: Column, kind: Amounts, found: Found) -> tuple[np.ndarray, np.ndarray | None]:
        """With the rows that have none."""

        def read(faults: Faults) -> tuple[np.ndarray, np.ndarray | None]:
            text = tidied(self._raw[column], faults)
            if kind is Amounts.DECIMAL:
                amounts, new = read_decimals(text, self._parsing.decimal)
            else:
                amounts, new = read_amounts(text, self._parsing.scale, self._parsing.decimal)
            remarks = {fault: rows for fault, rows in new if fault in (NO_AMOUNT, COARSELY_ROUNDED)}
            faults += [(fault, rows) for fault, rows in new if fault not in remarks]
            self.counts |= Counter({fault.cause: int(rows.sum()) for fault, rows in remarks.items()})
            return amounts, remarks.get(NO_AMOUNT)

        result: tuple[np.ndarray, np.ndarray | None] = self._once((column, kind), column, read, found)
        return result

    def times(self, columns: tuple[Column, ...], zone: str, found: Found) -> np.ndarray:
        def read(faults: Faults) -> np.ndarray:
            parts = [tidied(self._raw[column], faults) for column in columns]
            times, new = read_times(parts[0] if len(parts) == 1 else _joined(parts), self._parsing.time_format, zone)
            is_derived = any(column.expression for column in columns)
            faults += [(NO_DERIVED_TIME, rows) for _, rows in new] if is_derived else new
            return times

        return np.asarray(self._once((columns, zone), columns[0], read, found), np.int64)

    def _once(self, name: Any, column: Column, read: Callable[[Faults], Any], found: Found) -> Any:
        if name not in self._known:
            faults: Faults = []
            try:
                self._known[name] = read(faults), faults
            except MemoryError:
                raise
            except (PanprivError, pa.ArrowException) as error:
                said = (
                    str(error)
                    if isinstance(error, PanprivError)
                    else f"Its type, {self._raw[column].type}, does not fit."
                )
                raise Unreadable(column, Fault(f"bad_{column.role}", said, needs_setting=True)) from None
        result, faults = self._known[name]
        found += [(column, fault, mask) for fault, mask in faults]
        return result


def _joined(parts: list[pa.Array]) -> pa.Array:
    """A date and a time of day, as one text."""
    date, clock = parts
    if pa.types.is_timestamp(date.type):
        date = date.cast(pa.date32())
    return pc.binary_join_element_wise(date.cast(pa.string()), clock.cast(pa.string()), " ")
