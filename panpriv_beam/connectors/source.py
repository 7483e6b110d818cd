"""A job's input. `stream_source.py` adds what a stream needs to run without Beam."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from panpriv_beam.connectors.backlog import BeamReader, Starts
from panpriv_beam.connectors.base import Connector, Runner
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.parsing.rows import Split
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.storage import Status
from panpriv_beam.windowing.coverage import Gap

SplitSize = Callable[[int], int]
"""From the bytes of a whole input to those of one split."""


class File(NamedTuple):
    path: str
    status: Status
    partition: dict[str, str | None]
    """Fields that are not in the file itself."""
    may_lack_columns: bool = False
    """A table's older files lack the columns that were added since."""
    is_in_memory: bool = False


class Listing(NamedTuple):
    files: list[File]
    uncommitted: int = 0
    """How many more there are, which a Spark stream has not committed."""
    is_all: bool = True
    """False if an incremental run has left out the files that it does not need."""


class BatchRead(NamedTuple):
    cleaner: Cleaner
    listing: Listing | None
    """The files to read, if the source lists any."""
    split_size: SplitSize | None = None
    """None means no cuts."""
    is_vouched_for: bool = False
    """Whether the operator has given --until, as their word that the input is complete."""


class Source(Connector):
    """By itself it stands for an input that the job does not name."""

    is_stream = False
    has_messages = False
    """Then each event has a time of its own, and needs no field for it."""
    time_attribute: str | None = None
    """Of its messages, if that takes the place of the job's time field."""
    has_listing = False
    until: str | None = None
    """Where a batch read of a stream ends, as the job file gives it."""
    beam_starts = Starts.AT_THE_BEGINNING
    dead_letters: Sink | None = None
    can_fork = False
    """Whether forked processes may read it. They cannot beside a network client."""

    def __init__(self, parsing: Parsing, place: str) -> None:
        self.parsing = parsing
        self.place = place
        """Where the events come from, whatever the current folder. Stored names are made from it."""

    def listing(self, is_own: Callable[[str], bool], may_be_empty: bool) -> Listing | None:
        """Its files, but for those that the job writes. With a state_dir, they show which windows are complete."""
        return None

    def splits(self, read: BatchRead) -> tuple[Sequence[Split], Sequence[Gap]]:
        """Parts that together hold each event once, and the stretches of time for which events may be missing."""
        return [], []

    def splits_on_beam(self, pipeline: Any, label: str, cleaner: Cleaner) -> Any:
        """A PCollection of splits, in place of `splits`, from a service that only Beam reads."""
        return None

    # For a stream on Beam.

    def read_on_beam(self, runner: Runner) -> Any:
        """A PTransform that gives (key, value) pairs of bytes, or messages with `data` and `attributes`."""
        raise NotImplementedError

    def beam_reader(self, cleaner: Cleaner, name: str) -> contextlib.AbstractContextManager[BeamReader] | None:
        """None if it cannot be looked at. Then only the watermark closes windows. `name` is unique to job and input."""
        return None
