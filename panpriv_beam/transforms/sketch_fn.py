"""A statistic as a Beam CombineFn."""

import dataclasses
import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import apache_beam as beam

from panpriv_beam import checks
from panpriv_beam.aggregation.result import item_rows
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import CHUNK
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.privacy.seal import Seal, SecretLike
from panpriv_beam.sketches.exact_sums import ExactSums
from panpriv_beam.sketches.sketch import Sketch, kind_of_state
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.sketches.table_state import NEEDS_SECRET
from panpriv_beam.transforms.accumulator import Accumulator, Held, SketchCoder
from panpriv_beam.transforms.rows import Times, beam_rows, display_data_of, row_type_for

_REMEDIES = 'Give noise="once", or use Aggregate, or pan_private=False with a secret. All of them merge exactly.'
_NO_NOISE_GIVEN = (
    "This SketchFn gives every accumulator noise of its own, and a cluster makes many. Their errors and budgets add, "
    'and most statistics then raise. Give noise="once" and a secret, to merge exactly; or noise="each" to keep this.'
)
_EACH_OUTPUT = (
    "This is for one output: under a trigger that fires more than once, each pane is a release and spends the release "
    "budget again. An ID spends the budget under each key and window, and which of those have an output is public."
)
_ACCUMULATORS = (
    "The number of noisy accumulators depends on which bundles had an event, and the standard error publishes it; "
    f"epsilon does not cover that. {_REMEDIES}"
)
_STATE_IS_THE_SKETCH = (
    "The state with noise is the merged sketch alone, and each pane that is kept as a sketch spends its budget again. "
    "Accumulators hold exact sums with no noise, which a runner shuffles, and in a stream stores."
)
_ONLY_THE_SEAL = "Only the seal protects those: with the secret, a copy of one shows who is in it."
_NOTHING = "With no secret, nothing protects those."
_LENGTH = "An accumulator's length shows its number of events to within a factor of two."


