"""For a TestStream, DirectRunner runs in this process. For a batch it tries Prism, so that is in tests/streaming."""

import pytest

from tests.library.on_any_runner import OfBatches, OfStreams


class TestStreams(OfStreams):
    @pytest.fixture
    def runner(self):
        return ["--runner=DirectRunner"]


class TestBatches(OfBatches):
    @pytest.fixture
    def runner(self):
        return ["--runner=FnApiRunner"]
