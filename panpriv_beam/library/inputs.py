"""What `Aggregate` asks of the PCollections that it is applied to, while the pipeline is built."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.typehints.schemas import named_fields_from_element_type

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.transforms import runners
from panpriv_beam.windowing.windows import Windows


def sides_of(inputs: Any, plans: Iterable[Plan]) -> tuple[beam.PCollection, ...]:
    if isinstance(inputs, dict):
        inputs = list(inputs.values())
    sides = tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,)
    if not max(plan.inputs_needed for plan in plans) <= len(sides) <= 2:
        raise PanprivError(
            "Aggregate takes one input or two, and a statistic of two streams needs two: (left, right) | Aggregate."
        )
    return sides


def windows_in(sides: Sequence[beam.PCollection]) -> Windows | None:
    found = {runners.windows_of(side.windowing) for side in sides}
    if len(found) > 1:
        raise PanprivError("The two inputs have different windows. Apply the same WindowInto to both.")
    return found.pop()


def check_schema(
    side: beam.PCollection, wanted: Iterable[tuple[str, str]], as_read: Callable[[str], str] = str
) -> None:
    """Takes each field's name with the setting that gives it. `as_read` makes names that match equal."""
    try:
        names = [name for name, _ in named_fields_from_element_type(side.element_type)]
    except (TypeError, ValueError, LookupError, NotImplementedError):  # It has no schema.
        return
    known = set(map(as_read, names))
    for name, setting in wanted:
        if as_read(name) not in known and as_read(name.partition(".")[0]) not in known:
            raise PanprivError(f"The input has no field {name!r}, which {setting} names. {suggestion(name, names)}")


def own_label(transform: beam.PTransform, pipeline: beam.Pipeline, statistics: Iterable[str]) -> str:
    """Lets a pipeline have several with no label. Later ones are named after their statistics, and then numbered.

    The first stays plain "Aggregate", since a checkpoint knows its state by that. Call this before applying any step.
    """
    if transform.label != transform.default_label():
        return str(transform.label)
    applied = pipeline.transforms_stack[-1]
    pipeline.applied_labels.discard(applied.full_label)
    above, named = applied.full_label.removesuffix(transform.label), f"({', '.join(statistics)})".replace("/", "_")
    taken = {part.full_label for part in applied.parent.parts if part is not applied}
    endings = itertools.chain(["", named], (f"{named}{number}" for number in itertools.count(2)))
    label = next(transform.label + ending for ending in endings if above + transform.label + ending not in taken)
    applied.full_label = above + label
    return str(label)
