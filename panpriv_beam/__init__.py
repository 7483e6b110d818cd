"""Pan-private statistics for Apache Beam. The names in `__all__` are the public interface.

They are imported on first use, so that sketches and `panpriv plan` work without loading Beam.
"""

import importlib
from typing import TYPE_CHECKING, Any

from panpriv_beam.compat import stored_names
from panpriv_beam.version import VERSION

if TYPE_CHECKING:
    from panpriv_beam.commands.audit.verdict import audit as audit
    from panpriv_beam.commands.evaluate.errors import evaluate as evaluate
    from panpriv_beam.commands.plan.forecast import plan as plan
    from panpriv_beam.commands.report.page import report as report
    from panpriv_beam.commands.run.from_python import run as run
    from panpriv_beam.errors import PanprivError as PanprivError
    from panpriv_beam.library.aggregate import Aggregate as Aggregate
    from panpriv_beam.privacy.estimate import Estimate as Estimate
    from panpriv_beam.privacy.guarantee import Guarantee as Guarantee
    from panpriv_beam.privacy.secret import Secret as Secret
    from panpriv_beam.sketches.statistic import Statistic as Statistic
    from panpriv_beam.statistics.cropped_dot_product import CroppedDotProduct as CroppedDotProduct
    from panpriv_beam.statistics.cropped_second_moment import CroppedSecondMoment as CroppedSecondMoment
    from panpriv_beam.statistics.cropped_sum import CroppedSum as CroppedSum
    from panpriv_beam.statistics.distinct_count import DistinctCount as DistinctCount
    from panpriv_beam.statistics.event_summary import EventSummary as EventSummary
    from panpriv_beam.statistics.frequencies import Frequencies as Frequencies
    from panpriv_beam.statistics.frequency_histogram import FrequencyHistogram as FrequencyHistogram
    from panpriv_beam.statistics.heavy_hitter_count import HeavyHitterCount as HeavyHitterCount
    from panpriv_beam.statistics.overlap import overlap as overlap
    from panpriv_beam.statistics.registry import load as load
    from panpriv_beam.statistics.soft_cropped_moment import SoftCroppedMoment as SoftCroppedMoment
    from panpriv_beam.statistics.summary import Summary as Summary
    from panpriv_beam.statistics.top_items import TopItems as TopItems
    from panpriv_beam.transforms.rows import EstimateRow as EstimateRow
    from panpriv_beam.transforms.sketch_fn import SketchFn as SketchFn

_MODULES = {
    "Aggregate": "library.aggregate",
    "CroppedDotProduct": "statistics.cropped_dot_product",
    "CroppedSecondMoment": "statistics.cropped_second_moment",
    "CroppedSum": "statistics.cropped_sum",
    "DistinctCount": "statistics.distinct_count",
    "Estimate": "privacy.estimate",
    "EstimateRow": "transforms.rows",
    "EventSummary": "statistics.event_summary",
    "Frequencies": "statistics.frequencies",
    "FrequencyHistogram": "statistics.frequency_histogram",
    "Guarantee": "privacy.guarantee",
    "HeavyHitterCount": "statistics.heavy_hitter_count",
    "PanprivError": "errors",
    "Secret": "privacy.secret",
    "SketchFn": "transforms.sketch_fn",
    "SoftCroppedMoment": "statistics.soft_cropped_moment",
    "Statistic": "sketches.statistic",
    "Summary": "statistics.summary",
    "TopItems": "statistics.top_items",
    "audit": "commands.audit.verdict",
    "evaluate": "commands.evaluate.errors",
    "load": "statistics.registry",
    "overlap": "statistics.overlap",
    "plan": "commands.plan.forecast",
    "report": "commands.report.page",
    "run": "commands.run.from_python",
}
__all__ = list(_MODULES)
__version__ = VERSION

stored_names.install()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
