"""A state that is an exact table of IDs.

Why this is private: the table leaves only under a seal, or as sums with release noise.
"""

from collections.abc import Sequence
from typing import Any, Self

from panpriv_beam.events.events import Events
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.sketches.base_state import Packed, Released, ShardIndex, State, check_fit
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.tables import packing
from panpriv_beam.tables.table import Bound, GrowingTable, Table, compact

NEEDS_SECRET = (
    "A table of IDs has no noise, so it is never stored without a seal. Make a secret with `panpriv secret`, and give "
    "it as secret. Or give expected, for a sketch of a fixed size."
)


class TableState(State):
    shows_its_size = True

    def __init__(self, rows: Table) -> None:
        """From compact rows of one key."""
        samples: dict[str, Any] = {"samples": rows.samples, "most_samples": rows.most_samples}
        self._table = GrowingTable(Bound(), Table.of(rows.ids, 0, rows.totals)._replace(**samples))

    @classmethod
    def newborn(cls, statistic: Settings, shard_index: ShardIndex) -> Self:
        return cls(Table.empty(statistic.table_mechanism.measure.columns))

    @property
    def rows(self) -> Table:
        return self._table.whole()

    @staticmethod
    def gathered(statistic: Settings, events: Events) -> Table:
        check_fit(statistic.table_mechanism, events)
        rows, counted = statistic.table_mechanism.rows_of(events, statistic.salt)
        return rows if counted is None else rows.take(counted)

    @staticmethod
    def gathered_together(statistic: Settings, parts: Sequence[Table]) -> Table:
        return compact(parts, Bound()) if parts else Table.empty(statistic.table_mechanism.measure.columns)

    @staticmethod
    def gathered_as_bytes(statistic: Settings, gathered: Table, events: int, seed: int) -> bytes:
        """Room for every event of a busy key would be too much, so that is padded as a stored table is."""
        data, room = packing.packed([gathered]), 64 + events * (13 + 8 * statistic.table_mechanism.measure.words)
        return data.ljust(room, b"\0") if room <= packing.LEAST_BYTES else packing.padded(data, seed)

    @staticmethod
    def gathered_from_bytes(statistic: Settings, data: memoryview) -> Table:
        return packing.unpacked(data)[0]

    def add(self, gathered: Table) -> None:
        self._table.add(gathered)

    def merged(self, other: Self) -> Self:
        return type(self)(compact([self.rows, other.rows], Bound()))

    def copy(self) -> Self:
        return type(self)(self.rows)

    def noised(self, statistic: Settings) -> Released:
        """With no threshold, since a found key is public by now."""
        mechanism = statistic.table_mechanism
        return [noisy for _, noisy in mechanism.without_threshold().noised(mechanism.sums_of(self.rows), 1)]

    def estimate(self, statistic: Settings, released: Released, guarantee: Guarantee, is_first: bool) -> Any:
        """Only a key's first release had to pass the threshold, and so leans high."""
        mechanism = statistic.table_mechanism if is_first else statistic.table_mechanism.without_threshold()
        return mechanism.measure.estimate(released[0], mechanism.noises, guarantee)

    def packed(self, statistic: Settings, released: Released | None) -> Packed:
        numbers = released is not None and released[0].size
        header: dict[str, Any] = {"design": None, "laws": [], "released": numbers, "corrected": True}
        return Packed(header, after=[packing.packed([self.rows])])

    def nbytes(self, statistic: Settings) -> int:
        return self._table.nbytes

    def is_much_clamped(self, statistic: Settings) -> bool:
        mechanism = statistic.table_mechanism
        return bool(mechanism.measure.clamped_off(self.rows.totals).sum() > mechanism.stderr)

    def layout(self, statistic: Settings) -> Any:
        return statistic.table_mechanism.noises
