"""Levels, tallies and multipliers."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.cells import multipliers
from panpriv_beam.cells.levels import RANGE, Levels
from panpriv_beam.cells.tally import NO_CELL, Tally, Updates
from panpriv_beam.cells.wrapped import MODULUS, shifts
from panpriv_beam.privacy import hashing

HASHES = hashing.salted(np.arange(500_000, dtype=np.uint64), 0, 0)


@given(st.integers(16, 10**13), st.integers(32, 10**8))
def test_levels_fit_their_budget_and_share_out_the_hash(wanted, most):
    levels = Levels.around(wanted, most)
    assert levels.size <= most
    assert sum(cells * width for cells, width in zip(levels.cells, levels.widths, strict=True)) <= RANGE
    cells = levels.cell_of(np.append(HASHES[:500], np.array([0, 2**64 - 1], np.uint64)))
    assert NO_CELL <= cells.min() <= cells.max() < levels.size


def test_ids_enter_levels_at_the_stated_rates():
    levels = Levels.around(3000, 2000)
    cells = levels.cell_of(HASHES)
    found, expected = (
        levels.sums(np.bincount(cells[cells >= 0], minlength=levels.size)),
        levels.rates * levels.cells * cells.size,
    )
    assert (np.abs(found - expected) < 5 * np.sqrt(expected)).all()


@given(
    st.lists(st.lists(st.tuples(st.integers(-1, 9), st.integers(-9, 9)), min_size=1)), st.sampled_from([10, 200, 10**6])
)
def test_a_tally_sums_by_cell_in_either_form(batches, size):
    tally, touched, sums = Tally(size), Tally(size), Counter()
    for batch in batches:
        cells, values = np.array(batch).T
        tally.add(Updates(cells, values))
        touched.add(Updates(cells, None))
        for cell, value in batch:
            sums[cell] += value
    sums.pop(NO_CELL, None)
    cells, values = tally.total()
    found = dict(zip(cells.tolist(), [] if values is None else values.tolist(), strict=True))
    assert {cell: value for cell, value in found.items() if value} == {
        cell: value for cell, value in sums.items() if value
    }
    assert touched.total().cells.tolist() == sorted(sums)


def counts_for(drawn, amount):
    angles = shifts(np.full(drawn.size, amount), drawn) * (2 * np.pi / MODULUS)
    return 1 - np.exp(1j * angles).mean()


@pytest.mark.parametrize("cap", [2, 100, 10**7])
def test_fejer_multipliers_crop(cap):
    drawn = multipliers.fejer(HASHES, cap)
    for amount in (1, cap // 2, -cap // 2, cap, cap + 1, 2**32, 2**45):
        share = min(abs(amount), cap) / cap
        assert counts_for(drawn, amount) == pytest.approx(share, abs=0.006 * share**0.5 + 1e-5)


@pytest.mark.parametrize("p", [0.001, 0.3, 1.0, 1.5, 2.0])
def test_stable_multipliers_crop_softly(p):
    drawn = multipliers.stable(HASHES, p, 50.0)
    for amount in (1, -20, 50, 1000):
        share = -np.expm1(-(abs(amount / 50) ** p))
        assert counts_for(drawn, amount) == pytest.approx(share, abs=0.006 * share**0.5)
