"""The output row of every transform."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Optional

import apache_beam as beam
from apache_beam.utils.timestamp import Timestamp

from panpriv_beam import checks
from panpriv_beam.aggregation.result import ItemRows
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.windowing.windows import iso

Times = Literal["timestamp", "text"]


class EstimateRow(NamedTuple):
    """The first five fields identify a row. In a saturated one, `stderr` and `high` are infinite."""

    # Beam's schemas do not understand `X | None`.
    statistic: str
    key: Optional[str]  # noqa: UP045
    item: Optional[str]  # noqa: UP045
    window_start: Optional[Timestamp]  # noqa: UP045
    window_end: Optional[Timestamp]  # noqa: UP045
    value: float
    stderr: float
    low: float
    high: float
    epsilon: float


class TextEstimateRow(NamedTuple):
    """The same, with its times in ISO 8601."""

    statistic: str
    key: Optional[str]  # noqa: UP045
    item: Optional[str]  # noqa: UP045
    window_start: Optional[str]  # noqa: UP045
    window_end: Optional[str]  # noqa: UP045
    value: float
    stderr: float
    low: float
    high: float
    epsilon: float


beam.coders.registry.register_coder(EstimateRow, beam.coders.RowCoder)
beam.coders.registry.register_coder(TextEstimateRow, beam.coders.RowCoder)


def row_type_for(times: str) -> type:
    return TextEstimateRow if checks.one_of("times", times, ("timestamp", "text")) == "text" else EstimateRow


def beam_rows(
    statistic: str, key: str | None, bounds: Iterable[int | None], rows: ItemRows, times: str
) -> Iterator[Any]:
    start, end = (None if edge is None else _written(edge, times) for edge in bounds)
    row_type = row_type_for(times)
    return (row_type(statistic, key, item, start, end, *map(float, numbers)) for item, numbers in rows)


def _written(edge: int, times: str) -> str | Timestamp:
    try:
        return iso(edge) if times == "text" else Timestamp(micros=edge)
    except OverflowError:
        raise PanprivError(
            "A window has no date, as its elements have no timestamps. Stamp them, or give time=."
        ) from None


def display_data_of(guarantees: Mapping[str, Guarantee]) -> dict[str, Any]:
    """What a runner's page shows of a transform: its cost for one window."""
    return {
        "statistics": ", ".join(guarantees),
        "epsilon": round(sum(guarantee.epsilon for guarantee in guarantees.values()), 12),
        "delta": float(sum(guarantee.delta for guarantee in guarantees.values())),
        "sealed": all(guarantee.sealed for guarantee in guarantees.values()),
    }
