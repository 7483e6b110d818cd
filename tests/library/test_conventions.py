"""What a Beam developer expects of any transform."""

import dataclasses
import inspect
import subprocess
import sys

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.display import DisplayData

import panpriv_beam as pp
from panpriv_beam.statistics.registry import known
from tests.command_line import ROOT
from tests.library.on_any_runner import EXACT, SHARP, Visit

JOB = {"fields": {"id": "user"}, "statistics": {"users": {"type": "distinct_count", "epsilon": 2, "expected": 50}}}


@pytest.fixture
def visits():
    return beam.Pipeline("FnApiRunner") | beam.Create([Visit("ann", "DE", 1)])


def test_labels_do_not_collide_and_the_first_is_what_checkpoints_know(visits):
    for transform in (*(pp.Aggregate(EXACT, "user") for _ in range(3)), pp.Aggregate.from_job(JOB)):
        _ = visits | transform
    for statistic in (SHARP, pp.Frequencies(epsilon=1, items=["ann"])):
        _ = visits | beam.CombineGlobally(pp.SketchFn(statistic, noise="once"))
    labels = [part.full_label for part in visits.pipeline.transforms_stack[0].parts]
    assert labels[1:5] == ["Aggregate", "Aggregate(distinct_count)", "Aggregate(distinct_count)2", "Aggregate(users)"]
    names = [step.unique_name for step in visits.pipeline.to_runner_api().components.transforms.values()]
    assert len(set(names)) == len(names) and "Aggregate/Route0" in names


def test_epsilon_is_in_the_display_data(visits):
    shared = pp.Aggregate({"users": {"type": "distinct_count", "expected": 9}}, "user", budget={"epsilon": 2})
    _ = visits | shared
    users = pp.DistinctCount(epsilon=2, expected=50)
    for transform in (pp.Aggregate(users), pp.Aggregate.from_job(JOB), pp.SketchFn(users, noise="once"), shared):
        shown = {item.key: item.value for item in DisplayData.create_from(transform).items}
        assert shown["epsilon"] == pytest.approx(2, abs=0.001)


def test_a_misspelt_field_of_a_schema_is_named_at_once(visits):
    with pytest.raises(pp.PanprivError, match=r"'contry', which key= names\. Did you mean 'country'"):
        _ = visits | pp.Aggregate(EXACT, "user", key="contry", keys=["DE"])
    with pytest.raises(pp.PanprivError, match=r"'usr', which fields\.id names\. Did you mean 'user'"):
        _ = visits | pp.Aggregate.from_job(JOB | {"fields": {"id": "usr"}})


def test_rows_have_their_type(visits):
    assert (visits | pp.Aggregate({"a": EXACT, "b": SHARP}, "user")).element_type is pp.EstimateRow


@pytest.mark.parametrize(
    "subject", [*known()[:10], pp.Aggregate, pp.Aggregate.from_job, pp.SketchFn, pp.SketchFn.rows, pp.evaluate]
)
def test_help_explains_each_parameter(subject):
    fields = dataclasses.fields(subject) if dataclasses.is_dataclass(subject) else ()
    names = [field.name for field in fields if field.init] or list(inspect.signature(subject).parameters)
    assert [name for name in names if name != "self" and f" {name}: " not in subject.__doc__] == []


@pytest.mark.slow
def test_an_editor_knows_what_release_gives(tmp_path):
    program = """
import panpriv_beam as pp
reveal_type(pp.CroppedSum(epsilon=1, cap=2, expected=9).sketch().release().value)
reveal_type(pp.TopItems(1).sketch().release()["a"].stderr)
reveal_type(pp.FrequencyHistogram(epsilon=1, up_to=2, expected=9).sketch().release().at_least(1).low)
pp.SketchFn(pp.TopItems(1), noise="one")
"""
    (tmp_path / "program.py").write_text(program)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    said = subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout
    assert (said.count('float"'), said.count("error:")) == (3, 1), said


def test_evaluate_and_the_version_are_exported():
    (row,) = pp.evaluate(JOB, data=pa.table({"user": range(40)}))["statistics"]["users"]["rows"]
    assert row["exact"] == 40 and isinstance(EXACT, pp.Statistic) and pp.__version__.count(".") == 2
