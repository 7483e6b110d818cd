"""The clock of a job's process, which a test can move while it runs. Its monotonic clock stays true."""

import contextlib
from pathlib import Path


class HostClock:
    def __init__(self, folder):
        self._file = folder / "clock"
        self.set(0)
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        how = {"LD_PRELOAD": str(library)} if library else {"PYTHONPATH": str(Path(__file__).parent / "moved_clock")}
        options = {"FAKETIME_NO_CACHE": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1", "FAKETIME_FORCE_MONOTONIC_FIX": "0"}
        self.environment = how | options | {"FAKETIME_TIMESTAMP_FILE": str(self._file)}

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
