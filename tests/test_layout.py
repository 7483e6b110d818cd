"""Imports run one way. The graph counts those inside functions and those for type checking too."""

import graphlib

import grimp
import pytest

LAYERS = [
    *("version", "limits", "clock", "errors", "checks", "variables", "stored_names", "storage"),
    *("cells", "mechanisms", "tables", "sealing", "sketches", "statistics", "partitioning", "publishing", "transforms"),
    *("connections", "sources", "sinks", "jobs", "running", "commands", "cli", "__main__"),
]
PRIVACY_CORE = LAYERS[LAYERS.index("cells") : LAYERS.index("transforms")]


@pytest.fixture
def graph():
    return grimp.build_graph("panpriv_beam", include_external_packages=True, cache_dir=None)


def imports(graph):
    own = graph.find_descendants("panpriv_beam")
    return {module: graph.find_modules_directly_imported_by(module) & (own | {"panpriv_beam"}) for module in own}


def upward(graph):
    def rank(module):
        return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)

    return [(module, each) for module, used in imports(graph).items() for each in used if rank(each) > rank(module)]


def test_no_modules_import_each_other_in_a_circle(graph):
    assert len(list(graphlib.TopologicalSorter(imports(graph)).static_order())) > 100


def test_no_layer_imports_a_later_one(graph):
    assert upward(graph) == []


def test_those_checks_catch_a_planted_import(graph):
    graph.add_import(importer="panpriv_beam.cells.noise", imported="panpriv_beam.sketches.sketch")
    assert upward(graph) == [("panpriv_beam.cells.noise", "panpriv_beam.sketches.sketch")]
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
