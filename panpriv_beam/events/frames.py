"""Takes pandas and Polars series as Arrow columns, without importing either package."""

from typing import Any

import pyarrow as pa


def is_frame_type(kind: type) -> bool:
    return any(each.__name__ == "DataFrame" for each in kind.__mro__)


def is_frame(value: Any) -> bool:
    return is_frame_type(type(value))


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def as_arrow(values: Any) -> Any:
    """A series becomes Arrow, so that nullable integers keep their digits. Anything else stays as it is."""
    package = type(values).__module__.partition(".")[0]
    if package not in ("pandas", "polars") or getattr(values, "ndim", 1) != 1 or is_frame(values):
        return values
    if str(values.dtype).lower() == "object":  # Arrow must not reconcile mixed types.
        return list(values)
    return values.to_arrow() if package == "polars" else pa.array(values, from_pandas=True)