class SketchFn(beam.CombineFn):
    """One statistic as a `CombineFn`, for `CombineGlobally` or `CombinePerKey`, in any windows.

    Its elements are `id`, `(id, amount)` or `(id, amount, side)`.

    Args:
        statistic: What to count, such as `DistinctCount(epsilon=1.0, expected=100_000)`.
        secret: Seals accumulators wherever the runner stores them, and the output if that is a sketch.
        noise: With "once", accumulators merge exactly, and the merged sketch gets its noise: the error and epsilon are
            those of one sketch. Only the seal protects an accumulator. With "each", every accumulator is noisy by
            itself, so errors and budgets add, and most statistics raise after a few merges. That is the default.
        output: "estimate" gives what `release()` gives. "sketch" gives the merged sketch as bytes for `load`.
    """

    def __init__(
        self,
        statistic: Statistic[Any],
        *,
        secret: SecretLike | None = None,
        noise: Literal["once", "each"] | None = None,
        output: Literal["estimate", "sketch"] = "estimate",
    ) -> None:
        if not isinstance(statistic, Statistic):
            raise PanprivError("SketchFn takes one statistic, such as DistinctCount(epsilon=1.0, expected=100_000).")
        self._noise = noise and checks.one_of("noise", noise, ("once", "each"))
        self._output = checks.one_of("output", output, ("estimate", "sketch"))
        self._seal = Seal.for_pipeline(secret)
        if noise is None and statistic.pan_private:
            warnings.warn(_NO_NOISE_GIVEN, stacklevel=2)
        scope = dataclasses.replace(statistic.scope, assumptions=self._assumptions(statistic), sealed=bool(self._seal))
        self._statistic = statistic.within(scope)
        self.guarantee: Guarantee = self._statistic.guarantee
        """Of one output. With noise="each", merging adds to it, and each estimate has its own."""
        if output == "sketch" and not self._seal and kind_of_state(statistic).shows_its_size:
            raise PanprivError(NEEDS_SECRET)

    def rows(self, name: str | None = None, times: Times = "timestamp") -> beam.PTransform:
        """Turns the output of `CombineGlobally` or `CombinePerKey` into `Aggregate`'s rows.

        Args:
            name: For the column `statistic`. By default it is the statistic's type.
            times: "text" gives `window_start` and `window_end` in ISO 8601, which every sink takes.
        """
        if self._output == "sketch":
            raise PanprivError('rows() takes estimates. Remove output="sketch", or open each sketch with load().')
        name, row_type = name or self._statistic.type, row_type_for(times)
        return f"Rows({name})" >> beam.FlatMap(_rows, self._statistic, name, times).with_output_types(row_type)

    def default_label(self) -> str:
        """A checkpoint knows its state by the label, so one that names no `noise` stays as it was."""
        return f"SketchFn({self._statistic.type})" if self._noise else "SketchFn"

    def display_data(self) -> dict[str, Any]:
        return display_data_of({self._statistic.type: self.guarantee}) | {"noise": self._noise or "each"}

    def create_accumulator(self) -> Accumulator:
        if self._seal:
            self._seal.check()
        return Accumulator(self._newborn, self._seal)

    def add_input(self, accumulator: Accumulator | Held, element: Any) -> Accumulator:
        if type(accumulator) is not Accumulator:
            accumulator = Accumulator(_settled(accumulator), self._seal)
        waiting = accumulator.waiting
        waiting.append(element)
        if len(waiting) >= CHUNK:
            accumulator.settled()
        return accumulator

    def compact(self, accumulator: Accumulator | Held) -> Accumulator:
        return Accumulator(_settled(accumulator), self._seal)

    def merge_accumulators(self, accumulators: Iterable[Accumulator | Held]) -> Accumulator:
        parts: Iterator[Any] = map(_settled, accumulators)
        merged = self._newborn() if self._noise == "once" else next(parts, None) or self._newborn()
        for part in parts:
            merged.merge(part)
        return Accumulator(merged, self._seal)

    def extract_output(self, accumulator: Accumulator | Held) -> Any:
        held = _settled(accumulator)
        sketch = held.sketch() if isinstance(held, ExactSums) else held
        sketch.statistic = sketch.statistic.within(sketch.statistic.scope.joined(self._statistic.scope))
        output = sketch.to_bytes(self._seal) if self._output == "sketch" else sketch.release()
        _warn_of_merged_noise(sketch)
        return output

    def get_accumulator_coder(self) -> SketchCoder:
        return SketchCoder(self._seal, self._statistic if self._noise == "once" else None)

    def _newborn(self) -> Held:
        return ExactSums(self._statistic) if self._noise == "once" else self._statistic.sketch()

    def _assumptions(self, statistic: Statistic[Any]) -> tuple[str, ...]:
        if self._noise != "once":
            return (_ACCUMULATORS, _EACH_OUTPUT) if statistic.pan_private else (_EACH_OUTPUT,)
        of_noise = (_STATE_IS_THE_SKETCH, _ONLY_THE_SEAL if self._seal else _NOTHING) if statistic.pan_private else ()
        return *of_noise, _LENGTH, _EACH_OUTPUT


def _settled(accumulator: Accumulator | Held) -> Held:
    return accumulator.settled() if isinstance(accumulator, Accumulator) else accumulator


def _warn_of_merged_noise(sketch: Sketch) -> None:
    unmerged, merged = sketch.state.merging_cost(sketch.statistic) or (0, 0)
    if merged > 2 * unmerged:
        message = f"Merging noisy accumulators has more than doubled the error. {_REMEDIES}"
        warnings.warn(message, stacklevel=3)
        logging.getLogger(__name__).warning(message)  # A runner collects its workers' logs, but not their warnings.


def _rows(output: Any, statistic: Any, name: str, times: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    key, released = (str(output[0]), output[1]) if isinstance(output, tuple) else (None, output)
    is_global = isinstance(window, beam.window.GlobalWindow)
    bounds = (None, None) if is_global else (window.start.micros, window.end.micros)
    return beam_rows(name, key, bounds, item_rows(statistic, released), times)
