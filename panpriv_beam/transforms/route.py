"""The DoFns that feed `BundleSums`: they batch rows, pass tables on whole, and send its messages at a bundle's end."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindow, IntervalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import ColumnSets, Reader
from panpriv_beam.aggregation.message import Message, SealedMessage
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.events.frames import is_frame_type
from panpriv_beam.transforms.metrics import count_all
from panpriv_beam.windowing.timeline import Timeline

_ROWS = 8192


class _Tables(dict[type, bool]):
    """Whether a type of element holds many events. This is asked of every row, so it is looked up."""

    def __missing__(self, kind: type) -> bool:
        self[kind] = kind in (pa.Table, pa.RecordBatch, ColumnSets) or is_frame_type(kind)
        return self[kind]


_IS_TABLE = _Tables()


def addressed(message: Message | SealedMessage) -> tuple[str, Message | SealedMessage]:
    return f"{message.window}/{message.shard_key}", message


def shard_key_in(address: str) -> int:
    return int(address.partition("/")[2])


def beam_window(timeline: Timeline, step: int) -> Any:
    if timeline.windows is None:
        return GlobalWindow()
    return IntervalWindow(*(Timestamp(micros=edge) for edge in timeline.windows.bounds(step)))


class Route(beam.DoFn):
    """For elements in the global window whose timestamps do not matter. It does next to nothing for each row."""

    def __init__(self, sharding: Sharding, reader: Reader, side: int, input_is_windowed: bool) -> None:
        self._sharding = sharding
        self._timeline = sharding.plan.timeline
        self._reader = reader
        self._side = side
        self._input_is_windowed = input_is_windowed

    def start_bundle(self) -> None:
        self._sums = BundleSums(self._sharding, self._reader, self._side, is_shuffled=True)
        self._rows: list[Any] = []

    def process(self, element: Any) -> Iterable[Any] | None:
        if _IS_TABLE[type(element)]:
            return self._sent(self._sums.add(element, None, None))
        self._rows.append(element)
        return self._sent(self._add_rows()) if len(self._rows) >= _ROWS else None

    def finish_bundle(self) -> Iterator[Any]:
        if seal := self._sharding.plan.seal:  # In setup, a failure would leave the input unread, and Flink would hang.
            seal.check()
        yield from self._sent(self._add_rows())
        yield from self._sent(self._sums.flush())
        count_all(self._sums.counts)
        del self._sums

    def _add_rows(self) -> Iterable[Message | SealedMessage]:
        rows, self._rows = self._rows, []
        return self._sums.add(rows, None, None) if rows else ()

    def _sent(self, messages: Iterable[Message | SealedMessage]) -> Iterator[Any]:
        # Stamped with its window's deadline, a message on its way keeps the watermark from closing that window.
        timeline, last = self._timeline, GlobalWindow().max_timestamp()
        for message in messages:
            window = beam_window(timeline, message.window) if self._input_is_windowed else GlobalWindow()
            deadline = Timestamp(micros=timeline.deadline(message.window)) if timeline.windows else last
            yield WindowedValue(addressed(message), deadline, (window,))


class RouteInWindows(Route):
    """For elements whose Beam window or timestamp matters."""

    def start_bundle(self) -> None:
        super().start_bundle()
        self._times: list[int] = []
        self._starts: list[int] = []

    def process(
        self, element: Any, timestamp: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
    ) -> Iterable[Any] | None:
        windows, time = self._timeline.windows, timestamp.micros
        start = window.start.micros if self._input_is_windowed else 0
        if self._reader.has_time and windows and self._input_is_windowed and time - start >= windows.period:
            return None  # Its own times place it, so of the sliding windows that it came in, only one may count.
        if _IS_TABLE[type(element)]:
            return self._sent(self._sums.add(element, np.full(len(element), time), self._numbered(start)))
        self._rows.append(element)
        self._times.append(time)
        self._starts.append(start)
        return self._sent(self._add_rows()) if len(self._rows) >= _ROWS else None

    def _add_rows(self) -> Iterable[Message | SealedMessage]:
        rows, times, starts = self._rows, np.array(self._times), np.array(self._starts)
        self._rows, self._times, self._starts = [], [], []
        return self._sums.add(rows, times, self._numbered(starts)) if rows else ()

    def _numbered(self, starts: Any) -> Any:
        windows = self._timeline.windows
        return (starts - windows.offset) // windows.period if windows and self._input_is_windowed else None
