"""What a job's settings give reason to say, in `plan` and in `run` alike."""

from collections.abc import Iterator

from panpriv_beam.aggregation.plan import TWO_CHECKPOINTS, Plan
from panpriv_beam.jobs.budget import epsilon_per_event, epsilon_per_window
from panpriv_beam.jobs.job import Job
from panpriv_beam.jobs.queries import query_settings_of
from panpriv_beam.jobs.selections import selection_warnings
from panpriv_beam.windowing.windows import DAY

CORRELATED = (
    "Errors are correlated across windows: the same hash samples and collides the same IDs in each, so a mean over "
    "windows is less exact than independent errors would make it."
)
_MOSTLY_NOISE = 0.25  # A standard error of this share makes the 95% interval about as wide as the value.


def warnings_for(job: Job, stores_state: bool = True) -> list[str]:
    """With no secret, a local stream stores no state."""
    warnings = [warning for plan in job.plans for warning in _mostly_noise(plan)]
    warnings += [*_off_the_clock(job), *selection_warnings(job.spec, job.queries, job.is_stream)]
    if (overlap := max(plan.timeline.windows_per_event for plan in job.plans)) > 1 and not job.budget:
        warnings.append(
            f"The windows overlap: an event is in {overlap:,} windows, so one event costs epsilon "
            f"{epsilon_per_event(job):.4g}, not {epsilon_per_window(job):.4g}. Lengthen period or lower epsilon."
        )
    if job.budget and (moved := [name for name, each in job.guarantees.items() if each.neighbors == "replace"]):
        warnings.append(
            f"The budget's promise to a person does not cover {', '.join(moved)}: with neighbors: replace, adding or "
            "removing one can show. Leave neighbors out, and give one total and not a range."
        )
    if job.is_stream and job.seal is None and stores_state:
        warnings.append(TWO_CHECKPOINTS)
    if any(each.kafka and each.kafka.config.get("isolation.level") == "read_uncommitted" for each in job.spec.input):
        warnings.append("isolation.level in kafka.config is ignored: records of aborted transactions never count.")
    queries = [query for source in job.sources for query in job.cleaner(source).queries] if job.is_stream else []
    if any(query.selection.time and not query.plan.timeline.lateness for query in queries):
        warnings.append(
            "allowed_lateness is 0 and the time comes from a field, so an event that is sent even a moment after its "
            "window ends is dropped. Set window.allowed_lateness to the most that an event can trail its message."
        )
    return warnings


def _off_the_clock(job: Job) -> Iterator[str]:
    for name, plan in job.plan_of.items():
        window = query_settings_of(job.spec, name).window if job.spec.statistics else job.spec.window
        whole = plan.timeline.whole_windows
        if not whole or window.align is not None:
            continue
        fits_the_day = DAY % whole.period == 0 or whole.period % DAY == 0
        if fits_the_day and whole.on_clock_of(window.timezone) != whole:
            yield (
                f"The windows of {name} are cut by UTC, not by the clock of {window.timezone}. To follow that clock, "
                "set window.align: local. To keep them and silence this, set align: epoch."
            )


def _mostly_noise(plan: Plan) -> Iterator[str]:
    for name, sizings in plan.sizings.items():
        statistic = max(sizings, key=lambda each: each.counting.typical or 0)
        typical = statistic.counting.typical
        if not typical or (stderr := statistic.stderr(typical)) <= _MOSTLY_NOISE * typical:
            continue
        helps = []
        if statistic.pan_private:
            helps.append("the seal alone (pan_private: false with a secret, and no expected)")
        if statistic.scope.keys > 1:
            helps.append("fewer keys, or one_key_per_id if no ID spans keys")
        if plan.timeline.windows:
            helps.append("longer windows, which hold more IDs")
        helps.append("a larger epsilon")
        if not statistic.protected_amount:
            helps.append("the count sketch (frequencies, or contribution) if protecting single events is enough")
        yield (
            f"{name} will be mostly noise: at a true value of {typical:,.0f} its standard error is {stderr:,.0f}. "
            f"What would help: {'; '.join(helps)}."
        )
