"""What releases pickled still opens. tests/streaming resumes from their checkpoints."""

import json
import pickle
from pathlib import Path

import panpriv_beam as pp
from panpriv_beam.compat import stored_names
from tests.catalogue import STATISTICS

SAMPLES = Path(__file__).parent / "samples"


def opened(name, version=1):
    return pickle.loads((SAMPLES / f"format_{version}" / "pickles" / f"{name}.pickle").read_bytes())


def test_a_pickled_sketch_goes_on():
    sketch = opened("sketch")
    sketch.update(range(100, 300))
    assert abs(sketch.release().value - 300) < 4 * sketch.release().stderr


def test_pickled_estimates_and_results():
    estimate, histogram, frequencies = map(opened, ("estimate", "histogram", "frequencies"))
    assert isinstance(estimate, pp.Estimate)
    assert "epsilon = 1" in str(estimate.guarantee)
    assert histogram.at_least(1).stderr > 0
    assert frequencies[7] == frequencies["7"]
    _, (result,) = opened("result")
    assert (result.step, result.key, result.estimates[0][0]) == (7, "DE", 10.0)


def test_a_pickled_statistic():
    assert opened("statistic") == STATISTICS["deletions"]
    assert opened("statistic").stderr(10) == STATISTICS["deletions"].stderr(10)


def test_every_statistic_and_release_of_format_3():
    statistics, releases = opened("statistics", 3), opened("releases", 3)
    values = json.loads((SAMPLES / "format_3" / "pickles" / "values.json").read_text())
    assert {name: statistics[name] for name in STATISTICS} == STATISTICS
    assert {name: [each.value for each in statistics[name].estimates(releases[name])][:3] for name in values} == values
    assert round(statistics["table"].stderr(0), 3) == 1.358


def test_the_sketches_of_format_3_go_on():
    sketches = opened("sketches", 3)
    assert all(sketch.statistic.settings == STATISTICS[name].settings for name, sketch in sketches.items())
    sketches["distinct"].update(range(150, 300))
    for name, truth in (("distinct", 300), ("deletions", 150), ("sum_universe", 300)):
        assert abs(sketches[name].release().value - truth) < 5 * sketches[name].release().stderr


def test_no_module_takes_a_name_that_old_pickles_use():
    package = Path(pp.__file__).parent
    paths = (package.joinpath(*name.split(".")) for name in stored_names._HOMES)
    assert [path for path in paths if path.with_suffix(".py").exists() or (path / "__init__.py").exists()] == []
