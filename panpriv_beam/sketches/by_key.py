"""A setting with one value for each key, such as `expected={"DE": 15000, "*": 500}`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.events.ids import canonical_text

OTHERS = "*"


class ByKey(Mapping[str, Any]):
    def __init__(self, values: Mapping[Any, Any]) -> None:
        self._values = dict(zip(canonical_text(values, "expected"), values.values(), strict=True))

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values))

    def __repr__(self) -> str:
        return repr(self._values)

    def for_keys(self, keys: Sequence[str] | None) -> list[Any]:
        if keys is None:
            raise PanprivError("expected gives a number for each key, but there are no keys. Give one number.")
        listed = {*keys, OTHERS}
        if unknown := [key for key in self if key not in listed]:
            hint = suggestion(unknown[0], keys, otherwise="Add it to keys, or remove it.")
            raise PanprivError(f"expected names the key {unknown[0]!r}, which keys does not list. {hint}")
        if OTHERS not in self and (left_out := [key for key in keys if key not in self]):
            raise PanprivError(f'expected has no number for the key {left_out[0]!r}. Add one, or "*" for the rest.')
        return [self.get(key, self.get(OTHERS)) for key in keys]
