"""Finds a statistic by the `type` that a job file or a saved sketch names."""

from collections.abc import Iterator, Mapping
from typing import Any

from panpriv_beam.errors import PanprivError, about
from panpriv_beam.sketches.by_name import from_settings
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Display, Statistic
from panpriv_beam.statistics.cropped_dot_product import CroppedDotProduct
from panpriv_beam.statistics.cropped_second_moment import CroppedSecondMoment
from panpriv_beam.statistics.cropped_sum import CroppedSum
from panpriv_beam.statistics.distinct_count import DistinctCount
from panpriv_beam.statistics.event_summary import EventSummary
from panpriv_beam.statistics.frequencies import Frequencies
from panpriv_beam.statistics.frequency_histogram import FrequencyHistogram
from panpriv_beam.statistics.heavy_hitter_count import HeavyHitterCount
from panpriv_beam.statistics.soft_cropped_moment import SoftCroppedMoment
from panpriv_beam.statistics.summary import Summary
from panpriv_beam.statistics.top_items import TopItems

_BUILT_IN: tuple[type[Statistic], ...] = (
    CroppedDotProduct,
    CroppedSecondMoment,
    CroppedSum,
    DistinctCount,
    EventSummary,
    Frequencies,
    FrequencyHistogram,
    HeavyHitterCount,
    SoftCroppedMoment,
    Summary,
    TopItems,
)


def known() -> tuple[type[Statistic], ...]:
    """The package's own, and then any other subclass that has a `type` of its own."""
    return tuple(dict.fromkeys([*_BUILT_IN, *(each for each in _subclasses(Statistic) if "type" in vars(each))]))


def display_of(type_name: str | None) -> Display | None:
    """None if no statistic has that type."""
    return next((each.display for each in known() if each.type == type_name), None)


def _subclasses(base: Any) -> Iterator[type[Statistic]]:
    for each in base.__subclasses__():
        yield each
        yield from _subclasses(each)


def load(data: bytes, secret: Any = None) -> Sketch:
    """Opens what `to_bytes()` returned, in this release or any earlier one. A sealed one needs its secret."""
    return Sketch.from_bytes(data, known(), secret)


def named_statistics(statistics: Any) -> dict[str, Statistic]:
    """From one statistic, or a dict of statistics or of their settings."""
    if isinstance(statistics, Statistic):
        return {statistics.type: statistics}
    if not isinstance(statistics, Mapping) or not statistics:
        raise PanprivError("statistics must be one statistic, or a dict from names to statistics.")
    result = {}
    for name, statistic in statistics.items():
        if not isinstance(name, str) or not name or not isinstance(statistic, Statistic | Mapping):
            raise PanprivError(f"statistics.{name} must be a statistic or its settings, under a name that is text.")
        if isinstance(statistic, Mapping):
            settings = dict(statistic)
            with about(f"statistics.{name}"):
                statistic = from_settings(known(), settings.pop("type", None), settings)
        result[name] = statistic
    return result
