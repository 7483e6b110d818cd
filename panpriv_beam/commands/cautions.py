"""What a job's settings give reason to say, in `plan` and in `run` alike."""

from collections.abc import Iterator

from panpriv_beam.jobs.budget import epsilon_per_event, epsilon_per_window
from panpriv_beam.jobs.job import Job
from panpriv_beam.jobs.questions import asking_of
from panpriv_beam.partitioning.grid import TWO_CHECKPOINTS, Grid
from panpriv_beam.partitioning.windows import DAY

CORRELATED = (
    "Errors are correlated across windows: the same hash samples and collides the same IDs in each, so a mean over "
    "windows is less exact than independent errors would make it."
)
_MOSTLY_NOISE = 0.25  # A standard error of this share makes the 95% interval about as wide as the value.


def warnings_for(job: Job, stores_state: bool = True) -> list[str]:
    """With no secret, a stream in this process stores no state."""
    warnings = [warning for _, grid in job.questions for warning in _mostly_noise(grid)]
    warnings += _off_the_clock(job)
    if (overlap := max(grid.windows_per_event for _, grid in job.questions)) > 1 and not job.budget:
        warnings.append(
            f"The windows overlap: an event is in {overlap:,} windows, so one event costs epsilon "
            f"{epsilon_per_event(job):.4g}, not {epsilon_per_window(job):.4g}. Lengthen period or lower epsilon."
        )
    if job.is_stream and job.seal is None and stores_state:
        warnings.append(TWO_CHECKPOINTS)
    if any(each.kafka and each.kafka.config.get("isolation.level") == "read_uncommitted" for each in job.spec.input):
        warnings.append("isolation.level in kafka.config is ignored: records of aborted transactions never count.")
    if job.is_stream and any(
        selection.time and not grid.lateness
        for source in job.spec.input
        for selection, grid in job.cleaner(source).questions
    ):
        warnings.append(
            "allowed_lateness is 0 and the time comes from a field, so an event that is sent even a moment after its "
            "window ends is dropped. Set window.allowed_lateness to the most that an event can trail its message."
        )
    return warnings


def _off_the_clock(job: Job) -> Iterator[str]:
    for name, grid in job.grids.items():
        window = asking_of(job.spec, name).window if job.spec.statistics else job.spec.window
        whole = grid.whole_windows
        if (
            whole
            and window.align is None
            and not (DAY % whole.period and whole.period % DAY)
            and whole.on_clock_of(window.timezone) != whole
        ):
            yield (
                f"The windows of {name} are cut by UTC, not by the clock of {window.timezone}. To follow that clock, "
                "set window.align: local. To keep them and silence this, set align: epoch."
            )


def _mostly_noise(grid: Grid) -> Iterator[str]:
    for name, sizings in grid.sizings.items():
        statistic = max(sizings, key=lambda each: each.counting.typical or 0)
        typical = statistic.counting.typical
        if not typical or (stderr := statistic.stderr(typical)) <= _MOSTLY_NOISE * typical:
            continue
        helps = []
        if statistic.pan_private:
            helps.append("the seal alone (pan_private: false with a secret, and no expected)")
        if statistic.scope.keys > 1:
            helps.append("fewer keys, or one_key_per_id if no ID spans keys")
        if grid.windows:
            helps.append("longer windows, which hold more IDs")
        helps.append("a larger epsilon")
        if not statistic.protected_amount:
            helps.append("the count sketch (frequencies, or contribution) if protecting single events is enough")
        yield (
            f"{name} will be mostly noise: at a true value of {typical:,.0f} its standard error is {stderr:,.0f}. "
            f"What would help: {'; '.join(helps)}."
        )
