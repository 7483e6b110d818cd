import dataclasses

import apache_beam as beam
import pytest

import panpriv_beam as pp
from benchmarks.cases import Measured
from tests.catalogue import STATISTICS
from tests.pipelines import collect
from tests.statistics.test_accuracy import assert_honest


def combined(statistic, bundles):
    fn, accumulators = pp.SketchFn(statistic, noise="each"), []
    for bundle in bundles:
        accumulator = fn.create_accumulator()
        accumulator.update(bundle)
        accumulators.append(accumulator)
    return fn.extract_output(fn.merge_accumulators(accumulators))


def test_every_statistic_combines_in_a_pipeline():
    def build(pipeline):
        updates = pipeline | beam.Create([1, (2, 3), ("4", 1, 0)])
        return [
            updates | name >> beam.CombineGlobally(pp.SketchFn(each, noise="each")) for name, each in STATISTICS.items()
        ] | beam.Flatten()

    results, _ = collect(build)
    assert len(results) == len(STATISTICS)
    assert sum(isinstance(result, dict) for result in results) == 3


def test_amounts_and_sides_reach_the_sketch():
    fn = pp.SketchFn(pp.CroppedDotProduct(epsilon=200, cap=2, universe=3), noise="each")
    accumulator = fn.add_inputs(fn.create_accumulator(), [(0, 2), (0, 5, 1), (1, 2, 1)])
    accumulator = fn.add_input(fn.add_input(accumulator, 1), "1")
    assert fn.extract_output(accumulator).value == pytest.approx(8, abs=0.5)


def test_no_input_gives_noise():
    (estimate,), _ = collect(
        lambda p: p | beam.Create([]) | beam.CombineGlobally(pp.SketchFn(STATISTICS["distinct"], noise="each"))
    )
    assert 0 < abs(estimate.value) < 5 * estimate.stderr


@pytest.mark.parametrize("ways", [2, 3])
@pytest.mark.parametrize(("deletions", "epsilon"), [(False, 1), (True, 2)])
def test_a_few_merges_are_unbiased_and_honest(ways, deletions, epsilon):
    statistic = pp.DistinctCount(epsilon=epsilon, expected=6000, deletions=deletions)
    bundles = [range(part, 6000, ways) for part in range(ways)]
    estimates = [combined(dataclasses.replace(statistic, salt=salt), bundles) for salt in range(250)]
    assert_honest(Measured.of(estimates, 6000))
    assert estimates[0].guarantee.state_epsilon == pytest.approx(ways * statistic.guarantee.state_epsilon)


@pytest.mark.parametrize("name", ["distinct", "deletions", "sum_universe", "dot_expected", "histogram", "heavy_total"])
def test_two_hundred_merges_point_to_aggregate(name):
    with pytest.raises(pp.PanprivError, match="Aggregate"):
        combined(STATISTICS[name], [[bundle] for bundle in range(200)])


def test_frequencies_grow_only_as_the_root_of_the_merges():
    statistic = pp.Frequencies(epsilon=1, items=range(600))
    one, hundred = (Measured.of(list(combined(statistic, [range(600)] * ways).values()), ways) for ways in (1, 100))
    assert_honest(one)
    assert_honest(hundred)
    assert hundred.rmse < 11 * one.rmse
