"""What docs/development.md says that a new statistic takes. tests/simulation/world.py has a source and a sink."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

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
