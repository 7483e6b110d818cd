"""Builds a job's Beam pipeline.

A checkpoint knows a stream's steps by their labels, and its timers by how many steps come before. So both stay as
they are.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.decode import DEAD_LETTERS, DecodeMessages
from panpriv_beam.connectors.source import Source
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.rows import Split
from panpriv_beam.publishing.publisher import Publisher
from panpriv_beam.running.batch_run import BatchRun
from panpriv_beam.running.beam.job_steps import FINDINGS, JobSteps, coverages_of
from panpriv_beam.running.beam.launch import Launch
from panpriv_beam.running.incremental.manifest import Manifest
from panpriv_beam.running.reading import Findings, SplitReader
from panpriv_beam.transforms.metrics import count_all

_SPLIT_BYTES = 2**26


def batch_pipeline(run: BatchRun, launch: Launch, progress: str | None) -> beam.Pipeline:
    job, pipeline = run.job, beam.Pipeline(options=launch.options())
    assert job.sink
    inputs, findings = [], []
    for side, source in enumerate(job.sources):
        label, cleaner = f"Read{side}", job.cleaner(source)
        if (splits := source.splits_on_beam(pipeline, label, cleaner)) is None:
            split_size = (lambda _: _SPLIT_BYTES) if launch.has_several_workers else None
            splits = _spread(pipeline, label, run.splits(side, split_size))
        reading = beam.FlatMap(_read, SplitReader(cleaner, side, progress, run.needs_manifest))
        read = splits | label >> reading.with_outputs(FINDINGS, main="events")
        inputs.append(read.events)
        findings.append(read[FINDINGS])
    coverages = coverages_of(run, findings)
    by_plan = JobSteps(job, run.publishers(), coverages).by_plan(inputs)

    if not (job.sink.is_replaced_whole or job.spec.state_dir):
        job.sink.results_on_beam(by_plan, launch.runner, is_stream=False)
        return pipeline
    results = beam.pvalue.AsIter([results for _, results in by_plan] | "AllResults" >> beam.Flatten())
    if job.sink.is_replaced_whole:
        _ = coverages | "Write" >> beam.Map(_write_output, run, results)
    else:
        rows = coverages | "Recorded" >> beam.Map(_recorded_rows, run, results).with_output_types(Any)
        job.sink.record_on_beam(rows, launch.runner)
    return pipeline


def stream_pipeline(job: Job, launch: Launch, publishers: Sequence[Publisher]) -> beam.Pipeline:
    assert job.sink
    pipeline = beam.Pipeline(options=launch.options())
    inputs = [_stream(pipeline, f"Read{side}", job, source, launch.runner) for side, source in enumerate(job.sources)]
    by_plan = JobSteps(job, publishers).by_plan(inputs)
    job.sink.results_on_beam(by_plan, launch.runner, is_stream=True)
    return pipeline


def _spread(pipeline: beam.Pipeline, label: str, splits: Sequence[Split]) -> beam.PCollection:
    listing = beam.FlatMap(lambda _: splits).with_output_types(Any)
    listed = pipeline | f"{label}Start" >> beam.Impulse() | f"{label}Files" >> listing
    return listed | f"{label}Spread" >> beam.Reshuffle() if len(splits) > 1 else listed


def _stream(pipeline: beam.Pipeline, label: str, job: Job, source: Source, runner: Runner) -> beam.PCollection:
    received = pipeline | label >> source.read_on_beam(runner)
    decode = beam.ParDo(DecodeMessages(source, job.cleaner(source)))
    if not source.dead_letters:
        return received | f"{label}Decode" >> decode
    decoded = received | f"{label}Decode" >> decode.with_outputs(DEAD_LETTERS, main="tables")
    source.dead_letters.letters_on_beam(decoded[DEAD_LETTERS], f"{label}DeadLetters", runner)
    decoded.tables.is_bounded = False  # Beam forgets this for a DoFn with several outputs.
    return decoded.tables


# Beam would check these functions' annotations against its own idea of the types, so they have none but Any.


def _read(split: Any, reader: Any) -> Iterator[Any]:
    findings = Findings(Counter(), Manifest())
    yield from reader.events([split], findings)
    count_all(findings.counts)
    yield beam.pvalue.TaggedOutput(FINDINGS, (dict(findings.counts), findings.manifest))


def _write_output(_: Any, run: Any, results: Any) -> None:
    run.write_output([result for some in results for result in some])


def _recorded_rows(_: Any, run: Any, results: Any) -> Any:
    return run.rows(result for some in results for result in some)
