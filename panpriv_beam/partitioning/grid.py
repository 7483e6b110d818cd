"""The public grid of statistics, keys and windows: which sketches exist, who owns each cell, and what is guaranteed.

Why privacy needs it: everything here follows from settings. No ID decides whether a state or an output row exists.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from panpriv_beam import checks, limits
from panpriv_beam.errors import PanprivError, about
from panpriv_beam.mechanisms.guarantee import Guarantee
from panpriv_beam.partitioning.fitting import check_fits
from panpriv_beam.partitioning.steps import Steps
from panpriv_beam.partitioning.wholeness import READ_TOO_LATE, Doubt, why_not_whole
from panpriv_beam.partitioning.windows import Windows
from panpriv_beam.sealing.seal import Seal
from panpriv_beam.sketches.base_state import Place
from panpriv_beam.sketches.scope import Scope
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.sketches.table_state import NEEDS_SECRET

SHARD_BYTES = 2**20
"""A runner rewrites a state whole, so this sets the cost of a small bundle."""

TABLE_SHARDS = 8

TWO_CHECKPOINTS = (
    "This stream has no secret, so two checkpoints of one window show who came between them. "
    "Make a secret with `panpriv secret`, and name it in the setting secret."
)
_ONE_KEY = "The caller promises that no ID appears under two keys of one window; such an ID spends epsilon on each."
_CHANGED_KEY = "Changing an ID's key is a removal under one key and an addition under another."
_SPLIT_BY_KEY = "Each key splits epsilon in its own way; under some, the state has more of it and the release less."
_NON_EMPTY = (
    "Whether a window holds any event at all is public, be it one that is counted or not; "
    "give start and end to hide that."
)


class Owner(NamedTuple):
    """One piece of a window's state: one shard of the sketches of some keys."""

    group: int
    keys: range
    shard: int


