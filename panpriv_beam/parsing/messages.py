"""From a batch of messages to events. A bad message is left out by its cause, and never stops a job by itself."""

import base64
import copy
import json
from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
import pyarrow as pa

from panpriv_beam import limits
from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.parsing.avro_messages import AvroColumns
from panpriv_beam.parsing.formats.json_objects import JsonColumns
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.parsing.values.marks import RowMarks
from panpriv_beam.windowing.windows import EARLIEST

TIME_ATTRIBUTE = "input.pubsub.time_attribute"
_HEARTBEATS = (b"", b"{}")
_LETTER_BYTES = 2**18  # So that a letter about an oversized message is not itself too large to send.


class Decoded(NamedTuple):
    events: ColumnSets
    dropped: dict[int, str]
    """The cause, by the message's position."""
    marks: list[RowMarks]
    """For each query, in a live stream."""


class MessageDecoder:
    def __init__(self, cleaner: Cleaner) -> None:
        parsing = cleaner.parsing
        self._cleaner = cleaner
        self._attribute = next((column for column in cleaner.columns if column.setting == TIME_ATTRIBUTE), None)
        self._columns = [column for column in cleaner.columns if column is not self._attribute]
        self._format: JsonColumns | AvroColumns = JsonColumns(self._columns + cleaner.operations, parsing.decimal)
        if parsing.avro:
            self._format = AvroColumns(parsing.avro, self._columns + cleaner.operations, parsing.decimal)

    def uncounted(self) -> "MessageDecoder":
        """For a first look at a live stream's messages. It shares the schemas, but no counts."""
        other = copy.copy(self)
        other._cleaner = Cleaner(self._cleaner.parsing, self._cleaner.queries, is_live=True)
        return other

    def decode(
        self,
        messages: Sequence[bytes | None],
        arrived: np.ndarray,
        attributes: Sequence[str | None] = (),
        clock: int | None = None,
    ) -> Decoded:
        """`arrived` has their own times, and `attributes` the values of Pub/Sub's time attribute."""
        rows, dropped = np.arange(len(messages)), {}
        if not all(messages) or max(map(len, filter(None, messages)), default=0) > limits.MESSAGE_BYTES:
            dropped = {
                at: "oversized" if data else "null_value" for at, data in enumerate(messages) if not _is_usable(data)
            }
            rows = np.delete(rows, list(dropped))
        raw, faults = self._format.decode(list(filter(_is_usable, messages) if dropped else filter(None, messages)))
        dropped |= {int(rows[at]): fault.cause for at, fault in faults.items()}
        rows = np.delete(rows, list(faults))
        if self._attribute:
            raw[self._attribute] = pa.array(attributes, pa.string()).take(rows)
        events, bad, marks = self._cleaner.clean(raw, arrived[rows], clock=clock)
        for _, fault, positions in bad:
            dropped |= dict.fromkeys(rows[positions].tolist(), fault.cause)
        if dropped:
            marks = [self._of_all(each, rows, messages, arrived) for each in marks]
        return Decoded(events, dropped, marks)

    def _of_all(
        self, marks: RowMarks, rows: np.ndarray, messages: Sequence[bytes | None], arrived: np.ndarray
    ) -> RowMarks:
        """From the rows that were decoded. The others are bad. Tombstones and heartbeats lie in no window."""
        times, is_bad = arrived.copy(), np.ones(len(messages), bool)
        is_suspect = is_bad & (self._cleaner.parsing.on_bad_row == "fail")
        is_filtered = ~is_bad
        times[rows], is_suspect[rows], is_bad[rows], is_filtered[rows] = marks
        times[[at for at, data in enumerate(messages) if (data or b"") in _HEARTBEATS]] = EARLIEST - 1
        return RowMarks(times, is_suspect, is_bad, is_filtered)

    def look_at(self, sample: Sequence[bytes | None]) -> bool:
        """Notes which columns these messages have, and says whether any message so far has had one."""
        read = self._format.one_by_one if isinstance(self._format, JsonColumns) else self._format.decode
        read(list(filter(_is_usable, sample)))
        return bool(self._format.seen)

    @property
    def unseen(self) -> list[Column]:
        """The columns that no message looked at has had, unless none has had any."""
        return [column for column in self._columns if self._format.seen and column not in self._format.seen]


def dead_letter(cause: str, data: bytes | None) -> bytes:
    data = data or b""
    letter = {"cause": cause, "bytes": len(data), "base64": base64.b64encode(data[:_LETTER_BYTES]).decode()}
    return json.dumps(letter).encode()


def _is_usable(data: bytes | None) -> TypeGuard[bytes]:
    return data is not None and 0 < len(data) <= limits.MESSAGE_BYTES
