"""What format 1 stored otherwise than later ones: sketches, files of the record, pickled tuples and a folder's name."""

import dataclasses
import hashlib
import io
import math
import pickle
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from panpriv_beam.compat.stored_names import RENAMED
from panpriv_beam.errors import PanprivError
from panpriv_beam.mechanisms.base import Design
from panpriv_beam.privacy.guarantee import WHOLE_ID, Guarantee
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.settings import Settings

_TELLING_BITS = 40  # With this much noise, two independent sketches all but never have equal cells.
_NOT_NOTED = "An earlier release recorded this without its seal and its assumptions, so no seal is claimed."


def lineage_of(statistic: Settings, cells: int, packed: bytes) -> Lineage:
    """A sketch had no marks. Every copy of it gets the same one, which is an odd digest of its noisy cells."""
    least_bits = cells * math.log2(1 + math.exp(-statistic.guarantee.state_epsilon))
    if not statistic.pan_private or least_bits < _TELLING_BITS:
        return Lineage.newborn()
    return Lineage(frozenset([int.from_bytes(hashlib.sha256(packed).digest()[:8]) | 1]))


def check_counters_merge(*layouts: Any) -> None:
    """Cropped counters started at random even with no noise."""
    if len({layout.exact_counters for layout in layouts if isinstance(layout, Design)}) > 1:
        raise PanprivError("Cropped counters saved in format 1 have a random start, and do not merge. Count again.")


def recorded_guarantee(file: str, by_key: dict[str | None, Any], today: Guarantee | None) -> Guarantee:
    """Of a file of the record, which had no guarantee and no revision, and was named GROUP_RELEASE-EPSILON.json.

    Its rows give the whole epsilon. If min_value left none, today's settings do, as long as they fit.
    """
    release_epsilon = float(file.partition("_")[2])
    fits = today and math.isclose(today.release_epsilon, release_epsilon)
    otherwise = today.epsilon if today and fits else release_epsilon
    epsilon = max((numbers[4] for rows in by_key.values() for _, numbers in rows), default=otherwise)
    state = max(round(epsilon - release_epsilon, 12), 0.0)
    base = today or Guarantee(0, 0, "add_remove", WHOLE_ID, False, ())
    return dataclasses.replace(
        base,
        state_epsilon=state,
        release_epsilon=release_epsilon,
        pan_private=state > 0,
        sealed=False,
        assumptions=(*base.assumptions, _NOT_NOTED),
    )


def is_staging_folder(name: str) -> bool:
    return bool(re.fullmatch(r"\.[0-9a-f]{32}", name))


def unpickled(data: bytes, tuples: Iterable[type]) -> Any:
    """A checkpoint held pickles of these tuples. Nothing else can be built here, so no code in it can be run."""
    unpickler = _OurTuples(io.BytesIO(data))
    unpickler.known = {kind.__name__: kind for kind in tuples}
    return unpickler.load()


class _OurTuples(pickle.Unpickler):
    known: dict[str, type]

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("panpriv_beam.") and RENAMED.get(name, name) in self.known:
            return self.known[RENAMED.get(name, name)]
        if module.startswith("numpy.") and name == "scalar":
            return _number
        if (module, name) == ("numpy", "dtype"):
            return _NumberType
        raise pickle.UnpicklingError


class _NumberType:
    """Stands in for NumPy's dtype, since an estimate may have been one of its floats."""

    def __init__(self, name: str, *_: Any) -> None:
        self.name = name

    def __setstate__(self, _: Any) -> None:
        """It holds only the byte order."""


def _number(kind: _NumberType, data: bytes) -> Any:
    return np.frombuffer(data, {"f8": "<f8", "i8": "<i8"}[kind.name])[0].item()
