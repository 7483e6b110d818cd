"""What docs/development.md says that a new statistic, source and sink take. tests/simulation has a stream's."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from panpriv_beam.commands.run import command
from panpriv_beam.connectors.sink import Sink
from panpriv_beam.connectors.source import Source
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.formats.batch import Batch
from panpriv_beam.parsing.rows import cleaned_rows
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.tables import measures


@dataclass(frozen=True, kw_only=True)
class Multiples(Statistic):
    """How many IDs have a total that `of` divides."""

    type = "multiples"
    of: int
    pan_private: bool = False

    @property
    def is_table(self):
        return True

    def _check(self):
        self._whole("of", 1, 1000)

    def _measure(self):
        return measures.Sum(lambda totals: (totals[0] != 0) & (totals[0] % self.of == 0), most=1)

    def exact(self, rows, items, clamps):
        return {None: np.count_nonzero((rows.totals[0] != 0) & (rows.totals[0] % self.of == 0))}


def test_one_class_works_in_run_plan_evaluate_and_report(panpriv):
    Path("in.csv").write_text("user,n\n" + "".join(f"u{each},{each}\n" for each in range(1, 301)))
    statistics = {"thirds": {"type": "multiples", "of": 3, "epsilon": 1}}
    (row,) = panpriv.rows(fields={"id": "user", "amount": "n"}, statistics=statistics)
    assert abs(row["value"] - 100) < 15 and round(row["stderr"], 2) == 1.36
    assert "Standard error: 1.358" in panpriv("plan", "job.yaml")
    (compared,) = json.loads(panpriv("evaluate", "job.yaml", "--json"))["statistics"]["thirds"]["rows"]
    assert compared["exact"] == 100 and abs(compared["error"]) < 15
    panpriv("report", "out.jsonl")
    assert f"<b>{row['value']:.0f}" in Path("report.html").read_text()


class Numbers(Source):
    """The IDs below 300. It is its own one split."""

    size = 300

    def splits(self, read):
        return [self], []

    def events(self, cleaner, counts):
        batch = Batch(
            {column: pa.array(range(self.size)) for column in cleaner.columns}, place=lambda row: f"row {row}"
        )
        yield cleaned_rows(batch, self.place, cleaner, counts)


class Lines(Sink):
    def write_rows(self, rows):
        with open("lines.txt", "a") as file:
            file.writelines(f"{row['statistic']} {row['value']:.0f}\n" for row in rows)


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]], ids=["local", "on Beam"])
def test_a_source_and_a_sink_of_one_class_each_serve_both_batch_engines(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    users = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
    job = load_job(
        {"fields": {"id": "user"}, "statistics": {"users": users}},
        source_of=lambda parsing: Numbers(parsing, "numbers"),
    )
    job = dataclasses.replace(job, sink=Lines())
    command.run(job, command.StreamOptions(), options)
    assert Path("lines.txt").read_text() == "users 300\n"
