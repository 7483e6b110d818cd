"""Whether an incremental run may add steps to a running total.

Why privacy needs it: an ID counts in the step of its first event. If that event leaves the input after the step was
published, the ID counts again. So a window goes on only with evidence that its recorded steps have lost nothing.
"""

from collections.abc import Iterable, Iterator

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap


def broken_totals(
    plan: Plan, recorded: Recorded, intact: dict[int, int], met: Iterable[int], rewritten: Iterable[int]
) -> Iterator[Gap]:
    """Takes the steps that the input meets, and those whose files were rewritten. It brings `intact` up to date."""
    damaged = {plan.timeline.window_of(step) for step in rewritten if recorded.has(plan, step)}
    for steps in {plan.timeline.steps_of(step) for step in (*met, *(plan.timeline.listed_steps or ()))}:
        window = steps[-1]
        corrections = [each for name in plan.given if (each := recorded.corrections.get((name, steps.start)))]
        revision = recorded.last_revision(plan, steps)
        if corrections or revision is None:
            intact[window] = min(corrections, default=0)
        elif window in damaged or intact.get(window, revision + 1) > revision:
            intact.pop(window, None)
            yield Gap(*plan.timeline.bounds(window), coverage.REWRITTEN)
