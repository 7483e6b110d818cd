"""Some settings that now keep a table meant cells before format 3. Programs save those unsealed, or merge them."""

import dataclasses
import warnings
from typing import TypeVar

import numpy as np
import pyarrow as pa

from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids
from panpriv_beam.privacy import hashing
from panpriv_beam.sketches.cell_state import CellState
from panpriv_beam.sketches.contents import Contents
from panpriv_beam.sketches.table_state import TableState

SomeSketch = TypeVar("SomeSketch", bound=Contents)
_BECOMES_CELLS = (
    "This table of IDs is turned into a sketch, since it is saved or pickled with no secret, or merged with a sketch. "
    "Its estimate is then far less exact, and counts IDs below the threshold in part. Save it with a secret to keep it."
)


def as_cells(sketch: SomeSketch) -> SomeSketch:
    """Each ID's total becomes one event, and a negative one counts as zero. Any other sketch is given back as it is."""
    if not isinstance(sketch.state, TableState) or (statistic := sketch.statistic.with_cells()).is_table:
        return sketch
    warnings.warn(_BECOMES_CELLS, stacklevel=3)
    rows, cells = sketch.state.rows, CellState.newborn(statistic, sketch.shard_index)
    ids = Ids(pa.nulls(rows.size))
    ids.fingerprints = hashing.unsalted(rows.ids, statistic.salt, hashing.CELL)
    cells.add(cells.gathered(statistic, Events(ids, np.maximum(rows.totals[0], 0))))
    spent = dataclasses.replace(sketch.spent, releases=sketch.releases_spent)
    return dataclasses.replace(sketch, statistic=statistic, state=cells, spent=spent, released=None)
