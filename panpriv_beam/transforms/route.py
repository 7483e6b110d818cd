"""The DoFns that feed `BundleSums`: they batch rows, pass tables on whole, and send its messages at a bundle's end."""

import os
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
from panpriv_beam.aggregation.message import UNCUT, Message, SealedMessage
from panpriv_beam.aggregation.shard import Sharding
from panpriv_beam.events.frames import is_frame_type
from panpriv_beam.transforms.metrics import count_all
from panpriv_beam.windowing.timeline import Timeline

BATCH_ELEMENTS = 8192
_LANE = str(os.urandom(1)[0] % 4)
"""Uncut messages are gathered in a few lanes, side by side."""


class _Tables(dict[type, bool]):
    """Whether a type of element holds many events. This is asked of every row, so it is looked up."""

    def __missing__(self, kind: type) -> bool:
        self[kind] = kind in (pa.Table, pa.RecordBatch, ColumnSets) or is_frame_type(kind)
        return self[kind]


IS_TABLE = _Tables()


def addressed(message: Message | SealedMessage) -> tuple[str, Message | SealedMessage]:
    """An uncut message goes to its worker's lane, whatever its events."""
    return _LANE if message.shard_key == UNCUT else f"{message.window}/{message.shard_key}", message


def shard_key_in(address: str) -> int:
    return int(address.partition("/")[2])


def beam_window(timeline: Timeline, step: int) -> Any:
    if timeline.windows is None:
        return GlobalWindow()
    return IntervalWindow(*(Timestamp(micros=edge) for edge in timeline.windows.bounds(step)))


class Route(beam.DoFn):
    """For elements in the global window whose timestamps do not matter. It does next to nothing for each row."""

    def __init__(
        self,
        sharding: Sharding,
        reader: Reader,
        side: int,
        input_is_windowed: bool,
        is_cut: bool = True,
        by_pane: bool = False,
    ) -> None:
        self._sharding = sharding
        self._timeline = sharding.plan.timeline
        self._reader = reader
        self._side = side
        self._is_cut = is_cut
        self._by_pane = by_pane
        self._input_is_windowed = input_is_windowed

    def start_bundle(self) -> None:
        self._sums = BundleSums(self._sharding, self._reader, self._side, self._is_cut, self._by_pane)
        self._rows: list[Any] = []

    def process(self, element: Any) -> Iterable[Any] | None:
        if IS_TABLE[type(element)]:
            return self._sent(self._sums.add(element, None, None))
        self._rows.append(element)
        return self._sent(self._add_rows()) if len(self._rows) >= BATCH_ELEMENTS else None

    def finish_bundle(self) -> Iterator[Any]:
        if seal := self._sharding.plan.seal:  # In setup, a failure would leave the input unread, and Flink would hang.
            seal.check()
        yield from self._sent(self._add_rows())
        yield from self._sent(self._sums.flush())
        count_all(self._sums.counts)
        del self._sums

    def _add_rows(self) -> Iterable[Message]:
        rows, self._rows = self._rows, []
        return self._sums.add(rows, None, None) if rows else ()

    def _sent(self, messages: Iterable[Message]) -> Iterator[Any]:
        for message in messages:
            window = (
                beam_window(self._timeline, self._sharding.windows_of(message)[0])
                if self._input_is_windowed
                else GlobalWindow()
            )
            yield WindowedValue(addressed(self._sharding.for_shuffle(message)), self._stamp(message), (window,))

    def _stamp(self, message: Message) -> Timestamp:
        """On its way, a message keeps the watermark from closing its window, or if it is uncut, its first step."""
        if self._timeline.windows is None:
            return GlobalWindow().max_timestamp()
        if self._is_cut:
            return Timestamp(micros=self._timeline.deadline(self._sharding.windows_of(message)[0]))
        # Prism fires a timer when the watermark is at its time, so this is a millisecond sooner.
        return Timestamp(micros=self._timeline.deadline(self._sums.first_steps[message.window]) - 1000)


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
        if IS_TABLE[type(element)]:
            return self._sent(self._sums.add(element, np.full(len(element), time), self._numbered(start)))
        self._rows.append(element)
        self._times.append(time)
        self._starts.append(start)
        return self._sent(self._add_rows()) if len(self._rows) >= BATCH_ELEMENTS else None

    def _add_rows(self) -> Iterable[Message]:
        rows, times, starts = self._rows, np.array(self._times), np.array(self._starts)
        self._rows, self._times, self._starts = [], [], []
        return self._sums.add(rows, times, self._numbered(starts)) if rows else ()

    def _numbered(self, starts: Any) -> Any:
        windows = self._timeline.windows
        return (starts - windows.offset) // windows.period if windows and self._input_is_windowed else None
