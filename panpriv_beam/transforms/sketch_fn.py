"""A statistic as a Beam CombineFn."""

import dataclasses
import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import CHUNK
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.transforms.accumulator import Accumulator, SketchCoder
from panpriv_beam.transforms.rows import EstimateRow

_REMEDIES = "Use Aggregate, or pan_private=False with a secret, which merges exactly."
_EACH_OUTPUT = (
    "This is for one output: under a trigger that fires more than once, each pane is a release and spends the release "
    "budget again. An ID spends the budget under each key and window, and which of those have an output is public."
)
_ACCUMULATORS = (
    "The number of noisy accumulators depends on which bundles had an event, and the standard error publishes it; "
    f"epsilon does not cover that. {_REMEDIES}"
)


class SketchFn(beam.CombineFn):
    """Elements are `id`, `(id, amount)` or `(id, amount, side)`. The output is what `release()` returns.

    A runner makes an accumulator for each bundle, and merges them. With `pan_private=False` that is exact, and `secret`
    seals them wherever the runner stores them. Noisy accumulators add up their noise and their budgets; the estimate
    reports both, or an error is raised once no signal is left.
    """

    def __init__(self, statistic: Statistic, *, secret: Any = None) -> None:
        if not isinstance(statistic, Statistic):
            raise PanprivError("SketchFn takes one statistic, such as DistinctCount(epsilon=1.0, expected=100_000).")
        self._seal = Seal.for_pipeline(secret)
        assumptions = (_ACCUMULATORS, _EACH_OUTPUT) if statistic.pan_private else (_EACH_OUTPUT,)
        scope = dataclasses.replace(statistic.scope, assumptions=assumptions, sealed=self._seal is not None)
        self._statistic = statistic.within(scope)
        _ = self._statistic.guarantee  # It is sized now, and not on every worker.

    def rows(self, name: str | None = None) -> beam.PTransform:
        """Turns the output of `CombineGlobally` or `CombinePerKey` into `Aggregate`'s rows."""
        to_rows = beam.FlatMap(_rows, self._statistic, name or self._statistic.type)
        return f"Rows({name or self._statistic.type})" >> to_rows.with_output_types(EstimateRow)

    def create_accumulator(self) -> Accumulator:
        if self._seal:
            self._seal.check()
        return Accumulator(self._statistic.sketch(), self._seal)

    def add_input(self, accumulator: Accumulator | Sketch, element: Any) -> Accumulator:
        if type(accumulator) is not Accumulator:
            accumulator = Accumulator(_sketch_of(accumulator), self._seal)
        waiting = accumulator.waiting
        waiting.append(element)
        if len(waiting) >= CHUNK:
            accumulator.settled()
        return accumulator

    def compact(self, accumulator: Accumulator | Sketch) -> Accumulator:
        return Accumulator(_sketch_of(accumulator), self._seal)

    def merge_accumulators(self, accumulators: Iterable[Accumulator | Sketch]) -> Accumulator:
        sketches = map(_sketch_of, accumulators)
        merged = next(sketches, None) or self._statistic.sketch()
        for sketch in sketches:
            merged.merge(sketch)
        return Accumulator(merged, self._seal)

    def extract_output(self, accumulator: Accumulator | Sketch) -> Any:
        sketch = _sketch_of(accumulator)
        sketch.statistic = sketch.statistic.within(sketch.statistic.scope.joined(self._statistic.scope))
        released = sketch.release()
        _warn_of_merged_noise(sketch)
        return released

    def get_accumulator_coder(self) -> SketchCoder:
        return SketchCoder(self._seal)


def _sketch_of(accumulator: Accumulator | Sketch) -> Sketch:
    return accumulator.settled() if isinstance(accumulator, Accumulator) else accumulator


def _warn_of_merged_noise(sketch: Sketch) -> None:
    unmerged, merged = sketch.state.merging_cost(sketch.statistic) or (0, 0)
    if merged > 2 * unmerged:
        message = f"Merging noisy accumulators has more than doubled the error. {_REMEDIES}"
        warnings.warn(message, stacklevel=3)
        logging.getLogger(__name__).warning(message)  # A runner collects its workers' logs, but not their warnings.


def _rows(output: Any, statistic: Statistic, name: str, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    key, released = (str(output[0]), output[1]) if isinstance(output, tuple) else (None, output)
    is_global = isinstance(window, beam.window.GlobalWindow)
    start, end = (None, None) if is_global else (window.start, window.end)
    for item, each in statistic.rows(released):
        yield EstimateRow(name, key, item, start, end, *each.numbers)
