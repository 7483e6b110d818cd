"""Reads every partition of a live input in this process, and knows exactly how far it has come in each."""

import contextlib
import operator
from typing import Any

import numpy as np

from panpriv_beam.connectors.backlog import Partition, Positions
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.kafka import kafka_client
from panpriv_beam.connectors.kafka.settings import KafkaInput
from panpriv_beam.connectors.kafka.topics import CONSUMER
from panpriv_beam.connectors.stream_source import Messages
from panpriv_beam.errors import Unreachable

_BATCH, _WAIT_SECONDS = 32_768, 0.05
_LIVE = {"fetch.wait.max.ms": 100, "reconnect.backoff.max.ms": 1000, "max.partition.fetch.bytes": 2**22}


class Consumer:
    def __init__(self, settings: KafkaInput, clock: CheckedClock) -> None:
        """It reads once it is given a place by `seek`."""
        self.positions: Positions = {}
        self.furthest: Positions = {}
        """That it has ever come, before it went back."""
        self.epochs: dict[Partition, int] = {}
        """Of the leader that wrote the record before the furthest offset."""
        self.ended_at: Positions = {}
        """Where each partition last had no more to give."""
        self._settings = settings
        self._clock = clock
        self._kafka = kafka_client.library()
        self._stack = contextlib.ExitStack()

    def seek(self, positions: Positions) -> None:
        """With a new client, so that nothing that the old one had fetched can follow.

        Given an epoch, the client notices if a new leader lacks the records up to there.
        """
        self.close()
        self.positions, self.has_lost_its_place = dict(positions), False
        options = CONSUMER | _LIVE | {"group.id": self._settings.group or "panpriv"}
        self._client: Any = self._stack.enter_context(kafka_client.connected(self._settings, "Consumer", **options))
        epochs = {each: epoch for each, epoch in self.epochs.items() if self.furthest[each] == positions.get(each)}
        self._client.assign(
            [self._kafka.TopicPartition(*each, at, leader_epoch=epochs.get(each, -1)) for each, at in positions.items()]
        )

    def poll(self) -> list[Messages]:
        """What has come. Messages that are read again come apart from the others, so as not to be counted twice."""
        message_type, messages = self._kafka.Message, self._client.consume(_BATCH, _WAIT_SECONDS)
        ended: list[Partition] = []
        if any(map(message_type.error, messages)):
            messages = [message for message in messages if not self._is_an_event(message, ended)]
        batches = [(messages, True)]
        if any(self.positions.get(each, 0) < offset for each, offset in self.furthest.items()):
            batches = [([each for each in messages if self._is_new(each) == new], new) for new in (False, True)]
        for found in self._client.position(self._listed()):  # It goes past transactions' markers too.
            self._reach(Partition(found.topic, found.partition), found.offset, found.leader_epoch)
        for partition in ended:
            self._reach(partition, self.ended_at[partition], None)
        return [Messages(list(map(message_type.value, some)), self._times(some), new) for some, new in batches if some]

    def commit(self) -> None:
        """For whoever watches the group's lag, and for a next run with no state_dir. The job does not wait for it."""
        if self._settings.group:
            with contextlib.suppress(self._kafka.KafkaException):
                self._client.commit(offsets=self._listed(), asynchronous=True)

    def close(self) -> None:
        self._stack.close()

    def _listed(self) -> list[Any]:
        return [self._kafka.TopicPartition(*partition, offset) for partition, offset in self.positions.items()]

    def _reach(self, partition: Partition, offset: int, epoch: int | None) -> None:
        self.positions[partition] = max(self.positions[partition], offset)
        if offset >= self.furthest.get(partition, 0):
            self.furthest[partition] = offset
            if epoch is not None:
                self.epochs[partition] = epoch

    def _is_new(self, message: Any) -> bool:
        return bool(message.offset() >= self.furthest.get(Partition(message.topic(), message.partition()), 0))

    def _is_an_event(self, message: Any, ended: list[Partition]) -> bool:
        """The client retries after other errors, and the stream waits meanwhile."""
        if not (error := message.error()):
            return False
        codes = self._kafka.KafkaError
        if error.code() == codes._PARTITION_EOF:
            partition = Partition(message.topic(), message.partition())
            self.ended_at[partition] = message.offset()
            ended.append(partition)
        elif error.code() in (codes._AUTO_OFFSET_RESET, codes._LOG_TRUNCATION, codes.OFFSET_OUT_OF_RANGE):
            self.has_lost_its_place = True
        elif error.fatal() or error.code() in (codes._BAD_COMPRESSION, codes._BAD_MSG, codes._NOT_IMPLEMENTED):
            raise Unreachable(f"Kafka's client cannot read on: {error.name()}. Check the topic.")
        return True

    def _times(self, messages: list[Any]) -> np.ndarray:
        if self._settings.record_time == "processing":
            return np.full(len(messages), self._clock.now())
        millis = map(operator.itemgetter(1), map(self._kafka.Message.timestamp, messages))
        return np.fromiter(millis, np.int64, len(messages)) * 1000
