"""What a bundle sends to one shard: its sums of cells, or its rows of tables."""

from collections.abc import Sequence
from typing import NamedTuple

from panpriv_beam.cells.tally import Updates
from panpriv_beam.tables.table import Table

UNCUT = -1
"""In place of a shard key: the message is for all the shards of its window, and is still to be cut between them."""


class Message(NamedTuple):
    """Checkpoints hold it, so new fields need defaults."""

    window: int
    shard_key: int
    totals: Sequence[Updates] | None = None
    """For each state of each statistic, with the shard's cells numbered key by key. None if there are no events."""
    events: int = 0
    """How many events it stands for; given to the first shard alone."""
    tables: Sequence[Table] | None = None
    """In place of `totals`: for each statistic, the rows of the shard's IDs."""
    rows: int = 0
    """How many rows of the input it stands for, counted or not. Its sealed length follows from this alone."""
    is_pane: bool = False
    """Whether `window` numbers a pane, whose rows are for every sliding window that covers it."""

    @property
    def nbytes(self) -> int:
        """Roughly. It is 0 if the message only opens its window."""
        return sum(12 * each.cells.size for each in self.totals or ()) + sum(each.nbytes for each in self.tables or ())


class SealedMessage(NamedTuple):
    window: int
    shard_key: int
    data: bytes
    is_pane: bool = False
