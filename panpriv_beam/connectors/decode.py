"""Gathers a stream's messages into batches on Beam, and decodes each batch."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from panpriv_beam.connectors.source import Source
from panpriv_beam.parsing.messages import MessageDecoder, dead_letter
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.parsing.values.deriving import FAILED
from panpriv_beam.transforms.metrics import count, count_dropped
from panpriv_beam.windowing.windows import EARLIEST

DEAD_LETTERS = "dead_letters"
_BATCH_MESSAGES = 8192
_BATCH_BYTES = 2**24


class DecodeMessages(beam.DoFn):
    """Elements are Kafka's (key, value) pairs or Pub/Sub's messages. It does next to nothing for each."""

    def __init__(self, source: Source, cleaner: Cleaner) -> None:
        self._cleaner = cleaner
        self._decoder = MessageDecoder(cleaner)
        self._attribute = source.time_attribute
        self._keeps_letters = source.dead_letters is not None

    def start_bundle(self) -> None:
        self._messages: list[bytes | None] = []
        self._times: list[int] = []
        self._attributes: list[str | None] = []
        self._bytes = 0

    def process(self, element: Any, stamped: Any = beam.DoFn.WindowedValueParam) -> Iterable[Any] | None:
        data = element[1] if isinstance(element, tuple) else element.data
        self._messages.append(data)
        self._times.append(stamped.timestamp_micros)  # TimestampParam would build an object, at three times the cost.
        if self._attribute:
            self._attributes.append((element.attributes or {}).get(self._attribute))
        if data:
            self._bytes += len(data)
        return self._flush() if len(self._times) >= _BATCH_MESSAGES or self._bytes >= _BATCH_BYTES else None

    def finish_bundle(self) -> Iterator[Any]:
        return self._flush()

    def _flush(self) -> Iterator[Any]:
        messages, times, attributes = self._messages, self._times, self._attributes
        self.start_bundle()
        if not messages:
            return
        events, dropped, _ = self._decoder.decode(messages, np.array(times), attributes)
        count("messages", len(messages))
        for cause, amount in Counter(dropped.values()).items():
            count_dropped(f"skipped_{cause}", amount)
        self._cleaner.settle_counts(counts := Counter[str](), may_stop=False)
        for name in (name for name in counts if name.startswith(FAILED)):
            count_dropped(name, counts[name])
        for at, cause in dropped.items() if self._keeps_letters else ():
            yield beam.pvalue.TaggedOutput(DEAD_LETTERS, _stamped(dead_letter(cause, messages[at]), times[at]))
        yield _stamped(events, max(times))


def _stamped(value: Any, micros: int) -> WindowedValue:
    return WindowedValue(value, Timestamp(micros=max(micros, EARLIEST)), (GlobalWindow(),))
