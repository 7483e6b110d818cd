"""A job's life inside a user's pipeline: its state_dir, its budget, and which of its windows are complete.

No lock outlives the building of the pipeline. The record's conditional write keeps two runs from releasing twice.
"""

import contextlib
import dataclasses
import logging
import weakref
from collections import Counter
from collections.abc import Sequence

import apache_beam as beam

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.library.elements import ELEMENTS, JobCleaner
from panpriv_beam.running import preparing, state_dir
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.beam import dataflow, resuming
from panpriv_beam.running.beam.job_steps import JobSteps, coverages_of
from panpriv_beam.running.beam.resuming import RESUMING
from panpriv_beam.running.reading import Findings
from panpriv_beam.running.remarks import remarks_on
from panpriv_beam.running.starting import plan_start, say_where_it_starts
from panpriv_beam.running.state_dir import StateDir, StreamNotes, settings_of_state
from panpriv_beam.transforms import runners
from panpriv_beam.transforms.metrics import NAMESPACE
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.windows import now

_LOG = logging.getLogger(NAMESPACE)
_LIVE_READERS = ("ReadFromPubSub", "ReadFromKafka")
_FOLDERS_IN_USE: weakref.WeakKeyDictionary[beam.Pipeline, set[str]] = weakref.WeakKeyDictionary()


def steps_for_a_batch(job: Job, findings: Sequence[beam.PCollection], cleaners: Sequence[JobCleaner] = ()) -> JobSteps:
    """Each of `cleaners` checks its input as a whole."""
    with _opened(job, findings[0].pipeline) as state:
        run = _RunInAPipeline(job, state, cleaners)
        return JobSteps(run.job, run.publishers(), coverages_of(run, findings))


def steps_for_a_stream(job: Job, pipeline: beam.Pipeline) -> JobSteps:
    options = pipeline.options.get_all_options(retain_unknown_options=True)
    with _opened(job, pipeline) as state:
        job = preparing.as_recorded(job, state, _LOG.warning)
        if any(map(options.get, RESUMING)):
            job = job.complete_from(plan_start(job, state, [], True, _LOG.warning).complete_from)
        elif (complete_from := _start_of_reading(pipeline, bool(state))) is not None:
            job = job.complete_from([complete_from] * len(job.queries))
            say_where_it_starts([complete_from], "", _LOG.warning)
        if state:
            complete = {name: coverage.complete_from for _, plan, coverage in job.queries for name in plan.given}
            state.stream = StreamNotes(settings_of_state(job), options.get("job_name") or "", True, complete)
            state.save()
        return JobSteps(job, preparing.publishers(job, None, state))


def _start_of_reading(pipeline: beam.Pipeline, has_a_record: bool) -> int | None:
    """An earlier run may have taken part of the open windows, and a local runner takes a backlog for late events."""
    is_local = runners.is_local(pipeline)
    if not runners.has_step(pipeline, *_LIVE_READERS) or not (has_a_record or is_local):
        return None
    return now() + (resuming.LOCAL_START_UP if is_local else resuming.START_UP)


def _opened(job: Job, pipeline: beam.Pipeline) -> contextlib.AbstractContextManager[StateDir | None]:
    if not job.spec.state_dir:
        return contextlib.nullcontext()
    if runners.is_dataflow(pipeline):
        dataflow.check_reachable("state_dir", job.spec.state_dir)
    folder, in_use = storage.absolute(job.spec.state_dir), _FOLDERS_IN_USE.setdefault(pipeline, set())
    if folder in in_use:  # Each would take the other's rows for its own, and neither would see what the other spends.
        raise PanprivError(
            "Another transform of this pipeline has this state_dir. Give each its own, "
            "or to share one budget, put all the statistics in one job for Aggregate.from_job."
        )
    in_use.add(folder)
    return state_dir.opened(job)


class _RunInAPipeline(BatchRun):
    """It has no command to show its warnings, and no output that keeps the recorded rows."""

    def __init__(self, job: Job, state: StateDir | None, cleaners: Sequence[JobCleaner]) -> None:
        super().__init__(job, state)
        self._cleaners = cleaners

    def coverages(self, findings: Findings) -> list[Coverage]:
        for cleaner in self._cleaners:
            cleaner.check_whole(findings.counts)
        if self._state and not findings.counts[ELEMENTS] and self.job.until is None:
            of_all_time = (plan for plan in self.job.plans if plan.timeline.windows is None)
            if not all(map(self._recorded.complete, of_all_time)):
                raise PanprivError(
                    "The input is empty, and state_dir would keep that count for good. If it is right, give until."
                )
        coverages, withheld = super().coverages(findings), Counter[str]()
        self._due_steps(coverages, findings.manifest, withheld)
        for remark in remarks_on(self.job, findings.counts + withheld):
            if not remark.is_routine:
                _LOG.warning(remark.text)
        self.warn(_LOG.warning)
        return [dataclasses.replace(coverage, sends_recorded=True) for coverage in coverages]
