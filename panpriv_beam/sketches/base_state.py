"""What a sketch holds about IDs. It has two kinds: `cell_state.py` and `table_state.py`.

A state has no settings of its own, so each method is given its statistic. Nothing leaves a state but through `packed`,
which is an intrusion unless it is sealed, and `noised`, which is a release.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Mechanism
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.tables.release import TableMechanism

Released = Sequence[np.ndarray]
"""The noisy sums of a release. They are public."""


@dataclass(frozen=True)
class ShardIndex:
    """Which part of a window's state a sketch is."""

    key: int = 0
    """Which of the keys that IDs are sampled between."""
    shard: int = 0
    shards: int = 1

    def span(self, size: int) -> tuple[int, int]:
        """This shard's range of a state's cells."""
        return size * self.shard // self.shards, size * (self.shard + 1) // self.shards


class Packed(NamedTuple):
    """A state's share of a saved sketch."""

    header: dict[str, Any]
    """Its `design`, `laws` and `released`."""
    before: Sequence[bytes] = ()
    after: Sequence[bytes] = ()
    """The release and the marks lie between these two."""


class State(abc.ABC):
    shows_its_size: ClassVar[bool]
    """Whether its length depends on the data. Then it is saved only sealed and padded."""

    @classmethod
    @abc.abstractmethod
    def newborn(cls, statistic: Settings, shard_index: ShardIndex) -> Self:
        """With no events, and with all the noise that it will have."""

    # What is gathered is exact, and is raw data. It leaves a process only sealed, if there is a secret.

    @staticmethod
    @abc.abstractmethod
    def gathered(statistic: Settings, events: Events) -> Any:
        """The events as `add` takes them. It raises if one cannot be counted."""

    @staticmethod
    @abc.abstractmethod
    def gathered_together(statistic: Settings, parts: Sequence[Any]) -> Any:
        """What all their events would have given. It is the same in any order and grouping."""

    @staticmethod
    @abc.abstractmethod
    def gathered_as_bytes(statistic: Settings, gathered: Any, events: int, seed: int) -> bytes:
        """With room for so many events. `seed` is secret, and stays the same from one call to the next."""

    @staticmethod
    @abc.abstractmethod
    def gathered_from_bytes(statistic: Settings, data: memoryview) -> Any: ...

    @abc.abstractmethod
    def add(self, gathered: Any) -> None: ...

    @abc.abstractmethod
    def merged(self, other: Self) -> Self:
        """Of both streams. It changes neither."""

    @abc.abstractmethod
    def copy(self) -> Self: ...

    @abc.abstractmethod
    def noised(self, statistic: Settings) -> Released:
        """One release. Each call draws new noise, and spends the statistic's `release_epsilon`."""

    @abc.abstractmethod
    def estimate(self, statistic: Settings, released: Released, guarantee: Guarantee, is_first: bool) -> Any:
        """From a release alone. `is_first` says that no earlier one was made of any part of this state."""

    @abc.abstractmethod
    def packed(self, statistic: Settings, released: Released | None) -> Packed: ...

    @abc.abstractmethod
    def nbytes(self, statistic: Settings) -> int:
        """About how long it is when saved."""

    @abc.abstractmethod
    def layout(self, statistic: Settings) -> Any:
        """What two states must share to be merged, beyond their settings."""

    def is_much_clamped(self, statistic: Settings) -> bool:
        """Whether bounds are known to drop more than a standard error. This is not private."""
        return False

    def merging_cost(self, statistic: Settings) -> tuple[float, float] | None:
        """If merging has added noise: the standard error at the expected value, without that noise and with it."""
        return None


def check_fit(mechanism: Mechanism | TableMechanism, events: Events, ignoring: np.ndarray | None = None) -> None:
    for _, rows, advice in mechanism.unfit(events):
        if rows.any() and (ignoring is None or (rows & ~ignoring).any()):
            raise PanprivError(advice)
