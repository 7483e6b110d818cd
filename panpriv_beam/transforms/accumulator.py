"""A `SketchFn`'s accumulator, and how it travels and rests in a runner.

Why this is private: the elements that wait here belong to the bundle being processed. Every way out, the coder and
pickle alike, first adds them to the sketch and then writes only the sketch, sealed if there is a secret.
"""

from typing import Any

import apache_beam as beam

from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.statistics.registry import load


class Accumulator:
    __slots__ = ("_seal", "_sketch", "waiting")

    def __init__(self, sketch: Sketch, seal: Seal | None) -> None:
        self._sketch = sketch
        self._seal = seal
        self.waiting: list[Any] = []

    @classmethod
    def from_bytes(cls, data: bytes, seal: Seal | None) -> "Accumulator":
        return cls(load(data, seal), seal)

    def settled(self) -> Sketch:
        """The sketch, with every element in it."""
        elements, self.waiting = self.waiting, []
        if elements:
            self._sketch.reopen()  # A trigger may fire more than once.
            _update(self._sketch, elements)
        return self._sketch

    def to_bytes(self, secret: Any = None) -> bytes:
        return self.settled().to_bytes(secret or self._seal)

    def __reduce__(self) -> tuple[Any, ...]:
        return Accumulator.from_bytes, (self.settled().in_transit(self._seal), self._seal)

    def __getattr__(self, name: str) -> Any:
        """It serves as its sketch."""
        return getattr(self.settled(), name)

    def __repr__(self) -> str:
        return repr(self._sketch)


class SketchCoder(beam.coders.Coder):
    """Writes a sketch or an accumulator in the saved form, never as a pickle of the object."""

    def __init__(self, seal: Seal | None = None) -> None:
        self._seal = seal

    def encode(self, value: Sketch | Accumulator) -> bytes:
        return value.in_transit(self._seal)

    def decode(self, encoded: bytes) -> Sketch:
        return load(encoded, self._seal)

    def estimate_size(self, value: Sketch | Accumulator) -> int:
        return value.state.nbytes(value.statistic)

    @classmethod
    def from_type_hint(cls, typehint: Any, registry: Any) -> "SketchCoder":
        return cls()

    def to_type_hint(self) -> Any:
        return Sketch


beam.coders.registry.register_coder(Sketch, SketchCoder)


def _update(sketch: Sketch, elements: list[Any]) -> None:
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
