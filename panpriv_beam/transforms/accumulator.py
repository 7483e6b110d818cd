"""A `SketchFn`'s accumulator, and how it travels and rests in a runner.

Why this is private: the elements that wait here belong to the bundle being processed. Every way out, the coder and
pickle alike, first adds them to the sketch or the exact sums and then writes only those, sealed if there is a secret.
"""

from collections.abc import Callable
from typing import Any

import apache_beam as beam

from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.sketches.exact_sums import MAGIC, ExactSums
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.statistics.registry import load

Held = Sketch | ExactSums


class Accumulator:
    __slots__ = ("_held", "_seal", "waiting")

    def __init__(self, held: Held | Callable[[], Held], seal: Seal | None) -> None:
        """Given a function, it calls that only when it must. A runner may have an accumulator for each of many keys."""
        self.waiting: list[Any] = []
        self._held = held
        self._seal = seal

    @classmethod
    def from_bytes(cls, data: bytes, seal: Seal | None, statistic: Settings | None = None) -> "Accumulator":
        """Pickles name this method."""
        return cls(SketchCoder(seal, statistic).decode(data), seal)

    def settled(self) -> Held:
        """With every element in it."""
        held = self._held = self._held() if callable(self._held) else self._held
        elements, self.waiting = self.waiting, []
        if elements:
            held.reopen()  # A trigger may fire more than once.
            _update(held, elements)
        return held

    def to_bytes(self, secret: Any = None) -> bytes:
        held = self.settled()
        return (held.sketch() if isinstance(held, ExactSums) else held).to_bytes(secret or self._seal)

    def __reduce__(self) -> tuple[Any, ...]:
        held = self.settled()
        statistic = held.statistic if isinstance(held, ExactSums) else None
        return Accumulator.from_bytes, (held.in_transit(self._seal), self._seal, statistic)

    def __getattr__(self, name: str) -> Any:
        """It serves as its sketch."""
        return getattr(self.settled(), name)

    def __repr__(self) -> str:
        return "<accumulator>" if callable(self._held) else repr(self._held)


class SketchCoder(beam.coders.Coder):
    """Writes a sketch or an accumulator in its stored form, never as a pickle of the object."""

    _statistic: Settings | None = None

    def __init__(self, seal: Seal | None = None, statistic: Settings | None = None) -> None:
        """Exact sums hold no settings, so they need their `statistic`."""
        self._seal = seal
        self._statistic = statistic

    def encode(self, value: Held | Accumulator) -> bytes:
        return value.in_transit(self._seal)

    def decode(self, encoded: bytes) -> Held:
        if not encoded.startswith(MAGIC):
            return load(encoded, self._seal)
        if self._statistic is None:
            raise PanprivError('A stored accumulator was made with noise="once". Restore that, or start with no state.')
        return ExactSums.from_bytes(encoded, self._statistic, self._seal)

    def estimate_size(self, value: Any) -> int:
        return len(self.encode(value)) if self._statistic else int(value.state.nbytes(value.statistic))

    @classmethod
    def from_type_hint(cls, typehint: Any, registry: Any) -> "SketchCoder":
        return cls()

    def to_type_hint(self) -> Any:
        return Sketch


beam.coders.registry.register_coder(Sketch, SketchCoder)


def _update(sketch: Held, elements: list[Any]) -> None:
    if not any(issubclass(kind, tuple | list) for kind in set(map(type, elements))):
        sketch.update(elements)
        return
    updates = list(map(_as_triple, elements))
    for side in {side for _, _, side in updates}:
        ids, amounts, _ = zip(*(update for update in updates if update[2] == side), strict=True)
        sketch.update(ids, amounts, side)


def _as_triple(element: Any) -> tuple[Any, ...]:
    if not isinstance(element, tuple | list):
        return element, 1, 0
    if len(element) not in (2, 3):
        raise PanprivError("A SketchFn element must be an id, (id, amount) or (id, amount, side).")
    return (*element, 0)[:3]
