"""Checks of settings. Each names the setting and its allowed range."""

import numbers
from typing import Any

from panpriv_beam.errors import PanprivError

MAX_EXPECTED = 10**12


def real(name: str, value: Any, low: float, high: float) -> float:
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= number <= high:
        raise PanprivError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, low: int, high: int) -> int:
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= number <= high or number % 1:
        raise PanprivError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise PanprivError(f"{name} must be true or false, not {value!r}.")
    return value


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise PanprivError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return str(value)
