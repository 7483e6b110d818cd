"""Imports run one way. The graph counts those inside functions and those for type checking too."""

import ast
import graphlib
import itertools
import re
from pathlib import Path

import grimp
import pytest

import panpriv_beam as pp

LAYERS = [
    *("version", "limits", "clock", "stopping", "errors", "checks", "variables", "sections", "storage", "privacy"),
    *("events", "cells", "mechanisms", "tables", "sketches", "compat", "statistics", "windowing", "aggregation"),
    *("publishing", "transforms", "parsing", "connectors", "jobs", "running", "library", "commands", "cli", "__main__"),
]
PRIVACY_CORE = LAYERS[LAYERS.index("privacy") : LAYERS.index("transforms")]
SERVICES = ("files", "kafka", "pubsub", "bigquery")
PACKAGE = Path(pp.__file__).parent


@pytest.fixture
def graph():
    return grimp.build_graph("panpriv_beam", include_external_packages=True, cache_dir=None)


def imports(graph):
    own = graph.find_descendants("panpriv_beam")
    return {module: graph.find_modules_directly_imported_by(module) & (own | {"panpriv_beam"}) for module in own}


def upward(graph):
    def rank(module):
        return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)

    pairs = [(module, each) for module, used in imports(graph).items() for each in used]
    # A reader of today's format hands an old one to compat/, which builds today's objects from it.
    return [(module, each) for module, each in pairs if rank(each) > rank(module) and ".compat" not in each]


def test_no_modules_import_each_other_in_a_circle(graph):
    assert len(list(graphlib.TopologicalSorter(imports(graph)).static_order())) > 100


def test_no_layer_imports_a_later_one(graph):
    assert upward(graph) == []


def test_those_checks_catch_a_planted_import(graph):
    graph.add_import(importer="panpriv_beam.privacy.noise", imported="panpriv_beam.sketches.sketch")
    assert upward(graph) == [("panpriv_beam.privacy.noise", "panpriv_beam.sketches.sketch")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(graph)).prepare()


@pytest.mark.parametrize("layer", [*PRIVACY_CORE, "transforms"])
def test_the_privacy_core_does_not_reach_beam(graph, layer):
    """But for Beam's file systems, which are loaded only for a cloud path."""
    graph.remove_import(importer="panpriv_beam.storage.cloud", imported="apache_beam")
    assert graph.chain_exists(f"panpriv_beam.{layer}", "apache_beam", as_packages=True) == (layer == "transforms")


def test_transforms_know_no_statistic(graph):
    used = {each for module, names in imports(graph).items() if ".transforms." in module for each in names}
    assert {each for each in used if ".statistics." in each} == {"panpriv_beam.statistics.registry"}


def names_of_services_in(source):
    nodes = ast.walk(ast.parse(source))
    names = (getattr(node, field, None) for node in nodes for field in ("id", "attr", "name", "module", "arg"))
    return {
        name for name in names if isinstance(name, str) and re.search(r"(?i)kafka|pubsub|bigquery|File(Si|So)", name)
    }


def test_no_engine_asks_which_service_it_reads_or_writes():
    engines = [path for layer in ("aggregation", "transforms", "running") for path in (PACKAGE / layer).rglob("*.py")]
    assert {path.name: names for path in engines if (names := names_of_services_in(path.read_text()))} == {}
    assert names_of_services_in("if job.spec.output.kafka: pass") == {"kafka"}


def test_no_service_knows_another(graph):
    for one, other in itertools.permutations(SERVICES, 2):
        folders = (f"panpriv_beam.connectors.{name}" for name in (one, other))
        assert not graph.direct_import_exists(importer=next(folders), imported=next(folders), as_packages=True)


def test_few_lines_ask_for_the_kind_of_state():
    asks = re.compile(
        r"(?<!super\(\))\.is_table|\"is_table\"|== \"(table|cells)\"|(isinstance|type)\(.*(State\b|Shard|\.state\))"
    )
    paths = [path for path in PACKAGE.rglob("*.py") if "compat" not in path.parts]
    lines = [
        f"{path.name}: {line.strip()}" for path in paths for line in path.read_text().splitlines() if asks.search(line)
    ]
    assert 5 < len(lines) <= 20, lines
