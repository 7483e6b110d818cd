"""Runs the command in this process, in the current folder."""

import json
import logging
import sys
import time
import traceback
from pathlib import Path

import pytest
import yaml

from panpriv_beam.cli import main

ROOT = Path(__file__).parents[1]
USERS = {"users": {"type": "distinct_count", "epsilon": 8, "expected": 100}}


def running_bundles():
    """The threads in which Beam is at work on one."""
    return {
        thread
        for thread, frame in sys._current_frames().items()
        if any(caller.f_code.co_name == "process_bundle" for caller, _ in traceback.walk_stack(frame))
    }


def wait_for_bundles(but):
    """Those of a failed job would end with the real command's process. Here they would run into the next test."""
    deadline = time.monotonic() + 5
    while running_bundles() - but and time.monotonic() < deadline:
        time.sleep(0.01)


class Panpriv:
    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments, status=0):
        handlers, bundles = logging.root.handlers[:], running_bundles()
        try:
            found = main(list(map(str, arguments)))
            wait_for_bundles(but=bundles)
        finally:
            logging.root.handlers[:] = handlers
        self.out, self.err = self._capsys.readouterr()
        assert found == status, self.err
        return self.out

    def write_job(self, **settings):
        job = {
            "input": {"path": "in.csv"},
            "fields": {"id": "user"},
            "statistics": USERS,
            "output": {"path": "out.jsonl"},
        }
        Path("job.yaml").write_text(yaml.safe_dump(job | settings, sort_keys=False))
        return "job.yaml"

    def rows(self, *options, **settings):
        self("run", self.write_job(**settings), *options)
        return [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]

    def refusal(self, *arguments):
        """The one line that a mistake gets."""
        self(*arguments, status=2)
        (line,) = [
            line
            for line in self.err.splitlines()
            if not line.startswith(("Warning:", "Running for", "There is no state"))
        ]
        return line


@pytest.fixture
def panpriv(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Panpriv(capsys)
