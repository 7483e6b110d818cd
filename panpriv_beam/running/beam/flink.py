"""A Flink cluster's REST interface: the only way to really stop a job, and to learn what is in force for it."""

import contextlib
import re
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import requests

from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.windows import SECOND, duration

ENDED = ("FINISHED", "CANCELED", "FAILED")
_SECONDS = 20
_CHECKPOINT_CACHE = "rest.cache.checkpoint-statistics.timeout"


class ClusterError(PanprivError):
    """The cluster did not answer as asked."""


class Cluster:
    def __init__(self, master: str) -> None:
        self.address = (master if "://" in master else f"http://{master}").rstrip("/")

    def ask(self, path: str, method: str = "GET", **request: Any) -> Any:
        try:
            response = requests.request(method, self.address + path, timeout=_SECONDS, **request)
            response.raise_for_status()
            return response.json()
        except requests.RequestException as error:
            raise ClusterError(
                f"Flink at {self.address} did not answer ({type(error).__name__}). Check --flink_master."
            ) from None

    def version(self) -> str:
        """Such as 1.20."""
        return ".".join(self.ask("/config")["flink-version"].split(".")[:2])

    def running_named(self, *names: str) -> list[str]:
        return [job for name in set(names) for job, state in self.jobs_named(name).items() if state not in ENDED]

    def settings(self) -> dict[str, str]:
        return {entry["key"]: entry["value"] for entry in self.ask("/jobmanager/config")}

    def outwait_caches(self) -> None:
        """Flink tells a job's state as it is, but its checkpoints and failures as they were a few seconds ago."""
        seconds = self.ask("/config")["refresh-interval"] / 1000
        if own := self.settings().get(_CHECKPOINT_CACHE, "").strip():
            seconds = max(seconds, duration(_CHECKPOINT_CACHE, f"{own}ms" if own.isdigit() else own) / SECOND)
        time.sleep(seconds)

    def all_jobs(self) -> list[str]:
        return [job["jid"] for job in self.ask("/jobs/overview")["jobs"]]

    def jobs_named(self, name: str) -> dict[str, str]:
        """The state of each, by its ID."""
        return {job["jid"]: job["state"] for job in self.ask("/jobs/overview")["jobs"] if job["name"] == name}


class FlinkJob:
    def __init__(self, cluster: Cluster, identifier: str) -> None:
        self.cluster = cluster
        self.identifier = identifier

    def _ask(self, path: str = "", method: str = "GET", **request: Any) -> Any:
        return self.cluster.ask(f"/jobs/{self.identifier}{path}", method, **request)

    def state(self) -> str:
        return str(self._ask("/status")["status"])

    def checkpoint_settings(self) -> dict[str, Any]:
        return dict(self._ask("/checkpoints/config"))

    def has_a_checkpoint(self) -> bool:
        return bool(self._ask("/checkpoints")["counts"]["completed"])

    def last_checkpoint(self) -> str | None:
        """Where this run's latest checkpoint or savepoint is, if another job could start from it."""
        self.cluster.outwait_caches()
        latest = self._ask("/checkpoints")["latest"]
        taken = [
            each for each in (latest.get("completed"), latest.get("savepoint")) if each and not each.get("discarded")
        ]
        path = max(taken, key=lambda each: each["id"])["external_path"] if taken else "<none>"
        return None if path.startswith("<") else str(path)

    def failures(self) -> list[str]:
        """The trace of each failure that the cluster remembers, latest first."""
        self.cluster.outwait_caches()
        return [entry["stacktrace"] for entry in self._ask("/exceptions")["exceptionHistory"]["entries"]]

    def restarts(self) -> int:
        return sum(int(each["value"]) for each in self._ask("/metrics", params={"get": "numRestarts"}))

    def watermark(self) -> int | None:
        """As it comes from the sources, in milliseconds. At later steps, timers hold it back."""
        by_step = [self._ask(f"/vertices/{vertex}/watermarks") for vertex in self._running()]
        return max((min(int(each["value"]) for each in tasks) for tasks in by_step if tasks), default=None)

    def metrics(self, namespace: str, gauge: str) -> Counter[str]:
        """The Python workers' counters since the last restart, and the highest value of one gauge."""
        found: Counter[str] = Counter()
        for vertex in self._running():
            path = f"/vertices/{vertex}/subtasks/metrics"
            prefix = f".{namespace}_"  # Each is named after its step, and then so.
            names = [each["id"] for each in self._ask(path) if prefix in each["id"]]
            for each in self._ask(path, params={"get": ",".join(names)}) if names else ():
                name = each["id"].rpartition(prefix)[2]
                found[name] = max(found[name], int(each["max"])) if name == gauge else found[name] + int(each["sum"])
        return found

    def checkpoint_now(self) -> None:
        """If it can be had soon."""
        with contextlib.suppress(ClusterError):
            trigger = self._ask("/checkpoints", "POST", json={})["request-id"]
            for _ in _polls(_SECONDS):
                if self._ask(f"/checkpoints/{trigger}")["status"]["id"] == "COMPLETED":
                    return

    def cancel(self) -> None:
        with contextlib.suppress(ClusterError):  # Flink refuses if the job has just ended by itself.
            self._ask("", "PATCH", params={"mode": "cancel"})
        if not any(self.state() in ENDED for _ in _polls(6 * _SECONDS)):
            raise ClusterError(f"The job {self.identifier} was told to stop but has not. See {self.cluster.address}.")

    def _running(self) -> list[str]:
        return [vertex["id"] for vertex in self._ask()["vertices"] if vertex["status"] == "RUNNING"]


def root_cause(trace: str) -> str:
    """The line of a Java trace that says most: a Python error's own, or else the innermost cause."""
    python = re.findall(r"(?m)^[\w.]+(?:Error|Exception): .*", trace.partition("Traceback")[2])
    causes = re.findall(r"(?m)^Caused by: (.*)", trace)
    return str((python or causes[::-1] or [trace.partition("\n")[0]])[0])[:400]


def _polls(seconds: float) -> Iterator[None]:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        yield
        time.sleep(0.2)
