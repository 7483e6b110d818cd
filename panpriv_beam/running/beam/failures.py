"""Turns whatever a runner raises into one plain error."""

import contextlib
import re
from collections.abc import Iterator

from panpriv_beam.errors import OUT_OF_MEMORY, PanprivError, RunnerError
from panpriv_beam.jobs.job import Job
from panpriv_beam.variables import without_secrets


def mistake_in(text: str) -> PanprivError | None:
    """A worker's error comes back wrapped, often as the text of a traceback."""
    found = re.search(
        r"(?m)(?:PanprivError|NoColumn|CannotSplit|Unreachable|_RegistryDown): (.*?)(?: \[while running .*)?$", text
    )
    return PanprivError(found[1]) if found else None


def scrubbed(text: str, job: Job) -> str:
    return without_secrets(text, (value for connector in job.connectors for value in connector.secret_settings))


@contextlib.contextmanager
def plain_errors(job: Job) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, RunnerError):
            raise
        text = scrubbed(f"{'PanprivError' if isinstance(error, PanprivError) else type(error).__name__}: {error}", job)
        if mistake := mistake_in(text):
            raise mistake from None
        raise PanprivError(OUT_OF_MEMORY) if "MemoryError" in text else RunnerError(text) from None
