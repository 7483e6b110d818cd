"""Where a stream in this process writes its windows and its dead letters."""

import abc
import contextlib
import json
import uuid
from collections.abc import Iterable, Sequence

from panpriv_beam import storage
from panpriv_beam.connections.kafka_client import SECONDS
from panpriv_beam.connections.settings import Destination, KafkaOutput
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.sinks.estimates_file import Record
from panpriv_beam.sinks.kafka_producer import Producer, as_message, producer_of
from panpriv_beam.sinks.window_files import WindowFiles


class Sink(abc.ABC):
    """A write returns once its data is stored. If it raises `PanprivError`, the stream waits and makes it again.

    So a window may come more than once, also after a restart. With a `state_dir`, it then has the same rows.
    """

    def check(self) -> None:  # noqa: B027
        """Raises if the destination does not exist. It is called before a job's first run."""

    @abc.abstractmethod
    def write_window(self, grid: Grid, is_only_grid: bool, bounds: tuple[int, int], rows: Sequence[Record]) -> None:
        """Takes all the rows of one window of one grid. They are published, so they need no protection."""

    @abc.abstractmethod
    def write_letters(self, letters: Sequence[bytes]) -> None:
        """Each is JSON that holds a raw message, so these are not private."""

    def close(self) -> None:  # noqa: B027
        """It is called even if nothing was written."""


def sink_for(destination: Destination) -> Sink:
    if destination.path:
        return FileSink(destination.path)
    assert destination.kafka
    return KafkaSink(destination.kafka)


class FileSink(Sink):
    def __init__(self, path: str) -> None:
        self._path = path

    def write_window(self, grid: Grid, is_only_grid: bool, bounds: tuple[int, int], rows: Sequence[Record]) -> None:
        WindowFiles(self._path, grid, is_only_grid).write(bounds, rows)

    def write_letters(self, letters: Sequence[bytes]) -> None:
        with storage.naming(self._path):
            storage.write_whole({storage.join(self._path, f"{uuid.uuid4().hex}.jsonl"): b"\n".join([*letters, b""])})


class KafkaSink(Sink):
    def __init__(self, settings: KafkaOutput) -> None:
        self._settings = settings
        self._stack = contextlib.ExitStack()
        self._producer: Producer | None = None

    def check(self) -> None:
        with producer_of(self._settings) as producer:
            producer.check_topic()

    def write_window(self, grid: Grid, is_only_grid: bool, bounds: tuple[int, int], rows: Sequence[Record]) -> None:
        self._send(map(as_message, rows))

    def write_letters(self, letters: Sequence[bytes]) -> None:
        self._send(map(by_cause, letters))

    def close(self) -> None:
        self._producer = None
        self._stack.close()

    def _send(self, pairs: Iterable[tuple[bytes, bytes]]) -> None:
        producer, self._producer = self._producer, None
        with self._stack as stack:  # An error closes the client, which makes the error a plain one.
            producer = producer or stack.enter_context(producer_of(self._settings, SECONDS))
            producer.send(pairs)
            self._producer, self._stack = producer, stack.pop_all()


def by_cause(letter: bytes) -> tuple[bytes, bytes]:
    return json.loads(letter)["cause"].encode(), letter
