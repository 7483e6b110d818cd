import gc
import os

import hypothesis
import pytest

from panpriv_beam.commands.run.quick_start import keep_freed_memory
from panpriv_beam.privacy import noise
from panpriv_beam.privacy.secret import Secret, new_secret
from tests.command_line import panpriv  # noqa: F401
from tests.seeding import key_stream

os.environ["NO_GCE_CHECK"] = "true"  # Google's auth library then never asks a metadata server for credentials.

hypothesis.settings.register_profile(
    "quick",
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")

# As the command does for its own process. Otherwise collections walk Beam's modules and every test again and again.
gc.set_threshold(50_000)
keep_freed_memory()


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def secret(monkeypatch):
    """In PANPRIV_SECRET. OTHER_SECRET holds another."""
    for name in ("PANPRIV_SECRET", "OTHER_SECRET"):
        monkeypatch.setenv(name, new_secret())
    return Secret.from_env("PANPRIV_SECRET")


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    """Every test starts the same key stream, whatever its name."""
    monkeypatch.setattr(noise, "_entropy", key_stream())


@pytest.fixture
def offline(monkeypatch):
    """For tests that name a cloud runner: any look for credentials or for a host fails them, and goes nowhere."""
    attempts = []

    def refuse(*details, **_):
        attempts.append(details)
        pytest.fail("The test reached for the network, or for cloud credentials.")

    for name in ("socket.socket.connect", "socket.getaddrinfo", "google.auth.default"):
        monkeypatch.setattr(name, refuse)
    yield
    assert attempts == []
