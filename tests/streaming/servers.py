"""Starts and stops processes, in a network that has only loopback."""

import contextlib
import itertools
import os
import signal
import socket
import subprocess
import time
import uuid
from pathlib import Path

import psutil

from panpriv_beam.privacy.secret import new_secret
from tests import isolation
from tests.streaming import install

JAVA = ["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Djava.net.preferIPv4Stack=true"]
NO_CLOUD = {"NO_GCE_CHECK": "true", "AWS_EC2_METADATA_DISABLED": "true"}  # No metadata server is asked for credentials.
SECRETS = {"PANPRIV_SECRET": new_secret(), "OTHER_SECRET": new_secret()}
KAFKA_PASSWORD = "correct-horse-" + uuid.uuid4().hex


# Below the range that the system hands out, where a port could be taken before its server binds it.
_PORTS = itertools.count(10_000 + 1000 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")))


def free_port():
    isolation.require()
    return next(port for port in _PORTS if not _listening(port))


def wait_for(condition, seconds, what, *processes):
    end = time.monotonic() + seconds
    while not (result := condition()):
        for process in processes:
            assert process.poll() is None, (
                f"A process ended while waiting for {what}:\n{process.log.read_text()[-6000:]}"
            )
        assert time.monotonic() < end, f"Timed out waiting for {what}"
        time.sleep(0.1)
    return result


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(command, log, port=None, environment=None, folder=None):
    isolation.require()
    with open(log, "wb") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | NO_CLOUD | SECRETS | {"PASSWORD": KAFKA_PASSWORD} | (environment or {}),
            start_new_session=True,
            cwd=folder,
        )
    process.log = Path(log)
    try:
        if port:
            wait_for(lambda: _listening(port), 120, f"port {port}", process)
        yield process
    finally:
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def pubsub(folder):
    port = free_port()
    with running([install.PUBSUB_SERVER, f"-port={port}"], folder / "pubsub.log", port):
        yield f"127.0.0.1:{port}"
