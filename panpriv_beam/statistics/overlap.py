"""How many IDs two distinct-count sketches share.

Why this is private: it reads the two states through release noise, as a release does. The budgets of both sketches
add, and one more release is paid for, which both sketches remember.
"""

import dataclasses
import math

import numpy as np

from panpriv_beam.cells import release
from panpriv_beam.errors import PanprivError
from panpriv_beam.mechanisms.base import Setup
from panpriv_beam.mechanisms.occupancy import Occupancy
from panpriv_beam.mechanisms.product import Product
from panpriv_beam.mechanisms.scoring import AngleScoring, CounterScoring
from panpriv_beam.privacy.estimate import Estimate, Fit
from panpriv_beam.sketches.lineage import new_mark
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.table_state import TableState
from panpriv_beam.statistics.distinct_count import DistinctCount


def overlap(first: Sketch, second: Sketch) -> Estimate:
    """The number of IDs that both sketches have seen. Each call is a release of its own."""
    statistic = getattr(first, "statistic", None)
    if not isinstance(statistic, DistinctCount):
        raise PanprivError("overlap takes two DistinctCount sketches. For other overlaps, use CroppedDotProduct.")
    first.check_alike(second)
    first.check_releasable()
    second.check_releasable()
    if isinstance(first.state, TableState) and isinstance(second.state, TableState):
        fit = _of_tables(statistic, first.state, second.state)
    elif statistic.deletions:
        fit = _by_union(statistic.mechanism.setup, first, second, statistic.sized_for)
    else:
        fit = _by_product(statistic.mechanism.setup, first, second, statistic.sized_for)
    paid = frozenset([new_mark()])
    for sketch in (first, second):
        sketch.spent = dataclasses.replace(sketch.spent, overlaps=sketch.spent.overlaps | paid)
    both = statistic.within(statistic.scope.joined(second.statistic.scope)).guarantee
    overlaps = len(first.spent.overlaps | second.spent.overlaps)
    releases = first.releases_spent + second.releases_spent + overlaps * both.release_epsilon
    return fit.under(dataclasses.replace(both.repeated(releases), state_epsilon=first.spent.state + second.spent.state))


def _of_tables(statistic: DistinctCount, first: TableState, second: TableState) -> Fit:
    present = [each.rows.ids[(each.rows.totals != 0).all(axis=0)] for each in (first, second)]
    noise = statistic.table_mechanism.noises.by_block[0]
    return noise.fit(np.intersect1d(present[0], present[1], assume_unique=True).size + int(noise.draw(1)[0]))


def _by_product(setup: Setup, first: Sketch, second: Sketch, expected: int) -> Fit:
    """Each side of a product has half its state budget; here each side is a whole sketch."""
    product = Product(dataclasses.replace(setup, state_epsilon=setup.state_share(2)), CounterScoring(), 2, 1, expected)
    laws = first.laws + second.laws
    return product.fit(laws, release.noised(product.sums(laws, first.cells + second.cells), product.scales))


def _by_union(setup: Setup, first: Sketch, second: Sketch, expected: int) -> Fit:
    """Wrapped sketches share their multipliers, so their product is biased: take |A| + |B| − |A ∪ B| instead."""
    counter = Occupancy(dataclasses.replace(setup, release_epsilon=setup.release_epsilon / 3), AngleScoring(), expected)
    states = [(sketch.laws[0], sketch.cells[0]) for sketch in (first, second)]
    states.append(first.laws[0].merge(first.cells[0], *states[1]))
    a, b, union = (
        counter.fit([law], release.noised(counter.sums([law], [cells]), counter.scales)) for law, cells in states
    )
    if math.isinf(a.high + b.high + union.high):
        return Fit(0.0, 0.0, 0.0, 0.0).saturated()
    # Shared IDs tie the errors of A and B together by an unknown amount, so they are added in full.
    return Fit.around(a.value + b.value - union.value, (a.stderr + b.stderr) ** 2 + union.stderr**2)
