"""A user's PCollection as a job's input. Its elements are rows, whole tables, or messages in JSON."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.connectors.frames import FRAME_NAME, FrameSource, frame_splits
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.frames import is_missing
from panpriv_beam.parsing.formats.batch import Batch
from panpriv_beam.parsing.formats.records import RecordColumns
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.parsing.rows import NOT_BAD, cleaned_rows
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.cleaning import Cleaner, Query
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.parsing.values.matching import Matching
from panpriv_beam.running.beam.job_steps import FINDINGS
from panpriv_beam.running.incremental.manifest import Manifest
from panpriv_beam.running.reading import Findings
from panpriv_beam.transforms.metrics import count, count_dropped
from panpriv_beam.transforms.route import BATCH_ELEMENTS, IS_TABLE
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import EARLIEST, LATEST, iso

HAS_FIELD = "elements_with|"
"""Before a field's name, it counts the batches in which some element had that field."""
ELEMENTS = "elements"
_MATCHING = "matching|"
"""Among a batch job's findings, it leads the counts of each listed value. Those are not metrics."""
_NOT_AN_ELEMENT = (
    "A job's elements must be dicts, Beam rows, named tuples, tables or messages in JSON, all of one kind."
)
_NO_TIMESTAMP = (
    "An element has no timestamp between 1900 and 2200. Name its time in fields.time, or stamp the elements."
)


class ElementSource(FrameSource):
    """To a state_dir, a bounded PCollection is one file that each run rewrites."""

    has_messages = True

    def __init__(self, parsing: Parsing, is_stream: bool) -> None:
        super().__init__(parsing, None)
        self.is_stream = is_stream
        self.has_listing = not is_stream


class ReadElements(beam.DoFn):
    """Cleans a batch of elements at a time. For a batch job it gives its findings too. Its input is not in windows."""

    path = FRAME_NAME
    """For the manifest."""

    def __init__(
        self, queries: Sequence[Query], side: int, clean: Callable[..., Iterable[ColumnSets]], is_stream: bool
    ) -> None:
        """`clean` takes a list of elements or one table, their timestamps, and the operator's counts."""
        self._queries = queries
        self._side = side
        self._clean = clean
        self._is_stream = is_stream

    def start_bundle(self) -> None:
        self._findings = Findings(Counter(), Manifest())
        self._elements: list[Any] = []
        self._times: list[int] = []

    def process(self, element: Any, stamped: Any = beam.DoFn.WindowedValueParam) -> Iterable[Any] | None:
        if IS_TABLE[type(element)]:
            return self._events(element, np.full(len(element), stamped.timestamp_micros))
        self._elements.append(element)
        self._times.append(stamped.timestamp_micros)
        return self._flush() if len(self._elements) >= BATCH_ELEMENTS else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush()
        counts, manifest = self._findings
        for name, amount in counts.items():
            if not name.startswith(_MATCHING):
                (count_dropped if self._is_stream and name.startswith("skipped_") else count)(name, amount)
        if not self._is_stream:
            yield beam.pvalue.TaggedOutput(FINDINGS, _stamped((dict(counts), manifest), EARLIEST))

    def _flush(self) -> Iterator[Any]:
        elements, times, self._elements, self._times = self._elements, self._times, [], []
        return self._events(elements, np.array(times))

    def _events(self, elements: Any, times: np.ndarray) -> Iterator[Any]:
        self._findings.counts[ELEMENTS] += len(times)
        if not len(times):
            return
        for events in self._clean(elements, times, self._findings.counts):
            if not self._is_stream:
                self._findings.manifest.note(self._side, self, self._queries, events)
            yield _stamped(events, int(times.max()))


