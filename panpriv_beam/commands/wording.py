"""Numbers, times and users' text, as people read them."""

import math
from collections.abc import Sequence
from typing import Any

from panpriv_beam.sketches.statistic import Display


def number(value: float, width: float = math.inf) -> str:
    """With enough decimals to show an interval of this `width` around it."""
    if value % 1 == 0:
        return f"{value:,.0f}"
    by_size = 0 if abs(value) >= 100 else 1 if abs(value) >= 2 else 3
    by_width = sum(width < each for each in (10, 1, 0.1))
    return f"{value:,.{max(by_size, by_width)}f}"


NEAR_ZERO = "≈ 0"
NEAR_ZERO_NOTE = f"{NEAR_ZERO} marks an estimate that cannot be told from zero. Files keep its raw value."


def is_near_zero(row: dict[str, Any], display: Display | None) -> bool:
    """`display` is None if the statistic's type is not known."""
    if (display and display.subject) or row["high"] is None or row["low"] > 0 or row["low"] == row["high"]:
        return False
    return bool(row["high"] >= 0 or display not in (Display.SIGNED, None))


def marked_if_unknown(row: dict[str, Any], bounds: Sequence[float] | None) -> dict[str, Any]:
    """If a mean's interval is the whole range, its value is only the middle of the bounds, or noise."""
    if not bounds or row["item"] in (None, "ids", "count", "sum") or row["high"] is None:
        return row
    least, most = (0, (bounds[1] - bounds[0]) ** 2 / 4) if row["item"] == "variance" else bounds
    return row | {"is_unknown": row["low"] <= least and row["high"] >= most}


def estimate(row: dict[str, Any], display: Display | None) -> str:
    if row.get("is_unknown"):
        return "unknown"
    return NEAR_ZERO if is_near_zero(row, display) else number(row["value"], _width(row))


def interval(row: dict[str, Any], display: Display | None) -> str:
    if is_near_zero(row, display) and display != Display.SIGNED:
        return f"up to {number(max(row['high'], 0))}"
    if row["high"] is None:
        low = row["low"] if display in (Display.SIGNED, None) else max(row["low"], 0)
        return f"at least {number(low)}"
    return f"{number(row['low'], _width(row))} to {number(row['high'], _width(row))}"


def _width(row: dict[str, Any]) -> float:
    return math.inf if row["high"] is None else float(row["high"] - row["low"])


def size(count: int) -> str:
    power = min((max(count, 1).bit_length() - 1) // 10, 3)
    return f"{count / 1024**power:,.{1 if power else 0}f} {('bytes', 'KiB', 'MiB', 'GiB')[power]}"


def short_time(time: str) -> str:
    return time.removesuffix("Z").removesuffix("T00:00:00").replace("T", " ")


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)
