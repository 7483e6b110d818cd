"""A table of IDs: one row for each ID and key, with its exact total.

Why privacy needs it: an ID keeps the keys with the lowest hash of (ID, key), and no more. That depends on the ID's own
events alone, and not on their order. So one ID changes only its own rows, and tables merge exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.privacy import hashing

ROW_BYTES = 13
"""With no totals."""
_FEW_RUNS, _LEAST_ROWS = 8, 2**16


class Table(NamedTuple):
    ids: np.ndarray
    """Salted fingerprints."""
    keys: np.ndarray
    """Positions among the listed keys, or among `labels`."""
    more: np.ndarray
    """Whether the row's ID had more keys than it keeps."""
    totals: np.ndarray
    """One line for each input stream; none if only presence counts."""
    steps: np.ndarray | None = None
    """For running totals: in which step of the window."""
    labels: pa.Array | None = None
    """For keys that are not listed."""
    samples: np.ndarray | None = None
    """For quantiles of events: an ID and key then has a row for each of a few events, and its totals in the first."""
    most_samples: int = 0

    @classmethod
    def of(cls, ids: np.ndarray, keys: np.ndarray | int, totals: np.ndarray) -> "Table":
        positions = np.full(ids.size, keys, np.int32) if isinstance(keys, int) else keys.astype(np.int32)
        return cls(ids, positions, np.zeros(ids.size, bool), totals)

    @classmethod
    def empty(cls, columns: int = 0) -> "Table":
        return cls.of(np.zeros(0, np.uint64), 0, np.zeros((columns, 0), np.int64))

    @property
    def size(self) -> int:
        return self.ids.size

    @property
    def nbytes(self) -> int:
        words = len(self.totals) + (self.samples is not None)
        return self.size * (ROW_BYTES + 8 * words + 4 * (self.steps is not None) + 32 * (self.labels is not None))

    def take(self, rows: slice | np.ndarray) -> "Table":
        steps = None if self.steps is None else self.steps[rows]
        ids = self.ids[rows]
        # Most tables have no totals and no ID with more keys, and picking rows is what takes the time.
        more = self.more[rows] if isinstance(rows, slice) or self.more.any() else np.zeros(ids.size, bool)
        if isinstance(rows, slice) or rows.dtype == bool:
            totals = self.totals[:, rows]
        else:
            totals = self.totals.take(rows, axis=1) if len(self.totals) else np.zeros((0, ids.size), np.int64)
        samples = None if self.samples is None else self.samples[rows]
        return Table(ids, self.keys[rows], more, totals, steps, self.labels, samples, self.most_samples)

    def keys_of_each_id(self) -> np.ndarray:
        """Of a compact table: how many keys each ID has, in the order of the IDs."""
        new_id = starts_of(self.ids)
        of_keys = new_id[new_id | starts_of(self.keys)]
        return np.diff(np.flatnonzero(of_keys), append=of_keys.size)

    def pruned(self) -> "Table":
        """Without the labels that no row has."""
        if self.labels is None:
            return self
        is_used = np.bincount(self.keys, minlength=len(self.labels)) > 0
        return self._replace(
            keys=(np.cumsum(is_used, dtype=np.int32) - 1)[self.keys], labels=self.labels.filter(is_used)
        )

    def shards(self, count: int) -> list["Table"]:
        """Of a compact table. Each ID is in one of them."""
        starts = np.array([2**64 * shard // count for shard in range(count)], np.uint64)
        edges = [*np.searchsorted(self.ids, starts).tolist(), self.size]
        return [self.take(slice(edges[shard], edges[shard + 1])).pruned() for shard in range(count)]


class Bound(NamedTuple):
    """Which of an ID's keys it keeps."""

    keys_per_id: int = 1
    listed: np.ndarray = np.zeros(1, np.uint64)
    """The fingerprints of the listed keys."""


def starts_of(values: np.ndarray) -> np.ndarray:
    """Marks each row that differs from the one before."""
    marks = np.ones(values.size, bool)
    np.not_equal(values[1:], values[:-1], out=marks[1:])
    return marks


def places_in(starts: np.ndarray) -> np.ndarray:
    """Each row's place in its run, from 0."""
    rows = np.arange(starts.size)
    return np.asarray(rows - np.maximum.accumulate(rows * starts))


def joined(parts: Sequence[Table]) -> Table:
    """One below the other, with one set of labels."""
    parts = [part for part in parts if part.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    keys, labels = [part.keys for part in parts], None
    if parts[0].labels is not None:
        lists = {id(part.labels): part.labels for part in parts if part.labels is not None}
        encoded = pa.concat_arrays(list(lists.values())).dictionary_encode()
        edges = np.cumsum([len(each) for each in lists.values()])
        renumbered = dict(zip(lists, np.split(encoded.indices.to_numpy(), edges), strict=False))
        keys, labels = [renumbered[id(part.labels)][part.keys] for part in parts], encoded.dictionary
    steps = [part.steps for part in parts if part.steps is not None]
    samples = [part.samples for part in parts if part.samples is not None]
    return Table(
        np.concatenate([part.ids for part in parts]),
        np.concatenate(keys),
        np.concatenate([part.more for part in parts]),
        np.concatenate([part.totals for part in parts], axis=1),
        np.concatenate(steps) if steps else None,
        labels,
        np.concatenate(samples) if samples else None,
        parts[0].most_samples,
    )


def compact(parts: Sequence[Table], bound: Bound) -> Table:
    """Sorted by ID, then by the hash of (ID, key), with equal rows added up.

    A table with steps keeps every key, since `steps.py` chooses among them by time.
    """
    table = joined(parts)
    if not table.size:
        return table
    table, _ = _by_id(table)
    new_id = starts_of(table.ids)
    merged = _added_up if table.samples is None else _sampled
    if (_new_rows(table, new_id) == new_id).all():
        return merged(table, new_id).pruned()
    table = table.take(_by_key(table, new_id, bound))
    table = merged(table, _new_rows(table, new_id))
    return (table if table.steps is not None else bounded(table, bound.keys_per_id)).pruned()


def distinct_pairs(table: Table, bound: Bound) -> tuple[Table, np.ndarray]:
    """The first row of each ID and key, in the order of a compact table; and where each given row is among those."""
    if not table.size:
        return table, np.zeros(0, np.intp)
    table, order = _by_id(table)
    new_id = starts_of(table.ids)
    if (_new_rows(table, new_id) != new_id).any():
        by_key = _by_key(table, new_id, bound)
        table, order = table.take(by_key), order[by_key]
    starts, places = _new_rows(table, new_id), np.empty(table.size, np.intp)
    places[order] = np.cumsum(starts) - 1
    return table.take(np.flatnonzero(starts)), places


def _by_id(table: Table) -> tuple[Table, np.ndarray]:
    """With the place that each row had. Words sort much faster than places, so each has its place in its low bits."""
    if np.count_nonzero(table.ids[1:] < table.ids[:-1]) >= _FEW_RUNS:  # Compact tables need only be merged.
        low = np.uint64((1 << table.size.bit_length()) - 1)
        words = table.ids & ~low
        words |= np.arange(table.size, dtype=np.uint64)
        words.sort()
        words &= low
        order = words.view(np.int64)
        nearly = table.take(order)
        if (nearly.ids[1:] >= nearly.ids[:-1]).all():
            return nearly, order
        order = order[np.argsort(nearly.ids, kind="stable")]
    else:
        order = np.argsort(table.ids, kind="stable")
    return table.take(order), order


def _new_rows(table: Table, new_id: np.ndarray) -> np.ndarray:
    """Amounts stay apart by step. Presence needs only its first step."""
    marks = new_id | starts_of(table.keys)
    return np.asarray(marks | starts_of(table.steps) if table.steps is not None and len(table.totals) else marks)


def _by_key(table: Table, new_id: np.ndarray, bound: Bound) -> np.ndarray:
    names = bound.listed if table.labels is None else hashing.fingerprints(table.labels)
    hashes = hashing.mix(table.ids ^ hashing.mix(names.copy())[table.keys])
    words = np.cumsum(new_id, dtype=np.uint64) << 32 | hashes >> 32
    by_step = [table.steps] if table.steps is not None and len(table.totals) else []
    order = np.lexsort([*by_step, words]) if by_step else np.argsort(words, kind="stable")
    if (starts_of(table.keys[order]) & ~starts_of(words[order])).any():  # Two keys of one ID have the same hash.
        ranks = table.keys if table.labels is None else pc.rank(table.labels).to_numpy()[table.keys]
        order = np.lexsort([*by_step, ranks, words])
    return np.asarray(order)


def _added_up(table: Table, starts: np.ndarray) -> Table:
    if starts.all():
        return table
    at = np.flatnonzero(starts)
    return Table(
        table.ids[at],
        table.keys[at],
        np.logical_or.reduceat(table.more, at) if table.more.any() else np.zeros(at.size, bool),
        _sums_of_runs(table.totals, starts, at),
        None if table.steps is None else np.minimum.reduceat(table.steps, at),
        table.labels,
    )


def _sums_of_runs(totals: np.ndarray, starts: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Where most runs are of one row, adding the few others to those is faster than reduceat."""
    if 2 * at.size < starts.size:
        return np.asarray(np.add.reduceat(totals, at, axis=1))
    sums, later = totals.take(at, axis=1), np.flatnonzero(~starts)
    runs = later - np.arange(1, later.size + 1)
    for line, of_rows in zip(sums, totals, strict=True):
        np.add.at(line, runs, of_rows[later])
    return sums


def _sampled(table: Table, starts: np.ndarray) -> Table:
    """Each run of rows keeps its lowest samples."""
    assert table.samples is not None
    runs, added = np.cumsum(starts) - 1, _added_up(table, starts)
    kept = np.flatnonzero(places_in(starts) < table.most_samples)
    samples = table.samples[np.lexsort([table.samples, runs])][kept]
    rows = added._replace(samples=None).take(runs[kept])
    return rows._replace(totals=rows.totals * starts[kept], samples=samples, most_samples=table.most_samples)


def bounded(table: Table, keys_per_id: int) -> Table:
    """Of a table in compact order: each ID's first keys."""
    if not table.more.any() and not (table.ids[keys_per_id:] == table.ids[:-keys_per_id]).any():
        return table
    new_id = starts_of(table.ids)
    if table.samples is None:
        is_extra = places_in(new_id) >= keys_per_id
    else:
        key_numbers = np.cumsum(new_id | starts_of(table.keys))
        is_extra = key_numbers - np.maximum.accumulate(key_numbers * new_id) >= keys_per_id
    more = np.logical_or.reduceat(table.more | is_extra, np.flatnonzero(new_id))[np.cumsum(new_id) - 1]
    return table._replace(more=more).take(np.flatnonzero(~is_extra))


class GrowingTable:
    """Takes rows in any order, and compacts them once they outweigh what is compact already."""

    def __init__(self, bound: Bound, first: Table) -> None:
        self._bound = bound
        self._parts = [first]
        self.size = first.size
        self.nbytes = first.nbytes

    def add(self, rows: Table, is_compact: bool = False) -> None:
        if rows.size and is_compact and not self.size:
            self._parts, self.size, self.nbytes = [rows], rows.size, rows.nbytes
        elif rows.size:
            self._parts.append(rows)
            self.size, self.nbytes = self.size + rows.size, self.nbytes + rows.nbytes
            if self.size > 2 * self._parts[0].size + _LEAST_ROWS:
                self.whole()

    def whole(self) -> Table:
        if len(self._parts) > 1:
            self._parts = [compact(self._parts, self._bound)]
            self.size, self.nbytes = self._parts[0].size, self._parts[0].nbytes
        return self._parts[0]
