"""What a batch job's worker does with its splits, on either engine."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from panpriv_beam.aggregation.fields import ColumnSets
from panpriv_beam.parsing.rows import Split, check_most_are_good
from panpriv_beam.parsing.values.cleaning import Cleaner
from panpriv_beam.running.incremental.manifest import Manifest


class Findings(NamedTuple):
    """What reading shows, beside the events."""

    counts: Counter[str]
    manifest: Manifest


class SplitReader(NamedTuple):
    cleaner: Cleaner
    side: int
    progress: str | None
    """A file to which it appends how many rows it has read, since workers may be other processes."""
    needs_manifest: bool

    def events(self, splits: Iterable[Split], findings: Findings) -> Iterator[ColumnSets]:
        counts, reported = findings.counts, 0
        for split in splits:
            for events in split.events(self.cleaner, counts):
                if self.needs_manifest:
                    findings.manifest.note(self.side, split, self.cleaner.queries, events)
                yield events
                if self.progress:
                    read = counts["rows"] + counts["messages"]
                    with contextlib.suppress(OSError), open(self.progress, "a") as file:
                        file.write(f"{read - reported}\n")
                    reported = read
        self.cleaner.settle_counts(counts, may_stop=False)


def checked_together(findings: Iterable[Findings]) -> Findings:
    """Raises if the input as a whole is not sound."""
    together = Findings(Counter(), Manifest())
    for counts, manifest in findings:
        together.counts.update(counts)
        together.manifest.add(manifest)
    check_most_are_good(together.counts)
    return together
