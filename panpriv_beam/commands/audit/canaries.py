"""Synthetic IDs for an audit, and what an intruder who knows the public hash can tell about them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from panpriv_beam.cells import wrapped
from panpriv_beam.cells.counters import MAX_CAP, Counters
from panpriv_beam.cells.exact_counters import ExactCounters
from panpriv_beam.cells.tally import Updates
from panpriv_beam.cells.wrapped import Wrapped
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Statistic

AMOUNT = MAX_CAP
"""Of each canary: enough to fill any counter and to reach any clamp."""


class Canaries:
    """IDs that each have a cell to themselves, so that every one is an independent trial."""

    def __init__(self, statistic: Statistic, most: int) -> None:
        self.statistic = statistic
        mechanism = statistic.mechanism
        wanted = int(most * statistic.scope.keys / min(1.0, float(mechanism.levels.rates @ mechanism.levels.cells)))
        column = canonical(mechanism.example_ids(min(wanted, 10**6)))
        if not mechanism.one_update_an_event:
            column = column[: 20 * mechanism.levels.size]
        cells = self._routes(column)[0].cells
        places, firsts = np.unique(
            cells if cells.ndim == 1 else cells[:, 0] // (mechanism.laws[0].size // mechanism.levels.size),
            return_index=True,
        )
        self.ids = column.take(np.sort(firsts[places >= 0])[:most])
        self.routes = self._routes(self.ids)

    def __len__(self) -> int:
        return len(self.ids)

    def add(self, sketch: Sketch, which: Any) -> None:
        ids = self.ids.take(np.asarray(which, np.int64))
        for side in range(self.statistic.mechanism.sides):
            sketch.update(ids, np.full(len(ids), AMOUNT), side)

    def evidence(self, sketch: Sketch) -> np.ndarray:
        """For each canary, from 1 if all its cells favour its presence to −1 if all favour its absence."""
        votes = np.zeros(len(self))
        for law, cells, (where, shifts) in zip(sketch.laws, sketch.cells, self.routes, strict=False):
            seen = cells[where]
            if isinstance(law, Counters | ExactCounters):
                yes = law.unseen(seen) == 0
                no = ~yes
            elif isinstance(law, Wrapped):
                moved, still = law.on_arc(wrapped.reduced(seen - shifts)), law.on_arc(seen)
                yes, no = moved & ~still, still & ~moved
            else:
                yes, no = seen >= shifts, seen <= 0
            balance = yes.astype(int) - no
            # Of many cells, each says little. Their sum counts as certain from two standard deviations on.
            votes += (
                balance if balance.ndim == 1 else np.clip(balance.sum(axis=1) / (2 * balance.shape[1] ** 0.5), -1, 1)
            )
        return votes / len(self.routes)

    def unchanged(self, first: Sketch, second: Sketch) -> np.ndarray:
        """For each canary, whether its cells are equal in two sketches."""
        pairs = zip(first.cells, second.cells, self.routes, strict=False)
        return np.all(
            [(one[where] == other[where]).reshape(len(self), -1).all(axis=1) for one, other, (where, _) in pairs],
            axis=0,
        )

    def _routes(self, column: pa.Array) -> Sequence[Updates]:
        """For each state that has a cell for each ID; a ladder's public total has not."""
        mechanism = self.statistic.mechanism
        if not mechanism.one_update_an_event:  # Then its first state has a row of cells for each ID.
            alone = [
                mechanism.route(Events(Ids(column[at : at + 1]), np.array([AMOUNT])))[0] for at in range(len(column))
            ]
            return [Updates(*map(np.array, zip(*filter(None, alone), strict=True)))]
        events = [Events(Ids(column), np.full(len(column), AMOUNT), 0, side) for side in range(mechanism.sides)]
        states = zip(mechanism.laws, *map(mechanism.route, events), strict=True)
        return [next(filter(None, sides)) for law, *sides in states if law.size == mechanism.levels.size]
