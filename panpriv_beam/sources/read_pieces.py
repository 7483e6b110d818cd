"""Reads the pieces of a batch input on Beam."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from panpriv_beam.sources.files.pieces import FilePiece
from panpriv_beam.sources.rows import Piece, with_progress
from panpriv_beam.sources.survey import Survey
from panpriv_beam.sources.values.cleaning import Cleaner
from panpriv_beam.transforms.metrics import count_all

FINDINGS = "findings"


class ReadPieces(beam.DoFn):
    """Beside the events, it gives each piece's counts and survey."""

    def __init__(self, cleaner: Cleaner, side: int, progress: str | None, is_surveyed: bool) -> None:
        self._cleaner, self._side, self._progress, self._is_surveyed = cleaner, side, progress, is_surveyed

    def process(self, element: Any) -> Iterator[Any]:
        piece: Piece = element
        counts, survey = Counter[str](), Survey()
        for events in with_progress(piece.events(self._cleaner, counts), counts, self._progress):
            if self._is_surveyed:
                survey.note(
                    self._side,
                    piece.path if isinstance(piece, FilePiece) else "",
                    [grid for _, grid in self._cleaner.questions],
                    events,
                )
            yield events
        self._cleaner.settle_counts(counts, may_stop=False)
        count_all(counts)
        yield beam.pvalue.TaggedOutput(FINDINGS, (dict(counts), survey))
