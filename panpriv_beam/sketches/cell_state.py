"""A state of a fixed number of cells, which may hold noise.

Why this is private: the cells are born noisy, and change only through their `Law`. Nothing else depends on the data.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from panpriv_beam.cells import release
from panpriv_beam.cells.state import Law
from panpriv_beam.cells.tally import NO_CELL, Tally, Updates
from panpriv_beam.events.events import Events
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.sketches.base_state import Packed, Released, ShardIndex, State, check_fit
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.tables import packing


@dataclass(eq=False, repr=False)
class CellState(State):
    shows_its_size = False
    laws: tuple[Law, ...]
    cells: list[np.ndarray]
    """An array for each law."""
    is_corrected: bool = True
    """Whether its release is read less the salt's bias. Formats 1 and 2 published theirs with it, and keep those."""

    @classmethod
    def newborn(cls, statistic: Settings, shard_index: ShardIndex) -> Self:
        laws = tuple(statistic.mechanism.laws)
        return cls(laws, [law.born(len(range(*shard_index.span(law.size)))) for law in laws])

    @staticmethod
    def gathered(statistic: Settings, events: Events) -> list[Updates]:
        """For each law, the updates summed by cell."""
        if events.amounts is not None and not events.amounts.all():
            events = events.where(events.amounts != 0)
        tallies = [Tally(law.size) for law in statistic.mechanism.laws]
        for _, chunk in events.chunks():
            check_fit(statistic.mechanism, chunk)
            for tally, routed in zip(tallies, statistic.mechanism.route(chunk), strict=True):
                if routed is not None:
                    tally.add(routed)
        return [tally.total() for tally in tallies]

    @staticmethod
    def gathered_together(statistic: Settings, parts: Sequence[list[Updates]]) -> list[Updates]:
        result = []
        for at, law in enumerate(statistic.mechanism.laws):
            tally = Tally(law.size)
            for part in (part[at] for part in parts if part[at].cells.size):
                tally.add(part if law.takes_values else Updates(part.cells, None))
            cells, sums = tally.total()
            if sums is not None:
                sums = law.reduced(sums)
                cells, sums = cells[sums != 0], sums[sums != 0]
            result.append(Updates(cells, sums))
        return result

    @staticmethod
    def gathered_as_bytes(statistic: Settings, gathered: list[Updates], events: int, seed: int) -> bytes:
        """For each law: how many cells it has room for, and then those with their sums; or else all cells' sums."""
        parts = []
        for law, (cells, sums) in zip(statistic.mechanism.laws, gathered, strict=True):
            room = max(events * statistic.mechanism.updates_an_event, cells.size)
            if is_dense := room * (1.5 if law.takes_values else 32) >= law.size:
                every = np.zeros(law.size, "<i8" if law.takes_values else bool)
                every[cells] = True if sums is None else sums
                arrays = [every if law.takes_values else np.packbits(every)]
            else:
                arrays = [np.append(cells, np.full(room - cells.size, NO_CELL)).astype("<i4")]
                if law.takes_values:
                    arrays.append(
                        np.append(cells[:0] if sums is None else sums, np.zeros(room - cells.size, int)).astype("<i8")
                    )
            parts += [np.array(-1 if is_dense else room, "<i8"), *arrays]
        return b"".join(part.tobytes() for part in parts)

    @staticmethod
    def gathered_from_bytes(statistic: Settings, data: memoryview) -> list[Updates]:
        array, result = packing.array_reader(data), []
        for law in statistic.mechanism.laws:
            if (room := int(array("<i8", 1)[0])) < 0:
                every = array("<i8", law.size) if law.takes_values else np.unpackbits(array("u1", -(-law.size // 8)))
                cells = np.flatnonzero(every)
                result.append(Updates(cells, every[cells] if law.takes_values else None))
            else:
                listed = Updates(array("<i4", room).astype(np.int64), array("<i8", room) if law.takes_values else None)
                result.append(listed.take(listed.cells != NO_CELL))
        return result

    def add(self, gathered: Sequence[Updates]) -> None:
        for law, cells, updates in zip(self.laws, self.cells, gathered, strict=True):
            if updates.cells.size:
                law.add(cells, updates)

    def merged(self, other: Self) -> Self:
        both = zip(self.laws, self.cells, other.laws, other.cells, strict=True)
        return self._with([law.merge(cells, other_law, other_cells) for law, cells, other_law, other_cells in both])

    def renoised(self, epsilon: float) -> Self:
        """`epsilon` is for one changed ID, and its laws share it."""
        share = epsilon / len(self.laws)
        return self._with([law.renoise(cells, share) for law, cells in zip(self.laws, self.cells, strict=True)])

    def copy(self) -> Self:
        return dataclasses.replace(self, cells=[cells.copy() for cells in self.cells])

    def noised(self, statistic: Settings) -> Released:
        self.is_corrected = True
        return release.noised(statistic.mechanism.sums(self.laws, self.cells), statistic.mechanism.scales)

    def estimate(self, statistic: Settings, released: Released, guarantee: Guarantee, is_first: bool) -> Any:
        sums = statistic.mechanism.corrected(self.laws, released) if self.is_corrected else released
        return statistic.mechanism.estimate(self.laws, sums, guarantee)

    def packed(self, statistic: Settings, released: Released | None) -> Packed:
        header = {
            "design": dataclasses.asdict(statistic.design),
            "laws": [{"kind": law.kind, **dataclasses.asdict(law)} for law in self.laws],
            "released": released is not None,
            "corrected": self.is_corrected,
        }
        return Packed(header, before=[law.pack(cells) for law, cells in zip(self.laws, self.cells, strict=True)])

    def nbytes(self, statistic: Settings) -> int:
        return statistic.nbytes

    def layout(self, statistic: Settings) -> Any:
        return statistic.design

    def merging_cost(self, statistic: Settings) -> tuple[float, float] | None:
        mechanism = statistic.mechanism
        if self.laws == tuple(mechanism.laws):
            return None
        value = mechanism.typical or 0.0
        return mechanism.stderr(mechanism.laws, value), mechanism.stderr(self.laws, value)

    def _with(self, states: Sequence[tuple[Law, np.ndarray]]) -> Self:
        return dataclasses.replace(self, laws=tuple(law for law, _ in states), cells=[cells for _, cells in states])
