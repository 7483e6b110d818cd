"""For a TestStream, DirectRunner runs in this process. For a batch it tries Prism, so that is in tests/streaming."""

import apache_beam as beam
import pytest

import panpriv_beam as pp
from tests.library.on_any_runner import OfBatches, OfStreams
from tests.pipelines import collect


class TestStreams(OfStreams):
    @pytest.fixture
    def runner(self):
        return ["--runner=DirectRunner"]


class TestBatches(OfBatches):
    @pytest.fixture
    def runner(self):
        return ["--runner=FnApiRunner"]


@pytest.mark.parametrize("has_a_record", [False, True])
def test_a_bundle_that_is_retried_counts_once(secret, tmp_path, has_a_record):
    """Prism never retries a bundle. This runner can run each twice, on the same DoFns, and drop the first output."""
    state_dir, attempts = str(tmp_path / "state") if has_a_record else None, tmp_path / "attempts"
    sums = pp.CroppedSum(epsilon=1e7, cap=9, pan_private=False)
    job = {"fields": {"id": "user"}, "statistics": {"job": sums.settings | {"type": "cropped_sum"}}}
    count = pp.SketchFn(sums, secret=secret, noise="once")

    def events(_):
        with attempts.open("a") as file:
            file.write("+")
        return [{"user": user % 20} for user in range(60)]

    def build(pipeline):
        rows = pipeline | beam.Impulse() | beam.FlatMap(events)
        return [
            rows | pp.Aggregate(sums, "user", state_dir=state_dir),
            rows | pp.Aggregate.from_job(job | ({"state_dir": f"{state_dir}2"} if state_dir else {})),
            rows | beam.Map(lambda row: row["user"]) | beam.CombineGlobally(count) | count.rows(),
        ] | beam.Flatten()

    rows, _ = collect(build, "--direct_runner_bundle_repeat=1")
    assert attempts.read_text() == "++"
    assert {round(row.value) for row in rows} == {60} and len(rows) == 2 * 3  # The step that keeps them runs twice too.
