"""Beam's options for a job: safe defaults for its runner, and a refusal of runners that would lose its windows."""

import contextlib
import dataclasses
import io
import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import FlinkRunnerOptions, PipelineOptions
from apache_beam.runners.runner import create_runner

from panpriv_beam.connectors.base import Runner
from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.jobs.job import Job
from panpriv_beam.running.beam.dataflow import check_for_dataflow, package_options
from panpriv_beam.running.beam.flink import Cluster

_FLINK_DEFAULTS = {
    "checkpointing_interval": 10_000,
    "max_bundle_size": 100_000,  # Each bundle rewrites its windows' state. One still ends after a second.
    "finish_bundle_before_checkpointing": True,
    "externalized_checkpoints_enabled": True,
    "retain_externalized_checkpoints_on_cancellation": True,
}
_TESTED_FLINK = "1.20"


@dataclass(frozen=True)
class Launch:
    arguments: tuple[str, ...]
    given: dict[str, Any]
    """The options that are set, by name."""
    runner: Runner

    def options(self) -> PipelineOptions:
        return PipelineOptions(list(self.arguments))

    def with_defaults(self, **options: Any) -> "Launch":
        """With those of these options that are not set yet."""
        new = {name: value for name, value in options.items() if self.given.get(name) is None}
        flags = [f"--{name}" if value is True else f"--{name}={value}" for name, value in new.items()]
        return Launch((*self.arguments, *flags), self.given | new, self.runner)

    def with_option(self, name: str, value: Any) -> "Launch":
        """In place of what was given for it."""
        pairs = zip(("", *self.arguments), self.arguments, strict=False)
        kept = tuple(word for before, word in pairs if f"--{name}" not in (before, word.partition("=")[0]))
        return Launch(kept, self.given | {name: None}, self.runner).with_defaults(**{name: value})

    @property
    def ignores_savepoints(self) -> bool:
        """Beam passes one on only to a cluster that its job server is told of."""
        return self.runner.name == "FlinkRunner" and (not self.cluster or bool(self.given.get("flink_submit_uber_jar")))

    @property
    def is_dry_run(self) -> bool:
        return self.runner.is_dataflow and bool(self.given.get("dry_run"))

    @property
    def cluster(self) -> Cluster | None:
        """The Flink cluster, if the options say where it is."""
        master = self.given.get("flink_master") or "[auto]"
        return Cluster(master) if self.runner.is_flink and not master.startswith("[") else None

    @property
    def ends_with_this_process(self) -> bool:
        return self.runner.is_local or (self.runner.name == "FlinkRunner" and self.cluster is None)

    @property
    def has_local_workers(self) -> bool:
        """Whether they run in this process or its children, and so have its environment and its files."""
        default = "LOOPBACK" if self.ends_with_this_process else "DOCKER"
        return bool((self.given.get("environment_type") or default) == "LOOPBACK")

    @property
    def has_several_workers(self) -> bool:
        return (
            self.runner.name not in ("FnApiRunner", "BundleBasedDirectRunner")
            or self.given.get("direct_num_workers", 1) != 1
        )


def launch_for(job: Job, arguments: Sequence[str]) -> Launch:
    for before, word in itertools.pairwise(["=", *arguments]):
        if not word.startswith("-") and ("=" in before or not before.startswith("-")):
            raise PanprivError(f"{word!r} is not an option. If a pattern such as *.csv gave it, quote the pattern.")
    given = _given(list(arguments)) if arguments else {}
    name = given.get("runner") or next(filter(None, (source.default_runner for source in job.sources)), "FnApiRunner")
    launch = Launch(tuple(arguments), given, Runner(_class_name(name))).with_defaults(runner=name)
    for connector in job.connectors:
        connector.check_runner(launch.runner, job.is_stream)
        connector.check_options(given, job.is_stream)
    if launch.runner.is_local and given:  # Other runners have options of their own, which only they know.
        known = PipelineOptions([]).get_all_options()
        if unknown := [name for name in given if name not in known]:
            hint = suggestion(
                unknown[0],
                [*known, "input", "output", "detach", "attach", "until", "again", "metrics"],
                otherwise="Remove it.",
            )
            raise PanprivError(f"--{unknown[0]} is not an option of panpriv run or of Beam. {hint}")
    if arguments:
        FileSystems.set_options(launch.options())  # Cloud storage is reached before the pipeline is built.
    if launch.runner.is_dataflow:
        check_for_dataflow(job, launch.given)
        launch = launch.with_defaults(**package_options(job, launch.given))
    if launch.runner.name == "FlinkRunner" and not any(word.startswith("--flink_version") for word in arguments):
        launch = _with_flink_version(launch)
    if job.is_stream:
        return _for_a_stream(launch)
    return (
        launch if job.spec.state_dir or (job.sink and job.sink.is_replaced_whole) else _against_a_second_release(launch)
    )


def _class_name(runner: str) -> str:
    try:
        return type(create_runner(runner)).__name__
    except (ValueError, ImportError):
        raise PanprivError(
            "--runner is not known here. Use FnApiRunner, DirectRunner, FlinkRunner or DataflowRunner."
        ) from None


def _with_flink_version(launch: Launch) -> Launch:
    """Beam's job server must be of the cluster's version, and by itself it takes the latest."""
    version = launch.cluster.version() if launch.cluster else _TESTED_FLINK
    if version not in FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS and launch.given.get("flink_job_server_jar"):
        return launch
    if version not in FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS:
        raise PanprivError(f"Beam has no job server for the cluster's Flink {version}. Use Flink {_TESTED_FLINK}.")
    return launch.with_option("flink_version", version)


def _for_a_stream(launch: Launch) -> Launch:
    launch = dataclasses.replace(launch, arguments=(*launch.arguments, "--streaming"))
    if not launch.runner.is_flink:
        return launch
    if str(launch.given.get("checkpointing_interval")).startswith(("0", "-")):
        raise PanprivError("Without checkpoints, a restart would release windows again. Set --checkpointing_interval.")
    return launch.with_defaults(**_FLINK_DEFAULTS)


def _against_a_second_release(launch: Launch) -> Launch:
    """A sent row cannot be taken back, so a batch job must not draw its release again when it is retried."""
    if (
        launch.runner.is_local or launch.runner.is_dataflow
    ):  # They keep the release behind a grouping, and retry from there.
        return launch
    if not launch.runner.is_flink or str(launch.given.get("number_of_execution_retries", 0)) != "0":
        raise PanprivError(
            "This runner could retry a batch job from its start, and send a second release. "
            "Write to output.path, or set state_dir; on Flink, remove --number_of_execution_retries."
        )
    return launch.with_defaults(number_of_execution_retries=0)


def _given(arguments: list[str]) -> dict[str, Any]:
    """Every option with its value, including those that only the runner knows."""
    logger, complaint = logging.getLogger("apache_beam.options.pipeline_options"), io.StringIO()
    logger.disabled = True  # It warns of each of those.
    try:
        with contextlib.redirect_stderr(complaint):
            return dict(PipelineOptions(list(arguments)).get_all_options(retain_unknown_options=True))
    except SystemExit:
        raise PanprivError(
            f"A Beam option is wrong: {complaint.getvalue().rpartition('error: ')[2].strip()}."
        ) from None
    finally:
        logger.disabled = False
