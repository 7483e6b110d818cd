"""Where a job's rows go, and a stream's dead letters."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.base import Connector, Runner
from panpriv_beam.connectors.estimates_file import Row, identity


class Window(NamedTuple):
    """One step of one of a stream's plans."""

    bounds: tuple[int, int]
    rows: list[Row]


class Published(NamedTuple):
    """What an earlier run with a `state_dir` left in the output."""

    releases: dict[str, int]
    """How many of each statistic its guarantee counts."""
    rows: list[Row]
    """Of a stream's last window, if that was written after the guarantee."""
    last_ends: dict[str, str]
    """Of each statistic's windows, by the guarantee."""


class Sink(Connector):
    """A subclass needs only `write_rows` to serve every engine.

    A write returns once its data is stored. If it raises `PanprivError`, a stream waits and makes it again. So a window
    may come more than once, also after a restart. With a `state_dir`, it then has the same rows.
    """

    is_replaced_whole = False
    """Whether a batch job's output appears at once and replaces the last. Then a retried run shows one release."""
    is_used_at_launch = True
    """Whether the command may check it, and write to it, before a stream starts on Beam. It may lack the rights."""

    def write_rows(self, rows: Sequence[Row]) -> None:
        """They are published, so they need no protection."""
        raise NotImplementedError

    def write_batch(self, rows: Sequence[Row], guarantee: bytes) -> None:
        """Takes all of a batch job's output."""
        self.write_rows(rows)

    def write_windows(self, plan: Plan, is_only_plan: bool, windows: Sequence[Window]) -> None:
        """Takes some of a stream's windows, each whole."""
        self.write_rows([row for window in windows for row in window.rows])

    def write_guarantee(self, guarantee: bytes) -> None:
        """Of a stream, if there is a place for it."""

    def published(self) -> Published | None:
        """If it can be read back. A run with no `state_dir` is no evidence, since a job may be given one later."""
        return None

    def write_letters(self, letters: Sequence[bytes]) -> None:
        """Only for a sink that `dead_letter` can name. Each is JSON that holds a raw message, so it is not private."""
        raise NotImplementedError

    def check(self) -> None:
        """Raises if the destination does not exist. It is called before a stream's first run."""

    # On Beam. A checkpoint knows a stream's steps by their labels and their number, so these stay as they are.

    def results_on_beam(self, by_plan: list[tuple[Plan, Any]], runner: Runner, is_stream: bool) -> None:
        """Takes for each plan a PCollection of lists of results."""
        import apache_beam as beam

        parts = [
            results | numbered("Rows", at) >> beam.Map(_rows_of, plan).with_output_types(Any)
            for at, (plan, results) in enumerate(by_plan)
        ]
        self.rows_on_beam(parts[0] if len(parts) == 1 else parts | "AllQuestions" >> beam.Flatten(), runner, is_stream)

    def rows_on_beam(self, rows: Any, runner: Runner, is_stream: bool) -> None:
        """Takes a PCollection of lists of rows."""
        import apache_beam as beam

        _ = rows | "Send" >> beam.Map(lambda some: self.write_rows(some))

    def record_on_beam(self, rows: Any, runner: Runner) -> None:
        """Takes a PCollection of one list: every row that a batch job has recorded, in this run and before."""
        self.rows_on_beam(rows, runner, is_stream=False)

    def letters_on_beam(self, letters: Any, label: str, runner: Runner) -> None:
        raise NotImplementedError


class MessageSink(Sink):
    """A topic, which Beam's own connector writes to."""

    def pairs_on_beam(self, pairs: Any, label: str, runner: Runner) -> None:
        """Takes a PCollection of (key, value) in bytes."""
        raise NotImplementedError

    def rows_on_beam(self, rows: Any, runner: Runner, is_stream: bool) -> None:
        import apache_beam as beam

        encode = beam.FlatMap(lambda some: map(as_message, some)).with_output_types(tuple[bytes, bytes])
        self.pairs_on_beam(rows | "Encode" >> encode, "Send", runner)

    def letters_on_beam(self, letters: Any, label: str, runner: Runner) -> None:
        import apache_beam as beam

        pairs = letters | f"{label}Keys" >> beam.Map(by_cause).with_output_types(tuple[bytes, bytes])
        self.pairs_on_beam(pairs, label, runner)


def numbered(label: str, query: int) -> str:
    """The first query's steps have no number."""
    return f"{label}{query + 1}" if query else label


def as_message(row: Row) -> tuple[bytes, bytes]:
    return identity(row).encode(), json.dumps(row).encode()


def by_cause(letter: bytes) -> tuple[bytes, bytes]:
    return json.loads(letter)["cause"].encode(), letter


def _rows_of(results: Any, plan: Any) -> Any:
    return estimates_file.rows_of(plan, results)
