"""The settings that every statistic has, and what follows from them: its design, its mechanism and its guarantee."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from panpriv_beam import checks, limits
from panpriv_beam.cells.counters import Counters
from panpriv_beam.cells.levels import Levels
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Amounts
from panpriv_beam.mechanisms.base import Design, Mechanism, Setup
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.sketches import claims, sizing
from panpriv_beam.sketches.by_key import ByKey
from panpriv_beam.sketches.scope import Scope
from panpriv_beam.tables.measures import Measure
from panpriv_beam.tables.release import Needs, TableMechanism, best_mechanism

_HEADER_BYTES = 2048


@dataclass(frozen=True, kw_only=True)
class Settings(abc.ABC):
    """Immutable settings, with no data.

    A subclass checks its own in `_check`. To keep a table, it makes `is_table` true and `pan_private` false, and gives
    its `_measure`. To keep cells, it gives its `_layouts` and can `_build` a mechanism, as `distinct_count.py` does.
    """

    type: ClassVar[str]
    """Its name in job files and saved sketches."""
    epsilon: float
    neighbors: str = "add_remove"
    salt: int = 0
    pan_private: bool = True
    max_bytes: int = 4 * 2**20
    delta: float = 0.0
    scope: Scope = dataclasses.field(default=Scope(), init=False, repr=False)

    def __post_init__(self) -> None:
        self._set("epsilon", checks.real("epsilon", self.epsilon, 0.001, 1e9))
        if self.neighbors not in ("add_remove", "replace"):
            raise PanprivError(f"neighbors must be 'add_remove' or 'replace', not {self.neighbors!r}.")
        self._whole("salt", 0, 2**64 - 1)
        checks.flag("pan_private", self.pan_private)
        self._whole("max_bytes", 4096, limits.SKETCH_BYTES)
        self._set("delta", 0.0 if self.delta == 0 else checks.real("delta", self.delta, 1e-30, 0.1))
        if isinstance(expected := getattr(self, "expected", None), Mapping):
            self._set("expected", ByKey(expected))
            for each in expected.values():
                self._expecting(each)  # That checks every setting.
        elif self.is_table:
            self._check_table()
            assert not self.pan_private, "A table has no noise, so its statistic's pan_private must be false."
            if self.neighbors == "replace":
                raise PanprivError("A table of IDs takes only neighbors='add_remove'. Leave it out, or give expected.")
        else:
            self._check()
            self._layouts()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("table_mechanism", "guarantee")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A mechanism that another release pickled is built again."""
        vars(self).update({name: value for name, value in state.items() if name != "mechanism"})

    def stderr(self, value: float) -> float:
        """The standard error that an estimate will have if this is the true value."""
        value = checks.real("value", value, 0, 1e30)
        return self.counting.stderr_at(value)

    @functools.cached_property
    def guarantee(self) -> Guarantee:
        state, release = self._split(self.design) if self.pan_private else (0.0, self.epsilon)
        plain = claims.guarantee_of(self.scope, state, release, self.neighbors, self.protected_amount, self.caveat)
        return self.counting.completed(plain, self.delta)

    # For subclasses.

    @abc.abstractmethod
    def _check(self) -> None:
        """Raises if one of its own settings is wrong."""

    def _check_table(self) -> None:
        """For a statistic whose table takes other settings than its cells do."""
        self._check()

    def _layouts(self) -> Sequence[Levels]:
        """For cells: the layouts to choose from."""
        raise NotImplementedError

    def _build(self, setup: Setup) -> Mechanism:
        """For cells: the mechanism for one of those layouts and one split of epsilon."""
        raise NotImplementedError

    def _measure(self) -> Measure:
        """For a table: what each ID's total adds to its key's sums."""
        raise NotImplementedError

    @property
    def is_table(self) -> bool:
        """Whether its state is a table of IDs, and not cells."""
        return False

    def with_cells(self) -> Self:
        """Where a table cannot serve: the same with cells, if the settings allow those too."""
        return self

    @property
    def amounts(self) -> Amounts:
        return Amounts.WHOLE

    @property
    def protected_amount(self) -> int | None:
        """What is protected, if that is a bounded amount and not a whole ID."""
        return None

    @property
    def caveat(self) -> str | None:
        """What a reader must know wherever its estimate is shown."""
        return None

    @property
    def row_items(self) -> Sequence[str | None]:
        """The `item` of each output row, as far as the settings decide it."""
        return (None,)

    @property
    def counts_events_once(self) -> bool:
        """Whether an event that is in two merged sketches still counts once."""
        return False

    def rows(self, released: Any) -> list[tuple[str | None, Estimate]]:
        """What `release()` returned, as each output row's `item` and estimate."""
        return list(zip(self.row_items, self.estimates(released), strict=True))

    def estimates(self, released: Any) -> Sequence[Estimate]:
        """What `release()` returned, in the order of `row_items`."""
        return list(released.values()) if isinstance(released, dict) else [released]

    def for_audit(self) -> Self:
        """With the same noise, and few enough cells to be born and released a thousand times."""
        return self

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _whole(self, name: str, low: int, high: int) -> None:
        self._set(name, checks.whole(name, getattr(self, name), low, high))

    def _most_cells(self, bits: int, spare_bytes: int = 0, least: int = 32) -> int:
        most = (self.max_bytes - _HEADER_BYTES - spare_bytes) * 8 // bits
        if most < least:
            raise PanprivError(f"max_bytes is too small for this {type(self).__name__}. Raise it.")
        return most

    def _levelled(
        self, ids: int, bits: int, spare_bytes: int = 0, eighths: Sequence[int] = sizing.CELLS_AN_ID
    ) -> list[Levels]:
        most = self._most_cells(bits, spare_bytes)
        return [Levels.around(max(16, self.scope.share_of(ids * each) // 8), most) for each in eighths]

    # For the rest of the package.

    @property
    def settings(self) -> dict[str, Any]:
        """`delta` is left out while it is 0, so that what earlier releases stored still matches."""
        names = [field.name for field in dataclasses.fields(self) if field.init]
        return {name: getattr(self, name) for name in names if name != "delta" or self.delta}

    @functools.cached_property
    def table_mechanism(self) -> TableMechanism:
        scope = self.scope
        allowed = (scope.allowance.rho, scope.allowance.keys_delta) if scope.allowance else None
        return best_mechanism(
            self._measure(), Needs(scope.keys_per_id, scope.finds_keys, scope.steps), self.epsilon, self.delta, allowed
        )

    @property
    def counting(self) -> Mechanism | TableMechanism:
        """Whichever mechanism it has. Both have `sides`, `unfit`, `stderr_at`, `completed`, `nbytes`, `typical`,
        `largest`, `smallest_found` and `described`."""
        return self.table_mechanism if self.is_table else self.mechanism

    def scoped(self, scope: Scope, design: Design | None = None) -> Self:
        """A copy for use in a pipeline, or with the design that a saved sketch has."""
        result = copy.copy(self)
        for name in ("design", "mechanism", "table_mechanism", "guarantee"):
            vars(result).pop(name, None)
        result._set("scope", scope)
        if design:
            result._set("design", design)
        return result

    def for_keys(self, keys: Sequence[str] | None, scope: Scope) -> list[Self]:
        """As it runs under each key. Keys of one size share one object."""
        expected = getattr(self, "expected", None)
        if not isinstance(expected, ByKey):
            return [self.scoped(scope)] * len(keys or [None])
        sizes = expected.for_keys(keys)
        sized = {size: self._expecting(size).scoped(scope) for size in set(sizes)}
        return [sized[size] for size in sizes]

    def _expecting(self, count: Any) -> Self:
        if isinstance(count, Mapping):
            raise PanprivError("expected must give one number for each key.")
        changes: dict[str, Any] = {"expected": count}
        return dataclasses.replace(self, **changes)

    def within(self, scope: Scope) -> Self:
        """A copy with the same design, in a scope with as many keys."""
        if scope == self.scope:
            return self
        result = self.scoped(scope)
        vars(result).update({name: value for name, value in vars(self).items() if name in ("design", "mechanism")})
        return result

    @functools.cached_property
    def design(self) -> Design:
        if isinstance(getattr(self, "expected", None), ByKey):
            raise PanprivError("expected as a mapping sizes each key's sketch, so it is for Aggregate or a job.")
        unsalted = self.scoped(dataclasses.replace(self.scope, assumptions=(), sealed=False, windows_per_event=1))
        unsalted._set("salt", 0)
        return _best_design(unsalted)

    @functools.cached_property
    def mechanism(self) -> Mechanism:
        return self._mechanism_for(self.design)

    @property
    def changed_ids(self) -> int:
        """How many IDs, times their keys, differ between neighbouring streams. Each gets an equal part of epsilon."""
        return (2 if self.neighbors == "replace" else 1) * self.scope.keys_per_id

    @property
    def noise(self) -> list[dict[str, Any]]:
        """What its release draws for each block of sums, and how far all of one ID can move that block."""
        return self.counting.described(self.changed_ids)

    @property
    def nbytes(self) -> int:
        """Of the stored cells. A table has none."""
        return self.counting.nbytes

    def _split(self, design: Design) -> tuple[float, float]:
        release = self.epsilon * design.release / 1000 if self.pan_private else self.epsilon
        return self.epsilon - release, release

    def _mechanism_for(self, design: Design) -> Mechanism:
        state, release = (epsilon / self.changed_ids for epsilon in self._split(design))
        keys = self.scope.keys, self.scope.keys_per_id
        return self._build(Setup(design, state if self.pan_private else None, release, self.salt, *keys))


@functools.lru_cache(maxsize=256)
def _best_design(settings: Settings) -> Design:
    start = sizing.first_design(settings._layouts(), settings.pan_private)
    if settings.protected_amount:  # The state and the release add the same kind of noise, so halves are best.
        return start
    if not settings.pan_private:
        laws = settings._mechanism_for(start).laws
        start = dataclasses.replace(
            start, exact_counters=any(isinstance(law, Counters) and law.cap > 1 for law in laws)
        )
    fixed = settings.scope.allowance and settings.scope.allowance.release
    releases = [fixed or start.release] if fixed or not settings.pan_private else sizing.RELEASES
    return sizing.improved(
        dataclasses.replace(start, release=fixed or start.release),
        settings._layouts(),
        releases,
        settings._mechanism_for,
    )
