"""Takes Kafka topics as a batch input: every record that they hold when the job starts. Watermarks play no part."""

import copy
import itertools
import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.connectors.backlog import Partition
from panpriv_beam.connectors.kafka.end_offsets import ends_now
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import Record, Topics, TopicSettings, settings_of_topics, topics_of
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.messages import Decoded, MessageDecoder
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.windowing.coverage import COMPACTED, DELETED, OPEN_TRANSACTION, Gap
from panpriv_beam.windowing.windows import now

_SPLIT_RECORDS = 2**20
_SAMPLE_RECORDS = 1000
_LOOKED_AT = 3
_TRANSACTION_SECONDS = 10


class KafkaSplit(NamedTuple):
    settings: KafkaInput
    decoder: MessageDecoder
    partition: Partition
    offsets: range

    @property
    def size(self) -> int:
        return 100 * len(self.offsets)

    def events(self, cleaner: Cleaner, counts: Counter[str]) -> Iterator[ColumnSets]:
        decoder = copy.deepcopy(self.decoder)  # Another thread may have a split of the same topic.
        with topics_of(self.settings) as topics:
            for records in topics.read(self.partition, self.offsets):
                events, dropped, _ = _decoded(decoder, records)
                counts["messages"] += len(records)
                counts.update(f"skipped_{cause}" for cause in dropped.values())
                yield events


def kafka_splits(settings: KafkaInput, cleaner: Cleaner, is_vouched_for: bool) -> tuple[list[KafkaSplit], list[Gap]]:
    """The operator's word stands for what was deleted or compacted, of which the brokers cannot say when it was."""
    decoder = MessageDecoder(cleaner)
    with topics_of(settings) as topics:
        topics.partitions()  # That names a missing topic.
        ends = ends_now(settings).offsets
        held = _once_settled(topics, ends)
        if absent := absent_columns(topics, held, decoder):
            raise PanprivError(f"None of the topic's first or last messages has the field {absent[0]}. Correct it.")
        gaps = []
        if any(held[partition].stop < end for partition, end in ends.items()):
            gaps.append(Gap(None, None, OPEN_TRANSACTION))
        for partition, offsets in held.items():
            if offsets.start > 0 and (offsets or not is_vouched_for):
                gaps.append(Gap(None, deleted_until(topics, partition, offsets, decoder, now()), DELETED))
    lag = (settings_of_topics(settings) or TopicSettings()).compaction_lag
    if lag is not None and not is_vouched_for:
        gaps.append(Gap(None, now() - lag, COMPACTED))
    splits = [
        KafkaSplit(settings, decoder, partition, offsets[at : at + _SPLIT_RECORDS])
        for partition, offsets in held.items()
        for at in range(0, len(offsets), _SPLIT_RECORDS)
    ]
    return splits, gaps


def deleted_until(topics: Topics, partition: Partition, held: range, decoder: MessageDecoder, present: int) -> int:
    """The time before which a partition's deleted events lie, by the first that are left. With none left, it is now.

    A few are looked at, so that one wrong clock does not decide it.
    """
    records = list(
        itertools.islice(itertools.chain.from_iterable(topics.read(partition, held, _LOOKED_AT)), _LOOKED_AT)
    )
    by_query = _decoded(decoder, records).events.by_query if records else ()
    times = [int(each.reach.max()) for each in by_query if each.reach is not None and each.reach.size]
    return min(max(times or [record.time for record in records], default=present), present)


def _once_settled(topics: Topics, ends: dict[Partition, int]) -> dict[Partition, range]:
    """Gives the transactions that were open at the start a moment to end."""
    deadline = time.monotonic() + _TRANSACTION_SECONDS
    while True:
        held = {partition: topics.offsets(partition) for partition in ends}
        if all(held[partition].stop >= end for partition, end in ends.items()) or time.monotonic() > deadline:
            return held
        time.sleep(0.2)


def absent_columns(topics: Topics, held: dict[Partition, range], decoder: MessageDecoder) -> list[Column]:
    """Those that neither the first nor the last records of any partition have."""
    for partition, offsets in held.items():
        for some in (offsets[-_SAMPLE_RECORDS:], offsets[:_SAMPLE_RECORDS]):
            values = [record.value for batch in topics.read(partition, some) for record in batch]
            if decoder.look_at(values) and not decoder.unseen:
                return []
    return decoder.unseen


def _decoded(decoder: MessageDecoder, records: list[Record]) -> Decoded:
    return decoder.decode([record.value for record in records], np.array([record.time for record in records]))
