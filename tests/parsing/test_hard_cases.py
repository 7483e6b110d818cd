"""Small inputs with their right answers, in the folders that PANPRIV_CASES lists. Without it, this skips."""

import json
import os
from pathlib import Path

import pytest

from panpriv_beam.cli import main

FOLDERS = [Path(each) for each in os.environ.get("PANPRIV_CASES", "").split(os.pathsep) if each]
CASES = sorted(path for folder in FOLDERS for path in folder.glob("*/expected.json"))


@pytest.mark.parametrize("expected", CASES, ids=lambda path: path.parent.name)
def test_case(expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(expected.parent)
    monkeypatch.setattr("logging.root.handlers", [])
    right = json.loads(expected.read_text())
    if main(["run", "job.yaml", "--output", str(tmp_path / "out.jsonl")]) == 2:
        assert right.get("refusal", "no refusal") in capsys.readouterr().err
        return
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    found = [{name: row[name] for name in right["rows"][0]} | {"value": round(row["value"])} for row in rows]
    assert sorted(found, key=repr) == sorted(right["rows"], key=repr)
