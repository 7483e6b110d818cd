"""Two independent states over the same cells, and the sums from which their product is estimated."""

from collections.abc import Sequence

import numpy as np

from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import Updates
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Arrays, Laws, Setup, SingleValue
from panpriv_beam.mechanisms.scoring import AngleScoring, CounterScoring
from panpriv_beam.privacy import hashing

_SPAN = 4096  # Scores are stretched to about this, so that their centre can be an integer.
_PURPOSES = (hashing.MULTIPLIER, hashing.SECOND_MULTIPLIER)


class Pair(SingleValue):
    """Each state has half the state budget. An ID has the same cell in both, so it moves one sum of each block.

    The blocks are the left scores, the right scores, and their centred products. With one side, both states read it.
    """

    def __init__(
        self, setup: Setup, scoring: CounterScoring | AngleScoring, sides: int, centre: float, weight: int
    ) -> None:
        """`centre` is the share of empty cells about which products are taken; `weight` is their share of the noise."""
        super().__init__(setup)
        self.scoring = scoring
        self.sides = sides
        self.deletions = scoring.deletions
        self.laws = (scoring.law(setup.design, setup.state_share(0.5)),) * 2
        reading = scoring.reading(self.laws[0])
        self._stretch = _SPAN // reading.span
        self._centre = round(self._stretch * (reading.baseline + centre * reading.gain))
        count, far = len(self.levels.cells), max(self._centre, _SPAN - self._centre)
        self.blocks = (Block(count, reading.span), Block(count, reading.span), Block(count, far * _SPAN, weight))

    def cells_of(self, events: Events) -> np.ndarray:
        return self.hashed_cells(events)

    def route(self, events: Events) -> Sequence[Updates | None]:
        cells = self.cells_of(events)

        def updates(side: int) -> Updates:
            values = self.scoring.values(
                self.laws[side], events.amounts, len(events), lambda: self.hashes(events, _PURPOSES[side])
            )
            return Updates(cells, values)

        return [updates(side) if self.sides == 1 or side == events.side else None for side in (0, 1)]

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        def scores(some: Arrays, _: np.ndarray | None) -> list[np.ndarray]:
            sides = [self.scoring.score(law, state) for law, state in zip(laws, some, strict=True)]
            left, right = (side.astype(np.int32) * self._stretch - self._centre for side in sides)
            return [*sides, left * right]

        return self.summed(cells, scores)

    def centres(self, laws: Laws) -> tuple[list[float], float]:
        """Each side's centre as a share of empty cells, and what a product of shares is multiplied by in the sums."""
        readings = [self.scoring.reading(law) for law in laws]
        centres = [(self._centre / self._stretch - reading.baseline) / reading.gain for reading in readings]
        return centres, self._stretch**2 * readings[0].gain * readings[1].gain
