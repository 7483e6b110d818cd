"""A plan is the public shape of a query: its statistics, keys and windows, and what each statistic guarantees.

Why privacy needs it: everything here follows from settings. No ID decides whether a state or an output row exists.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from panpriv_beam import checks, limits
from panpriv_beam.errors import PanprivError, about
from panpriv_beam.events.events import Amounts
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.sketches.scope import Scope
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.sketches.table_state import NEEDS_SECRET
from panpriv_beam.tables import packing
from panpriv_beam.windowing.steps import Steps
from panpriv_beam.windowing.timeline import Timeline

TWO_CHECKPOINTS = (
    "This stream has no secret, so two checkpoints of one window show who came between them. "
    "Make a secret with `panpriv secret`, and name it in the setting secret."
)
LISTED_KEYS = "fields.key and keys go together: keys lists them in public, as the data may not reveal them."
_AS_TABLE = "set pan_private to false and leave expected and universe out"
_ONE_KEY = "The caller promises that no ID appears under two keys of one window; such an ID spends epsilon on each."
_CHANGED_KEY = "Changing an ID's key is a removal under one key and an addition under another."
_SPLIT_BY_KEY = "Each key splits epsilon in its own way; under some, the state has more of it and the release less."
_SIZE_SHOWS = (
    "One ID can have so many keys, steps or events that a sealed table doubles in length, "
    "which shows in two copies of it."
)
_NON_EMPTY = (
    "Whether a window holds any event at all is public, be it one that is counted or not; "
    "give start and end to hide that."
)


@dataclass(frozen=True)
class Plan:
    given: dict[str, Statistic]
    """By name, as the user gave them. `statistics` has them as they run."""
    keys: tuple[str, ...] | None = None
    timeline: Timeline = field(default_factory=Timeline)
    _: dataclasses.KW_ONLY
    finds_keys: bool = False
    """Its events have keys, and none is listed."""
    keys_epsilon: float = 0.0
    """What it cost to find the listed keys, if `top_items` did."""
    keys_per_id: int = 1
    one_key_per_id: bool = False
    chosen_shards: int | None = None
    seal: Seal | None = None
    assumptions: tuple[str, ...] = ()
    """What the way in which the job is run adds to its guarantee."""

    def __post_init__(self) -> None:
        checks.flag("one_key_per_id", self.one_key_per_id)
        if self.chosen_shards is not None:
            checks.whole("shards", self.chosen_shards, 1, 1024)
        checks.whole("keys_per_id", self.keys_per_id, 1, limits.KEYS_PER_ID)
        if self.one_key_per_id and self.keys_per_id > 1:
            raise PanprivError("one_key_per_id promises one key, and keys_per_id allows more. Remove one of them.")
        for name, statistic in self.given.items():
            with about(f"statistics.{name}"):
                _check_fits(statistic, self.finds_keys, self.timeline.has_running_totals)
        self.check_size(len(self.timeline.listed_steps or ()))
        _ = self.by_key  # A key in `expected` that is not listed is named now.

    def by_kind(self, stores_state: bool) -> list["Plan"]:
        """One for its statistics with cells, and one for those with tables that take each kind of amount. Only such
        plans are run."""
        cells, tables = dict[str, Statistic](), {amounts: dict[str, Statistic]() for amounts in Amounts}
        for name, given in self.given.items():
            statistic = given.with_cells() if stores_state else given
            (tables[statistic.amounts] if statistic.is_table else cells)[name] = statistic
        if stores_state and self.seal is None and (unsealed := [name for name in self.given if name not in cells]):
            raise PanprivError(f"statistics.{unsealed[0]}: {NEEDS_SECRET}")
        return [dataclasses.replace(self, given=some) for some in (cells, *tables.values()) if some]

    @property
    def amounts(self) -> Amounts:
        return next(iter(self.given.values())).amounts

    def check_size(self, windows: int) -> None:
        if windows > limits.WINDOWS or windows * self.key_count > limits.KEYS_TIMES_WINDOWS:
            raise PanprivError(
                f"There are at least {windows:,} windows, counting each step of a running total, and "
                f"{windows * self.key_count:,} keys × windows. The limits are {limits.WINDOWS:,} and "
                f"{limits.KEYS_TIMES_WINDOWS:,}. "
                "Use longer windows or steps, fewer keys, or a narrower start and end."
            )

    @functools.cached_property
    def by_key(self) -> dict[str, list[Statistic]]:
        """As they run under each key: sized for their share of the IDs, and carrying this plan's assumptions."""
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

    def _scope(self, statistic: Statistic) -> Scope:
        spans_keys = self.key_count > 1 and not statistic.protected_amount and not statistic.is_table
        assumptions = [_ONE_KEY, _CHANGED_KEY] if spans_keys and self.one_key_per_id else []
        if isinstance(getattr(statistic, "expected", None), Mapping):
            assumptions.append(_SPLIT_BY_KEY)
        if self.timeline.listed_steps is None:
            assumptions.append(_NON_EMPTY)
        may_grow_far = self.finds_keys or self.timeline.has_running_totals or statistic.amounts is Amounts.DECIMAL
        alike = [each for each in self.given.values() if each.amounts is statistic.amounts]
        if self.seal and may_grow_far and self._bytes_of_an_id_in(alike) > packing.MOST_HIDDEN:
            assumptions.append(_SIZE_SHOWS)
        assumptions += self.assumptions
        most = self.keys_per_id if self.finds_keys else min(self.keys_per_id, self.key_count)
        return dataclasses.replace(
            statistic.scope,
            keys=self.key_count if spans_keys and not self.one_key_per_id else 1,
            assumptions=tuple(assumptions),
            sealed=self.seal is not None,
            windows_per_event=self.timeline.windows_per_event,
            keys_epsilon=self.keys_epsilon,
            keys_per_id=1 if statistic.protected_amount else most,
            finds_keys=self.finds_keys,
            steps=windows.most if isinstance(windows := self.timeline.windows, Steps) else 0,
        )

    @functools.cached_property
    def guarantees(self) -> dict[str, Guarantee]:
        return {name: statistic.guarantee for name, statistic in self.statistics.items()}

    @property
    def epsilon(self) -> float:
        """Of one window: the statistics' budgets add."""
        return round(sum(statistic.epsilon for statistic in self.given.values()), 12)

    @property
    def inputs_needed(self) -> int:
        return max(statistic.counting.sides for statistic in self.statistics.values())

    @property
    def key_count(self) -> int:
        return len(self.keys) if self.keys else 1

    @property
    def rows_a_window(self) -> int:
        return self.key_count * sum(len(statistic.row_items) for statistic in self.statistics.values())

    @functools.cached_property
    def bytes_of_an_id(self) -> int:
        """The most that it can add to a shard's tables. A running total has all its keys, and its amounts by step."""
        return self._bytes_of_an_id_in(list(self.given.values()))

    def _bytes_of_an_id_in(self, statistics: list[Statistic]) -> int:
        windows, total = self.timeline.windows, 0
        for statistic in statistics:
            measure = statistic.table_mechanism.measure
            rows = self.keys_per_id if self.finds_keys else min(self.keys_per_id, self.key_count)
            if isinstance(windows, Steps):
                rows = self.key_count * (windows.most if measure.columns else 1)
            total += packing.most_bytes_of_an_id(rows * max(measure.most_samples, 1), measure.words, self.finds_keys)
        return total

    @functools.cached_property
    def bytes_a_window(self) -> int:
        return sum(statistic.nbytes for sized in self.by_key.values() for statistic in sized)

    @functools.cached_property
    def signature(self) -> str:
        """Of what gives a stored window's number and a stored sketch's position their meaning."""
        windows = self.timeline.windows
        meaning = [windows and dataclasses.astuple(windows), self.keys, self.timeline.listed_steps is None]
        return hashlib.sha256(json.dumps(meaning).encode()).hexdigest()[:16]


