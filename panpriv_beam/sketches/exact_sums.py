"""A statistic's events, summed exactly by cell or by ID, before its sketch is born. They merge with no loss.

Why this is private: it is not, by itself. With a secret it is sealed wherever it is stored, and its length then follows
the rough number of its events, not their IDs. The sketch that is born from it is as if it had seen all the events.

    MAGIC | sealed (1 byte) | under any seal: a digest of the settings (8) | events (8) | seed (8) | the sums
"""

import functools
import hashlib
import json
import struct
from collections.abc import Sequence
from typing import Any

from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.seal import Seal, needed
from panpriv_beam.sketches.lineage import new_mark
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sketch import Sketch, events_for, kind_of_state

MAGIC = b"PANSUMS1"
_HEAD = struct.Struct("<8sQQ")
_WHAT = "A stored accumulator"
_MOST_PARTS, _LEAST_EVENTS = 16, 16


class ExactSums:
    """It has the verbs of a `Sketch` that an accumulator needs."""

    def __init__(self, statistic: Settings) -> None:
        self.statistic = statistic
        self._kind = kind_of_state(statistic)
        self._parts: list[Any] = []
        self._events = 0
        self._seed = new_mark()

    @classmethod
    def from_bytes(cls, data: bytes, statistic: Settings, seal: Seal | None) -> "ExactSums":
        is_sealed, body = data[len(MAGIC)], memoryview(data)[len(MAGIC) + 1 :]
        if is_sealed:
            body = memoryview(needed(seal, _WHAT).open(body, MAGIC, _WHAT))
        sums = cls(statistic)
        digest, sums._events, sums._seed = _HEAD.unpack_from(body)
        if digest != _digest_of(statistic):
            raise PanprivError(f"{_WHAT} was made with other settings. Restore them, or start with no state.")
        sums._parts.append(sums._kind.gathered_from_bytes(statistic, body[_HEAD.size :]))
        return sums

    def update(self, ids: Any, amounts: Any = None, side: int = 0) -> None:
        events = events_for(self.statistic, ids, amounts, side)
        self._add([self._kind.gathered(self.statistic, events)], len(events))

    def merge(self, other: Any) -> None:
        if not isinstance(other, ExactSums):
            raise PanprivError(f'{_WHAT} was made with noise="each". Restore that, or start with no state.')
        self._seed = min(self._seed, other._seed)
        self._add(other._parts, other._events)

    def reopen(self) -> None:
        """It is never released itself."""

    def sketch(self) -> Sketch[Any]:
        """A new one at each call, with noise of its own."""
        sketch = Sketch.newborn(self.statistic)
        sketch.apply(self.together())
        return sketch

    def together(self) -> Any:
        self._parts = [self._kind.gathered_together(self.statistic, self._parts)]
        return self._parts[0]

    def in_transit(self, seal: Seal | None) -> bytes:
        room = max(1 << (self._events - 1).bit_length(), _LEAST_EVENTS)  # The next power of two.
        sums = self._kind.gathered_as_bytes(self.statistic, self.together(), room, self._seed)
        body = _HEAD.pack(_digest_of(self.statistic), self._events, self._seed) + sums
        return MAGIC + (b"\1" + seal.close(body, MAGIC) if seal else b"\0" + body)

    def __repr__(self) -> str:
        return f"<exact sums for {self.statistic!r}>"

    def _add(self, parts: Sequence[Any], events: int) -> None:
        self._parts += parts
        self._events += events
        if len(self._parts) > _MOST_PARTS:
            self.together()


@functools.lru_cache(maxsize=64)
def _digest_of(statistic: Settings) -> bytes:
    sizes = [law.size for law in statistic.counting.laws]
    return hashlib.sha256(json.dumps([statistic.type, statistic.settings, sizes], sort_keys=True).encode()).digest()[:8]
