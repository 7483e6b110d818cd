"""The clock of a job's process, which a test can move while it runs. Its monotonic clock stays true."""

import contextlib
from pathlib import Path


class HostClock:
    def __init__(self, folder):
        self._file = folder / "clock"
        self.set(0)
        self.environment = {"PYTHONPATH": str(Path(__file__).parent / "moved_clock"), "CLOCK_FILE": str(self._file)}

    def set(self, seconds):
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{seconds:+d}\n")
        draft.replace(self._file)

    @contextlib.contextmanager
    def moved(self, seconds):
        self.set(seconds)
        try:
            yield
        finally:
            self.set(0)
