"""Running totals: what each stretch of steps adds to a window's sums.

Why this is private: an ID counts under the first L keys that it has, and a step gets only what lifts a cropped total.
So all the steps of a window together get at most L times the cap from one ID, and at most the cap under one key.

That holds even if the window is read again after some steps were published, and more events have come for those steps.
They may change which keys came first. So once an ID has more than L keys, any of which may have been counted, a step
gets only what lifts a total above the *largest* of them.
"""

import numpy as np

from panpriv_beam.tables.release import sums_by_key
from panpriv_beam.tables.table import Table, places_in, starts_of


class Increases:
    def __init__(self, table: Table, keys_per_id: int, cap: int) -> None:
        """Takes a compact table."""
        self.table = table
        self._keys_per_id = keys_per_id
        self._steps = np.zeros(0, np.int32) if table.steps is None else table.steps
        new_id = starts_of(table.ids)
        new_key = new_id | starts_of(table.keys)
        amounts = self._lifts = table.totals[0].clip(0, cap) if len(table.totals) else np.ones(table.size, np.int64)
        if not new_key.all():
            running = np.cumsum(amounts)
            before = running - amounts
            start = before[np.arange(table.size) - places_in(new_key)]
            self._lifts = np.minimum(running - start, cap) - np.minimum(before - start, cap)
        self._is_crowded = np.zeros(table.size, bool)
        if (new_key != new_id).any():
            key_counts = np.add.reduceat(new_key.astype(np.int64), np.flatnonzero(new_id))
            self._is_crowded = (key_counts > keys_per_id)[np.cumsum(new_id) - 1]
        self._crowded = np.flatnonzero(self._is_crowded)

    def between(self, after: int, up_to: int) -> Table:
        """The sums of the steps after one and up to another."""
        rows = np.flatnonzero((self._steps > after) & (self._steps <= up_to) & ~self._is_crowded)
        keys, values = self.table.keys[rows], self._lifts[rows]
        if self._crowded.size:
            more_keys, more_values = self._of_crowded(after, up_to)
            keys, values = np.append(keys, more_keys), np.append(values, more_values)
        which, keys, values = sums_by_key(0, keys, values)
        return Table.of(which.astype(np.uint64), keys, values[None])

    def ids_with_more_keys(self) -> int:
        return int(starts_of(self.table.ids[self._crowded]).sum())

    def _of_crowded(self, after: int, up_to: int) -> tuple[np.ndarray, np.ndarray]:
        """For each key of each ID that has more than it may keep."""
        rows, steps = self.table.take(self._crowded), self._steps[self._crowded]
        at = np.flatnonzero(starts_of(rows.ids) | starts_of(rows.keys))
        before, now = (np.add.reduceat(self._lifts[self._crowded] * (steps <= step), at) for step in (after, up_to))
        new_id = starts_of(rows.ids[at])
        id_starts, id_numbers = np.flatnonzero(new_id), np.cumsum(new_id) - 1
        is_pinned = np.zeros(at.size, bool)
        is_pinned[np.lexsort([steps[at], id_numbers])] = places_in(new_id) < self._keys_per_id
        had_more = np.add.reduceat((before > 0).astype(np.int64), id_starts) > self._keys_per_id
        base = np.where(had_more[id_numbers], np.maximum.reduceat(before, id_starts)[id_numbers], before)
        return rows.keys[at], np.maximum(now - base, 0) * is_pinned
