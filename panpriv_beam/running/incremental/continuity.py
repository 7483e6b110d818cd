"""Whether an incremental run may add steps to a running total.

Why privacy needs it: an ID counts in the step of its first event. If that event leaves the input after the step was
published, the ID counts again. So a window goes on only with evidence that its recorded steps have lost nothing.
"""

from collections.abc import Iterable, Iterator, Sequence

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.compat import format_3
from panpriv_beam.running.recorded import Recorded
from panpriv_beam.windowing import coverage
from panpriv_beam.windowing.coverage import Gap

Intact = dict[str, dict[int, int]]
"""As `InputHistory.intact`."""


def carried_over(plan: Plan, earlier: Intact) -> Intact:
    """Only the evidence for the statistics that a run has is kept, since nobody watches the files for the others."""
    return {name: dict(earlier.get(name, earlier.get(format_3.ANY_STATISTIC, {}))) for name in plan.given}


def broken_totals(
    plan: Plan, recorded: Recorded, intact: Intact, met: Iterable[int], rewritten: Sequence[int]
) -> Iterator[Gap]:
    """Takes the steps that the input meets, and those whose files were rewritten. It brings `intact` up to date."""
    windows = {plan.timeline.steps_of(step) for step in (*met, *(plan.timeline.listed_steps or ()))}
    for name in plan.given:
        damaged = {
            plan.timeline.window_of(step) for step in rewritten if recorded.last_revision(name, [step]) is not None
        }
        for steps in windows:
            window, revision = steps[-1], recorded.last_revision(name, steps)
            correction = recorded.corrections.get((name, steps.start))
            if correction or revision is None:
                intact[name][window] = correction or 0
            elif window in damaged or intact[name].get(window, revision + 1) > revision:
                intact[name].pop(window, None)
                yield Gap(*plan.timeline.bounds(window), coverage.REWRITTEN)
