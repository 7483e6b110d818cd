"""Keeps the messages that a stream could not use. They are raw, so they are not private."""

from typing import Any

import apache_beam as beam

from panpriv_beam.connections.settings import Destination
from panpriv_beam.sinks.direct import FileSink, by_cause
from panpriv_beam.sinks.messages import send


def write_dead_letters(letters: beam.PCollection, label: str, destination: Destination, on_flink: bool) -> None:
    if destination.path:
        _ = letters | label >> beam.ParDo(_WriteLetters(destination.path))
    else:
        pairs = letters | f"{label}Keys" >> beam.Map(by_cause).with_output_types(tuple[bytes, bytes])
        send(pairs, label, destination, on_flink)


class _WriteLetters(beam.DoFn):
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._letters: list[bytes] = []

    def process(self, letter: Any) -> None:
        self._letters.append(letter)
        if len(self._letters) >= 100:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._letters:
            FileSink(self._folder).write_letters(self._letters)
        self._letters = []
