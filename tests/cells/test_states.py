"""Exact likelihood ratios of the real samplers, by enumeration."""

import dataclasses
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from panpriv_beam.cells import wrapped
from panpriv_beam.cells.counters import Counters
from panpriv_beam.cells.tally import Updates
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy import noise
from tests import exact


def add(law, cells, amount):
    law.add(cells, Updates(np.array([0]), None if law.cap == 1 else law.reduced(np.array([amount]))))


def after(law, amounts):
    def run():
        cells = law.born(1)
        for amount in amounts:
            add(law, cells, amount)
        return int(cells[0])

    return exact.over_draws(run)


def counters_ratio(law):
    return exact.largest_ratio([after(law, amounts) for amounts in ([], [1], [2], [1, 3], [5], [2**40])])


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 6.0])
@pytest.mark.parametrize("cap", [1, 2, 5])
def test_counters_use_their_budget_and_no_more(cap, epsilon):
    assert (
        math.exp(epsilon) * (1 - 1e-6) < counters_ratio(Counters.private(1, cap, epsilon)) <= noise.exp_below(epsilon)
    )


def test_that_check_catches_a_counter_that_starts_at_zero():
    class Broken(Counters):
        def born(self, count):
            return super().born(count) & 1

    assert counters_ratio(Broken.private(1, 5, 1.0)) == math.inf


@pytest.mark.parametrize("splits", [[[3], [1, 1, 1], [1, 2], [2, 1]], [[12], [7, 5], [1, 11], [4, 4, 4]]])
def test_counters_do_not_depend_on_how_an_amount_is_split(splits):
    law = Counters.private(1, 5, 1.0)
    whole, *others = (after(law, amounts) for amounts in splits)
    assert all(other == whole for other in others)
    flip, seen = Fraction(law.flip, noise.ONE), Fraction(min(sum(splits[0]), 5), 5)
    assert sum(chance for cell, chance in whole.items() if cell & 1) == flip + seen * (1 - 2 * flip)


@pytest.mark.parametrize("epsilons", [(0.1, 0.1), (0.5, 1.0), (1.0, 1.0), (3.0, 0.2), (None, None)])
def test_merged_bits_are_the_flipped_or(epsilons):
    laws = [Counters.private(1, 1, epsilon) for epsilon in epsilons]
    flip = laws[0].merge(laws[0].born(1), laws[1], laws[1].born(1))[0].flip / noise.ONE
    odds = [0 if epsilon is None else math.exp(-epsilon) for epsilon in epsilons]
    assert flip / (1 - flip) == pytest.approx(odds[0] + odds[1] - odds[0] * odds[1], abs=1e-8)
    for present in itertools.product((False, True), repeat=2):

        def run(present=present):
            states = [law.born(1) for law in laws]
            for law, cells in itertools.compress(zip(laws, states, strict=True), present):
                add(law, cells, 1)
            return int(laws[0].merge(states[0], laws[1], states[1])[1][0])

        assert exact.over_draws(run).get(1, 0) == pytest.approx(1 - flip if any(present) else flip, abs=1e-9)


def test_counters_above_cap_one_do_not_merge_or_renoise():
    law = Counters.private(3, 2, 1.0)
    with pytest.raises(PanprivError, match="Aggregate"):
        law.merge(law.born(3), law, law.born(3))
    with pytest.raises(PanprivError, match="fresh noise"):
        law.renoise(law.born(3), 1.0)


@pytest.mark.parametrize("first_look", [0, 1])
def test_a_second_look_at_bits_costs_what_was_paid(first_look):
    def second_look(updated, renoised=True):
        law, cells = Counters.private(1, 1, 3.0), np.array([first_look], np.uint8)
        if renoised:
            law, cells = law.renoise(cells, 0.5)
        if updated:
            add(law, cells, 1)
        return int(cells[0])

    assert exact.largest_ratio([exact.over_draws(lambda u=u: second_look(u)) for u in (0, 1)]) <= math.exp(0.5)
    assert exact.largest_ratio([exact.over_draws(lambda u=u: second_look(u, False)) for u in (0, 1)]) == math.inf


def angles_ratio(arc, weight, modulus=13):
    born = exact.over_draws(lambda: int(wrapped.arc_noise(arc, weight, 1, modulus)[0]))
    assert {angle for angle, chance in born.items() if chance == max(born.values())} == {
        a % modulus for a in range(-arc, arc + 1)
    }
    shifted = [{(angle + shift) % modulus: chance for angle, chance in born.items()} for shift in range(modulus)]
    return exact.largest_ratio(shifted)


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 6.0])
@pytest.mark.parametrize("arc", [1, 3])
def test_any_shift_of_an_angle_stays_within_the_budget(arc, epsilon):
    weight = wrapped.arc_weight(arc, epsilon, 13)
    assert math.exp(epsilon) * (1 - 1e-6) < angles_ratio(arc, weight) <= noise.exp_below(epsilon)
    assert angles_ratio(arc, weight + 1000) > math.exp(epsilon)


def test_readings_describe_real_cells():
    law = wrapped.Wrapped.private(400_000, wrapped.MODULUS // 5, 2.0)
    twice, summed = law.merge(law.born(law.size), law, law.born(law.size))
    flat = dataclasses.replace(law, layers=((0, 1),)).born(law.size)
    for each, empty in ((law, law.born(law.size)), (twice, summed)):
        for score, reading in ((each.on_arc, each.arc_reading), (each.cosine, each.cosine_reading)):
            for cells, mean, variance in ((empty, 1, reading.empty_variance), (flat, 0, reading.full_variance)):
                scaled = (score(cells) - reading.baseline) / reading.gain
                assert scaled.mean() == pytest.approx(mean, abs=0.015)
                assert scaled.var() == pytest.approx(variance, rel=0.01)