@dataclass(frozen=True)
class Grid:
    given: dict[str, Statistic]
    keys: tuple[str, ...] | None = None
    one_key_per_id: bool = False
    windows: Windows | None = None
    """None is the global window, which has the number 0."""
    start: int | None = None
    end: int | None = None
    lateness: int = 0
    chosen_shards: int | None = None
    seal: Seal | None = None
    whole_from: int | None = None
    """Where reading began. A window that began before it is withheld."""
    doubts: tuple[Doubt, ...] = ()
    """Those that follow from the settings and the clock."""
    keys_epsilon: float = 0.0
    """What it cost to find the keys, if `top_items` did."""
    assumptions: tuple[str, ...] = ()
    """What the way in which the job is run adds to its guarantee."""
    counts_late_events: bool = True
    """One question of a job does, so that no event is counted twice."""
    keys_per_id: int = 1
    finds_keys: bool = False
    """Its events have keys, and none is listed."""

    def __post_init__(self) -> None:
        checks.flag("one_key_per_id", self.one_key_per_id)
        if self.chosen_shards is not None:
            checks.whole("shards", self.chosen_shards, 1, 1024)
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise PanprivError("start must be before end.")
        checks.whole("keys_per_id", self.keys_per_id, 1, limits.KEYS_PER_ID)
        if self.one_key_per_id and self.keys_per_id > 1:
            raise PanprivError("one_key_per_id promises one key, and keys_per_id allows more. Remove one of them.")
        for name, statistic in self.given.items():
            with about(f"statistics.{name}"):
                check_fits(statistic, self.finds_keys, self.steps is not None)
        self.check_size(len(self.listed_windows or ()))
        _ = self.by_key  # A key in `expected` that is not listed is named now.

    @property
    def has_tables(self) -> bool:
        """Only a grid from `by_kind` is run, and its statistics all have one kind of state."""
        return any(statistic.is_table for statistic in self.given.values())

    @property
    def steps(self) -> Steps | None:
        """Its windows, if they are those of running totals."""
        return self.windows if isinstance(self.windows, Steps) else None

    @property
    def whole_windows(self) -> Windows | None:
        """Its windows, without the steps of running totals."""
        return self.steps.whole if self.steps else self.windows

    def by_kind(self, stores_state: bool) -> list["Grid"]:
        """One for its statistics with cells, and one for those with tables."""
        given = {name: each.with_cells() if stores_state else each for name, each in self.given.items()}
        if stores_state and self.seal is None and (tables := [name for name in given if given[name].is_table]):
            raise PanprivError(f"statistics.{tables[0]}: {NEEDS_SECRET}")
        kinds = [{name: each for name, each in given.items() if each.is_table == kind} for kind in (False, True)]
        return [dataclasses.replace(self, given=some) for some in kinds if some]

    def sharing_state(self, window: int) -> range:
        return self.windows.sharing_state(window) if self.windows else range(1)

    def check_size(self, windows: int) -> None:
        if windows > limits.WINDOWS or windows * self.key_count > limits.KEYS_TIMES_WINDOWS:
            raise PanprivError(
                f"There are more than {limits.WINDOWS:,} windows, or {limits.KEYS_TIMES_WINDOWS:,} keys × windows. "
                "Use longer windows, fewer keys, or a narrower start and end."
            )

    @functools.cached_property
    def by_key(self) -> dict[str, list[Statistic]]:
        """As they run under each key: sized for their share of the IDs, and carrying this grid's assumptions."""
        result = {}
        for name, statistic in self.given.items():
            with about(f"statistics.{name}"):
                result[name] = statistic.for_keys(self.keys, self._scope(statistic))
        return result

    @functools.cached_property
    def sizings(self) -> dict[str, list[Statistic]]:
        """The different ones of `by_key`. Most statistics have one."""
        return {name: list({id(each): each for each in sized}.values()) for name, sized in self.by_key.items()}

    @functools.cached_property
    def statistics(self) -> dict[str, Statistic]:
        """Of each statistic, the sizing whose release spends the most."""
        return {
            name: max(sized, key=lambda each: each.guarantee.release_epsilon) for name, sized in self.sizings.items()
        }

    @functools.cached_property
    def strides(self) -> dict[str, list[int]]:
        """For each state, its size under the largest key. Key k's cells are numbered from k times that."""
        return {
            name: [max(law.size for law in laws) for laws in zip(*(each.mechanism.laws for each in sized), strict=True)]
            for name, sized in self.sizings.items()
        }

    def _scope(self, statistic: Statistic) -> Scope:
        spans_keys = self.key_count > 1 and not statistic.protected_amount and not statistic.is_table
        assumptions = [_ONE_KEY, _CHANGED_KEY] if spans_keys and self.one_key_per_id else []
        if isinstance(getattr(statistic, "expected", None), Mapping):
            assumptions.append(_SPLIT_BY_KEY)
        if self.listed_windows is None:
            assumptions.append(_NON_EMPTY)
        assumptions += self.assumptions
        most = self.keys_per_id if self.finds_keys else min(self.keys_per_id, self.key_count)
        return dataclasses.replace(
            statistic.scope,
            keys=self.key_count if spans_keys and not self.one_key_per_id else 1,
            assumptions=tuple(assumptions),
            sealed=self.seal is not None,
            windows_per_event=self.windows_per_event,
            keys_epsilon=self.keys_epsilon,
            keys_per_id=1 if statistic.protected_amount else most,
            finds_keys=self.finds_keys,
            steps=self.steps.most if self.steps else 0,
        )

    @functools.cached_property
    def guarantees(self) -> dict[str, Guarantee]:
        return {name: statistic.guarantee for name, statistic in self.statistics.items()}

    @property
    def epsilon(self) -> float:
        """Of one window: the statistics' budgets add."""
        return round(sum(statistic.epsilon for statistic in self.given.values()), 12)

    @property
    def windows_per_event(self) -> int:
        return self.windows.overlap if self.windows else 1

    @property
    def open_in_a_stream(self) -> int:
        """How many windows hold state at one moment, if the watermark is less than one period behind."""
        whole = self.whole_windows
        return whole.overlap + -(-self.lateness // whole.shortest_period) + 1 if whole else 1

    @property
    def inputs_needed(self) -> int:
        return max(statistic.counting.sides for statistic in self.statistics.values())

    @property
    def key_count(self) -> int:
        return len(self.keys) if self.keys else 1

    @property
    def rows_a_window(self) -> int:
        return self.key_count * sum(len(statistic.row_items) for statistic in self.statistics.values())

    @property
    def listed_windows(self) -> range | None:
        """The windows that are reported whatever the data, if the settings say."""
        if self.windows is None:
            return range(1)
        if self.start is None or self.end is None:
            return None
        met = self.windows.between(self.start, self.end)
        return range(self.sharing_state(met.start).start, met.stop) if met else met

    def bounds(self, window: int) -> tuple[int | None, int | None]:
        return self.windows.bounds(window) if self.windows else (self.start, self.end)

    def began_too_early(self, window: int) -> bool:
        start = self.bounds(window)[0]
        if start is None or self.whole_from is None:
            return False
        return (start if self.start is None else max(start, self.start)) < self.whole_from

    def why_not_whole(self, window: int, found: Iterable[Doubt] = ()) -> str | None:
        """`found` has the doubts that only reading the input could give."""
        if self.began_too_early(window):
            return READ_TOO_LATE
        return why_not_whole([*self.doubts, *found], *self.bounds(window))

    def deadline(self, window: int) -> int:
        """The last millisecond at which a window still takes events."""
        assert self.windows
        return self.windows.bounds(window)[1] + self.lateness - 1000

    @functools.cached_property
    def signature(self) -> str:
        """Of what gives a stored window's number and a stored sketch's position their meaning."""
        meaning = [self.windows and dataclasses.astuple(self.windows), self.keys, self.listed_windows is None]
        return hashlib.sha256(json.dumps(meaning).encode()).hexdigest()[:16]

    @functools.cached_property
    def bytes_a_key(self) -> int:
        """Under the largest."""
        return sum(max(each.nbytes for each in sized) for sized in self.sizings.values())

    @functools.cached_property
    def bytes_a_window(self) -> int:
        return sum(each.nbytes for sized in self.by_key.values() for each in sized)

    @property
    def shards(self) -> int:
        return self.chosen_shards or (TABLE_SHARDS if self.has_tables else -(-self.bytes_a_key // SHARD_BYTES))

    @functools.cached_property
    def owners(self) -> list[Owner]:
        """Small sketches share an owner, and a large one is split between several. Tables are split by ID."""
        together = max(1, SHARD_BYTES // (self.bytes_a_key + 1024)) if self.shards == 1 else 1
        together = self.key_count if self.has_tables else together
        groups = [range(first, min(first + together, self.key_count)) for first in range(0, self.key_count, together)]
        return [Owner(group, keys, shard) for group, keys in enumerate(groups) for shard in range(self.shards)]

    def context(self, kind: str, window: int, owner: int) -> bytes:
        """What a sealed piece is bound to."""
        return json.dumps([kind, window, owner, *self.given]).encode()

    def place(self, statistic: Statistic, key: int, shard: int) -> Place:
        return Place(key if statistic.scope.keys > 1 else 0, shard, self.shards)
