"""The library on Prism: by name for a stream, and as the default runner for a batch."""

import pytest

from tests.library.on_any_runner import OfBatches, OfStreams
from tests.streaming import install


class TestStreams(OfStreams):
    @pytest.fixture
    def runner(self):
        return ["--runner=PrismRunner", f"--prism_location={install.PRISM}", "--streaming"]


class TestBatches(OfBatches):
    @pytest.fixture
    def runner(self, caplog):
        caplog.set_level("INFO", "apache_beam.runners.direct")
        yield ["--runner=DirectRunner", f"--prism_location={install.PRISM}"]
        said = [record.message for record in caplog.get_records("call")]
        assert "Running pipeline with PrismRunner." in said and not any("back to DirectRunner" in text for text in said)
