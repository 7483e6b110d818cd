"""What is promised about an estimate, in numbers and in words."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

WHOLE_ID = "all the updates of one ID"


@dataclass(frozen=True)
class Guarantee:
    """Differential privacy with `epsilon` and `delta`, for one window. `str()` says against whom."""

    state_epsilon: float
    release_epsilon: float
    neighbors: str
    unit: str
    pan_private: bool
    assumptions: tuple[str, ...]
    sealed: bool = False
    protects_ids: bool = True
    """If not, its numbers or its keys protect only a bounded amount."""
    windows_per_event: int = 1
    keys_epsilon: float = 0.0
    """Of the `top_items` release that found its keys. That was spent once, and protects events."""
    delta: float = 0.0
    rho: float = 0.0
    """Its cost as zero-concentrated privacy, if its noise is Gaussian."""
    keys_delta: float = 0.0
    """The part of `delta` that finding keys spends."""
    is_table: bool = False
    open_windows: int = 0
    """How many windows one intrusion finds, if a budget has counted on that."""

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Guarantee":
        return replace(cls(**fields), assumptions=tuple(fields["assumptions"]))

    @property
    def numbers_protect_ids(self) -> bool:
        return self.unit == WHOLE_ID

    @property
    def epsilon(self) -> float:
        return round(self.state_epsilon + self.release_epsilon, 12)

    @property
    def release_rho(self) -> float:
        return self.rho or self.release_epsilon**2 / 2

    def repeated(self, release_epsilon: float) -> "Guarantee":
        """Of as many releases as together cost this."""
        times = release_epsilon / self.release_epsilon
        deltas = {"delta": min(self.delta * times, 1), "keys_delta": min(self.keys_delta * times, 1)}
        changes: dict[str, Any] = {"release_epsilon": release_epsilon, "rho": self.rho * times, **deltas}
        return replace(self, **changes)

    @property
    def epsilon_per_event(self) -> float:
        """Over all the windows that one event is in."""
        return round(self.windows_per_event * self.epsilon, 12)

    def __str__(self) -> str:
        return " ".join([self._claim(), *self._sliding(), self._protected(), self._against(), *self.assumptions])

    def _repr_html_(self) -> str:
        """For notebooks."""
        details = [*self._sliding(), self._protected(), self._against(), *self.assumptions]
        items = "".join(f"<li>{html.escape(each)}</li>" for each in details)
        return f"<b>{html.escape(self._claim())}</b><ul>{items}</ul>"

    def _sliding(self) -> list[str]:
        if self.windows_per_event == 1:
            return []
        return [
            f"That is for one window, and the windows overlap: an event is in {self.windows_per_event:,} windows, "
            f"so one event costs epsilon {self.epsilon_per_event:.4g}."
        ]

    def _claim(self) -> str:
        if self.pan_private:
            return f"Pan-private with epsilon = {self.epsilon:.4g}."
        delta = f" and delta = {self.delta:.3g}" if self.delta else ""
        return (
            f"Ordinary differential privacy with epsilon = {self.epsilon:.4g}{delta}, for the published estimate only."
        )

    def _protected(self) -> str:
        if not self.keys_epsilon:
            return self._protected_by_numbers()
        return (
            f"Its keys were found by top_items, which cost a further epsilon {self.keys_epsilon:.4g} and protects "
            "events, not people: one person's many events can make their own text a key. So it does not protect a "
            f"whole ID. Given the keys, {self._protected_by_numbers().replace('It protects', 'its numbers cover')}"
        )

    def _protected_by_numbers(self) -> str:
        if self.neighbors == "replace":
            return f"It protects {self.unit}, when they are moved from one ID to another."
        if self.is_table:
            return f"It protects {self.unit}, whether added or removed. Changing them is both, and costs twice as much."
        if self.numbers_protect_ids:
            return f"It protects {self.unit}, whether added, removed or changed."
        return (
            f"It protects {self.unit}, whether added or removed. Changing an update's item, key or sign is a removal "
            f"and an addition, which costs twice as much: epsilon {2 * self.epsilon:.4g}."
        )

    def _against(self) -> str:
        one_copy = (
            f"copies the whole stored state once (epsilon {self.state_epsilon:.4g}) and also reads the published "
            f"estimate (epsilon {self.release_epsilon:.4g})"
        )
        sealed = "The stored state is sealed: without the secret, any number of copies show nothing of who is in it."
        if self.pan_private and self.sealed:
            return f"{sealed} The noise holds against someone who has the secret too, and who {one_copy}."
        if self.pan_private:
            return f"This holds against someone who {one_copy}. Two copies show who came between them."
        if self.sealed:
            return f"{sealed} It has no noise, so someone with a copy and the secret sees everything in it."
        return "The stored state has no noise and no seal, and is NOT private."


def weakest(guarantees: Iterable[Guarantee]) -> Guarantee:
    """One that promises no more than any of these."""
    different = list(dict.fromkeys(guarantees))
    if len(different) == 1:
        return different[0]
    costliest = max(different, key=lambda each: each.epsilon)
    release = max(each.release_epsilon for each in different)
    is_noisy = all(each.pan_private for each in different)
    return replace(
        costliest,
        state_epsilon=max(each.state_epsilon for each in different) if is_noisy else costliest.epsilon - release,
        release_epsilon=release,
        neighbors="replace" if any(each.neighbors == "replace" for each in different) else costliest.neighbors,
        pan_private=is_noisy,
        assumptions=tuple(dict.fromkeys(text for each in different for text in each.assumptions)),
        sealed=all(each.sealed for each in different),
        protects_ids=all(each.protects_ids for each in different),
        windows_per_event=max(each.windows_per_event for each in different),
        keys_epsilon=max(each.keys_epsilon for each in different),
        delta=max(each.delta for each in different),
        rho=max(each.release_rho for each in different) if any(each.rho for each in different) else 0.0,
        keys_delta=max(each.keys_delta for each in different),
        is_table=any(each.is_table for each in different),
        open_windows=max(each.open_windows for each in different) * all(each.open_windows for each in different),
    )
