"""Messages as a subscription delivers them, and the IDs by which one that comes again is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from panpriv_beam.connectors.stream_source import Messages
from panpriv_beam.privacy import hashing
from panpriv_beam.tables import packing
from panpriv_beam.windowing.windows import SECOND

_RUN_SPAN = 120 * SECOND


class Deliveries(NamedTuple):
    """Columns of one length."""

    ids: np.ndarray
    """Fingerprints of the messages' IDs."""
    ack_ids: np.ndarray
    values: np.ndarray
    times: np.ndarray
    """When they were published, by the service's clock."""
    attributes: np.ndarray

    @classmethod
    def of(
        cls, ids: list[str], ack_ids: list[str], values: list[bytes], times: np.ndarray, attributes: list[str | None]
    ) -> "Deliveries":
        fingerprints = hashing.fingerprints(pa.array(ids, pa.string())) if ids else np.zeros(0, np.uint64)
        return cls(
            fingerprints, np.array(ack_ids, object), np.array(values, object), times, np.array(attributes, object)
        )

    @classmethod
    def joined(cls, parts: Sequence["Deliveries"]) -> "Deliveries":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return self.ids.size

    def take(self, rows: np.ndarray) -> "Deliveries":
        return Deliveries(*(column[rows] for column in self))

    def as_messages(self) -> Messages:
        return Messages(self.values.tolist(), self.times, attributes=self.attributes.tolist())


class _Run(NamedTuple):
    first_seen: int
    last_seen: int
    ids: np.ndarray
    """Sorted."""


class SeenIds:
    """Sorted runs, each of about two minutes. Small ones are merged as they come, so there are few to search."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []

    def has(self, ids: np.ndarray) -> np.ndarray:
        order, found = np.argsort(ids), np.zeros(ids.size, bool)
        wanted = ids[order]
        for run in self._runs:
            found[order] |= run.ids.take(np.searchsorted(run.ids, wanted), mode="clip") == wanted
        return found

    def add(self, ids: np.ndarray, now: int) -> None:
        """One that is here already is then remembered for longer."""
        if not ids.size:
            return
        new = _Run(now, now, np.unique(ids))
        while (
            self._runs and self._runs[-1].ids.size <= 2 * new.ids.size and now - self._runs[-1].first_seen < _RUN_SPAN
        ):
            last = self._runs.pop()
            new = _Run(last.first_seen, max(last.last_seen, now), np.sort(np.append(last.ids, new.ids), kind="stable"))
        self._runs.append(new)

    def forget_before(self, moment: int) -> None:
        self._runs = [run for run in self._runs if run.last_seen >= moment]

    def to_bytes(self) -> bytes:
        heads = np.array([len(self._runs), *(each for run in self._runs for each in (*run[:2], run.ids.size))], "<i8")
        return b"".join([heads.tobytes(), *(run.ids.astype("<u8", copy=False).tobytes() for run in self._runs)])

    def restore(self, data: bytes) -> None:
        read = packing.array_reader(data)
        heads = read("<i8", 3 * read("<i8", 1)[0]).reshape(-1, 3).tolist()
        self._runs = [_Run(first, last, read("<u8", size)) for first, last, size in heads]
