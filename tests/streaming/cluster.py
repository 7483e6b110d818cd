"""A Flink cluster with its own job manager and task manager, Beam's job server, and a pool of Python workers."""

import contextlib
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from panpriv_beam.running.beam.flink import ENDED, Cluster, FlinkJob
from tests.streaming import install
from tests.streaming.servers import JAVA, free_port, running, wait_for

_FLINK = [*JAVA, *(f"--add-opens={each}=ALL-UNNAMED" for each in install.OPENS), "-cp", f"{install.JARS['beam']}/*"]


def configuration(folder, rest_port=0, more=""):
    """A folder of Flink's settings. Every checkpoint is kept, for the tests to search."""
    (folder / "flink").mkdir(exist_ok=True)
    (folder / "flink" / "config.yaml").write_text(f"""
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
rest.bind-port: {rest_port}
jobmanager.rpc.address: 127.0.0.1
jobmanager.rpc.port: {free_port()}
jobmanager.bind-host: 127.0.0.1
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
taskmanager.memory.network.min: 256mb
taskmanager.memory.network.max: 256mb
taskmanager.memory.managed.size: 512mb
heartbeat.timeout: 5min
pekko.ask.timeout: 2min
metrics.fetcher.update-interval: 1s
state.backend.type: hashmap
execution.checkpointing.dir: {(folder / "checkpoints").as_uri()}
execution.checkpointing.num-retained: 10000
restart-strategy.type: fixed-delay
restart-strategy.fixed-delay.attempts: 3
restart-strategy.fixed-delay.delay: 1s
{more}
""")
    return folder / "flink"


# With the check for leaked class loaders, a job that ends as it starts can leave Beam logging without end.
_STANDALONE = """
classloader.resolve-order: parent-first
classloader.check-leaked-classloader: false
taskmanager.numberOfTaskSlots: 4
taskmanager.cpu.cores: 2
taskmanager.memory.task.heap.size: 2gb
taskmanager.memory.task.off-heap.size: 256mb
taskmanager.memory.framework.heap.size: 128mb
taskmanager.memory.framework.off-heap.size: 128mb
taskmanager.memory.jvm-metaspace.size: 256mb
taskmanager.memory.jvm-overhead.min: 256mb
taskmanager.memory.jvm-overhead.max: 256mb
"""


@dataclass
class Flink:
    rest: Cluster
    folder: Path
    runner: list
    pool: object
    processes: list

    @property
    def options(self):
        return [*self.runner, *self.pool.options, "--checkpointing_interval=2000"]

    def workers(self):
        children = [child for forker in psutil.Process(self.pool.pid).children() for child in forker.children()]
        return [child for child in children if child.status() != psutil.STATUS_ZOMBIE]

    def jobs(self):
        """Those that have not ended."""
        return [
            FlinkJob(self.rest, job["jid"])
            for job in self.rest.ask("/jobs/overview")["jobs"]
            if job["state"] not in ENDED
        ]

    def last_checkpoint(self, job, state_dir=None):
        """Its folder, as found on disk."""
        of_the_job = Path(state_dir or self.folder) / "checkpoints" / job.identifier
        taken = [each.parent for each in of_the_job.glob("chk-*/_metadata")]
        return max(taken, key=lambda each: int(each.name.removeprefix("chk-")))

    def savepoint(self, job, how="stop"):
        """`how` is stop, drain, cancel, or keep to let the job run on. Gives the savepoint's path."""
        target = (self.folder / "savepoints").as_uri()
        if how in ("stop", "drain"):
            path, request = "stop", {"targetDirectory": target, "drain": how == "drain"}
        else:
            path, request = "savepoints", {"target-directory": target, "cancel-job": how == "cancel"}
        trigger = self.rest.ask(f"/jobs/{job.identifier}/{path}", "POST", json=request)["request-id"]
        outcome = wait_for(
            lambda: self.rest.ask(f"/jobs/{job.identifier}/savepoints/{trigger}").get("operation"), 240, "the savepoint"
        )
        assert "location" in outcome, outcome
        return outcome["location"]


@contextlib.contextmanager
def job_manager(folder, more=""):
    port = free_port()
    settings = configuration(folder, port, _STANDALONE + more)
    command = [
        *_FLINK,
        "-Xmx1g",
        "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint",
        "--configDir",
        settings,
    ]
    with running(command, folder / "job_manager.log", port) as process:
        process.address = f"127.0.0.1:{port}"
        yield process


@contextlib.contextmanager
def worker_pool(folder, source=None):
    """`source` is a folder with another version of the package."""
    port = free_port()
    command = [sys.executable, Path(__file__).with_name("worker_pool.py"), port]
    with running(
        command, folder / "workers.log", port, {"PYTHONPATH": str(source)} if source else None, source
    ) as pool:
        pool.options = ["--environment_type=EXTERNAL", f"--environment_config=127.0.0.1:{port}"]
        yield pool


@contextlib.contextmanager
def flink(folder):
    port = free_port()
    with contextlib.ExitStack() as stack:
        manager = stack.enter_context(job_manager(folder))
        command = [
            *_FLINK,
            "-Xmx3g",
            "org.apache.flink.runtime.taskexecutor.TaskManagerRunner",
            "--configDir",
            folder / "flink",
        ]
        tasks = stack.enter_context(running(command, folder / "task_manager.log"))
        ports = ["--job-host=127.0.0.1", f"--job-port={port}", "--artifact-port=0", f"--expansion-port={free_port()}"]
        command = [
            *JAVA,
            "-jar",
            install.FLINK_JOB_SERVER,
            f"--flink-master={manager.address}",
            *ports,
            f"--artifacts-dir={folder / 'artifacts'}",
        ]
        server = stack.enter_context(running(command, folder / "job_server.log", port))
        pool, rest = stack.enter_context(worker_pool(folder)), Cluster(manager.address)
        wait_for(lambda: rest.ask("/overview")["taskmanagers"], 120, "the task manager", manager, tasks)
        runner = ["--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{port}", f"--flink_master={manager.address}"]
        runner += ["--parallelism=2"]
        yield Flink(rest, folder, runner, pool, [manager, tasks, server, pool])