class JobCleaner:
    """Reads elements as the command reads files and messages. In a stream, a bad one is skipped and counted."""

    def __init__(self, cleaner: Cleaner, side: int, is_stream: bool) -> None:
        self._cleaner = cleaner
        self._side = side
        self._decoder = MessageDecoder(cleaner)
        self._is_stream = is_stream
        self._needs_timestamps = any(
            query.plan.timeline != Timeline() and not query.selection.time for query in cleaner.queries
        )

    def __call__(self, elements: Any, times: np.ndarray, counts: Counter[str]) -> Iterator[ColumnSets]:
        if self._needs_timestamps and not EARLIEST <= times.min() <= times.max() < LATEST:
            raise PanprivError(_NO_TIMESTAMP)
        times = np.maximum(times, EARLIEST)  # The time of one with no timestamp would overflow.
        if not isinstance(elements, list):
            counts.update(HAS_FIELD + column.name for column in self._cleaner.columns)
            batches = (batch for split in frame_splits(elements, self._cleaner) for batch in split.batches())
            yield from (
                self._cleaned(batch, times[: len(next(iter(batch.columns.values())))], counts) for batch in batches
            )
        elif _is_a_message(elements[0]):
            yield self._of_messages(list(map(_payload, elements)), times, counts)
        else:
            yield self._of_rows(elements, times, counts)
        if not self._is_stream:
            for prefix, matching in self._matchings():
                matching.note_in(counts, prefix)
        self._cleaner.settle_counts(counts, may_stop=False)

    def check_whole(self, counts: Counter[str]) -> None:
        """What the command checks at the end of a file. Takes the counts of all the bundles of a batch job."""
        has_elements = counts["rows"] or counts["messages"]
        for column in self.required_columns:
            if has_elements and not counts[HAS_FIELD + column.name]:
                raise PanprivError(f"No element has the field {column.name!r}. Correct {column.setting}.")
        for prefix, matching in self._matchings():
            matching.take_up(counts, prefix)
        self._cleaner.settle_counts(Counter(), may_stop=True)

    @property
    def required_columns(self) -> list[Column]:
        return [column for column in self._cleaner.columns if column.name not in self._cleaner.parsing.optional_fields]

    def _matchings(self) -> list[tuple[str, Matching]]:
        return [(f"{_MATCHING}{self._side}|{at}|", each) for at, each in enumerate(self._cleaner.matchings)]

    def _of_messages(self, messages: list[bytes | None], times: np.ndarray, counts: Counter[str]) -> ColumnSets:
        if not self._decoder.look_at([]) or self._decoder.unseen:
            self._decoder.look_at(messages)
        if self._decoder.look_at([]):  # Until some field has been seen, none is listed as unseen.
            unseen = self._decoder.unseen
            counts.update(HAS_FIELD + column.name for column in self._cleaner.columns if column not in unseen)
        events, dropped, _ = self._decoder.decode(messages, times)
        causes = [cause for cause in dropped.values() if f"skipped_{cause}" not in NOT_BAD]
        if causes and not self._is_stream and self._cleaner.parsing.on_bad_row == "fail":
            raise PanprivError(
                f"A message is bad ({causes[0].replace('_', ' ')}), so nothing was published. "
                "To count such messages and go on, set input.on_bad_row: skip."
            )
        counts["messages"] += len(messages)
        counts.update(f"skipped_{cause}" for cause in dropped.values())
        return events

    def _of_rows(self, rows: list[Any], times: np.ndarray, counts: Counter[str]) -> ColumnSets:
        records = RecordColumns(self._cleaner.columns + self._cleaner.operations, self._cleaner.parsing.decimal)
        faults = {at: fault for at, row in enumerate(rows) if (fault := records.add(_as_dict(row)))}
        counts.update(HAS_FIELD + column.name for column in records.seen)
        batch = Batch(
            records.take(), lambda _: "an element", [(lambda: "an element", fault) for fault in faults.values()]
        )
        return self._cleaned(batch, np.delete(times, list(faults)), counts)

    def _cleaned(self, batch: Batch, times: np.ndarray, counts: Counter[str]) -> ColumnSets:
        if not self._is_stream:
            return cleaned_rows(batch, "The input", self._cleaner, counts, times if self._needs_timestamps else None)
        events, bad, _ = self._cleaner.clean(batch.columns, times)
        counts["messages"] += len(times) + len(batch.unreadable)
        counts.update(f"skipped_{fault.cause}" for _, fault in batch.unreadable)
        for _, fault, rows in bad:
            counts[f"skipped_{fault.cause}"] += rows.size
        return events


def _stamped(value: Any, micros: int) -> WindowedValue:
    return WindowedValue(value, Timestamp(micros=max(micros, EARLIEST)), (GlobalWindow(),))


def _is_a_message(element: Any) -> bool:
    """As Beam's readers of text, Kafka and Pub/Sub give them."""
    is_a_pair = type(element) is tuple and len(element) == 2
    return isinstance(element, bytes | str) or is_a_pair or type(element).__name__ == "PubsubMessage"


def _payload(message: Any) -> bytes | None:
    data = message[1] if isinstance(message, tuple) else getattr(message, "data", message)
    if not isinstance(data, str | bytes | None):
        raise PanprivError(_NOT_AN_ELEMENT)
    return data.encode("utf-8", "surrogatepass") if isinstance(data, str) else data


def _as_dict(row: Any) -> dict[str, Any]:
    if isinstance(row, Mapping):
        fields = row
    elif hasattr(row, "_asdict"):
        fields = row._asdict()
    elif dataclasses.is_dataclass(row):
        fields = {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    else:
        raise PanprivError(_NOT_AN_ELEMENT)
    return {str(name): _plain(value) for name, value in fields.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Timestamp):
        return iso(value.micros) if EARLIEST <= value.micros < LATEST else str(value)
    if isinstance(value, np.generic):
        return str(value) if isinstance(value, np.datetime64) else value.item()
    if hasattr(value, "_asdict"):
        return _as_dict(value)
    return None if is_missing(value) else value
