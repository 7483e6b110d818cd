"""The package as others get it. Dependencies come from this environment, so nothing is fetched."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import yaml

import panpriv_beam
from tests import seeding
from tests.command_line import ROOT
from tests.manual import pages

PIP = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


@pytest.fixture
def source(tmp_path):
    shutil.copytree(
        ROOT / "panpriv_beam", tmp_path / "source" / "panpriv_beam", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def installed(requirement):
    """Installs it into a folder, and gives an environment in which that copy is the one imported."""
    site = Path("site").resolve()
    subprocess.run(
        [*PIP, "install", *OFFLINE, "--no-compile", "--target", site, requirement], check=True, capture_output=True
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    where = subprocess.check_output(
        [sys.executable, "-c", "import panpriv_beam as p; print(p.__file__)"], env=environment
    )
    assert where.decode().startswith(str(site))
    assert (site / "panpriv_beam" / "commands" / "report" / "report.html").exists()
    return environment


@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_readmes_examples_run_outside_the_checkout(panpriv, source, origin):
    if origin == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, source], check=True)
        (requirement,) = Path().glob("*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
            subprocess.run([*git, *step], check=True)
        requirement = f"git+{source.as_uri()}"
    environment = installed(requirement)
    shutil.copy(seeding.__file__, "site/sitecustomize.py")  # What `init` chooses is random too.

    def output_of(*command):
        return subprocess.check_output(command, env=environment, text=True)

    pages.write_the_tutorials_log()
    pages.follow(pages.README, partial(output_of, sys.executable, "-c"), partial(output_of, "site/bin/panpriv"))
    assert "users (distinct_count)" in output_of("site/bin/panpriv", "plan", "live.yaml")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["distinct_users", "pubsub"])
def test_the_dataflow_graph_builds_offline(panpriv, offline, monkeypatch, name):
    job = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text().replace("NO", "'NO'"))
    if name == "distinct_users":
        job |= {end: {"bigquery": {"table": f"example:counts.{end}"}} for end in ("input", "output")}
    options = [
        "--runner=DataflowRunner",
        "--project=example",
        "--region=europe-west1",
        "--temp_location=gs://example/tmp",
    ]
    options += ["--dry_run=true", "--no_auth"]
    if name == "pubsub":
        assert "Keep the secret in a secret manager" in panpriv.refusal("run", panpriv.write_job(**job), *options)
        job["secret"] = {"gcp": "projects/example/secrets/panpriv/versions/1"}
    assert "state_dir is on this machine" in panpriv.refusal("run", panpriv.write_job(**job, state_dir="s"), *options)
    graphs = []
    monkeypatch.setattr("apache_beam.runners.dataflow.internal.apiclient.Job.__init__", _recording(graphs))
    assert "nothing was run" in panpriv("run", panpriv.write_job(**job), *options)
    components = graphs[0].components
    steps = " ".join(step.unique_name for step in components.transforms.values())
    assert ("Aggregate/Own/Keep" in steps, "WriteToBigQuery" in steps) == (name == "pubsub", name != "pubsub")
    assert ("Aggregate/Gather/ForASecond" in steps) == (name == "pubsub")
    assert ("Read0Table" in steps) == (name != "pubsub")
    if name == "pubsub":
        payloads = [
            each.type_payload for environment in components.environments.values() for each in environment.dependencies
        ]
        (staged,) = {match.decode() for payload in payloads for match in re.findall(rb"/[\w/.-]+\.whl", payload)}
        subprocess.run(
            [sys.executable, "-c", "import panpriv_beam.running.beam.pipeline"], env=installed(staged), check=True
        )


def _recording(graphs):
    from apache_beam.runners.dataflow.internal.apiclient import Job

    build = Job.__init__

    def record(self, options, proto_pipeline):
        graphs.append(proto_pipeline)
        build(self, options, proto_pipeline)

    return record


def test_help_and_plan_do_not_import_beam():
    program = (
        "import contextlib, sys; from panpriv_beam.cli import main; main(['plan', sys.argv[1]])\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "assert 'apache_beam' not in sys.modules"
    )
    assert b"usage: panpriv" in subprocess.check_output(
        [sys.executable, "-c", program, ROOT / "configs" / "kafka.yaml"]
    )


def test_every_public_name_exists():
    assert all(getattr(panpriv_beam, name).__name__ == name for name in panpriv_beam.__all__)


def test_the_version_is_the_packages(panpriv, capsys):
    with pytest.raises(SystemExit, match="0"):
        panpriv("--version")
    assert capsys.readouterr().out == f"panpriv {importlib.metadata.version('panpriv-beam')}\n"