def _check_fits(statistic: Statistic, finds_keys: bool, has_running_totals: bool) -> None:
    """Only some statistics can find their keys, or have running totals."""
    measure = statistic.table_mechanism.measure if statistic.is_table and (finds_keys or has_running_totals) else None
    if has_running_totals and measure is None:
        raise PanprivError(
            "Running totals need a table of IDs, since a noisy cell may flip at every event. For a distinct_count or "
            f"a cropped_sum, {_AS_TABLE}. Or remove every, and use shorter windows."
        )
    if has_running_totals and measure and measure.running_cap is None:
        raise PanprivError(
            "Running totals are of what only grows: a distinct_count with no deletions, or a cropped_sum of amounts "
            "that are never negative. Use one of those, or remove every and use shorter windows."
        )
    if has_running_totals and finds_keys:
        raise PanprivError("Running totals need listed keys, since each step would try the threshold anew. Give keys.")
    if finds_keys and not (measure and measure.can_find_keys):
        raise PanprivError(
            f"{LISTED_KEYS} To have them found privately, use a distinct_count or a summary, {_AS_TABLE}, "
            "and give delta."
        )
    if finds_keys and not statistic.delta:
        raise PanprivError(
            f"{LISTED_KEYS} To have them found privately, give the statistic, or the budget, a delta such as 1e-6."
        )
