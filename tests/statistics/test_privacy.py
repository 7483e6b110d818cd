"""The three facts on which docs/reference/privacy.md rests, for every statistic and both kinds of neighbour."""

import dataclasses
import gc
import math
import random
import types
from fractions import Fraction

import numpy as np
import pytest

import panpriv_beam as pp
from panpriv_beam.cells import wrapped
from panpriv_beam.cells.count_sketch import CountSketch
from panpriv_beam.cells.counters import Counters
from panpriv_beam.cells.exact_counters import ExactCounters
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.privacy import noise
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.scope import Scope
from tests.catalogue import BOTH_NEIGHBORS, NOISELESS, STATISTICS, fed

every_statistic = pytest.mark.parametrize("statistic", BOTH_NEIGHBORS.values(), ids=BOTH_NEIGHBORS)


def largest_move(statistic, state):
    """Of a count sketch's cells in all, by one update of any amount to any item."""
    events = [
        Events(Ids(canonical([item])), np.array([amount]))
        for item in (7, "é", "x" * 99)
        for amount in (10**6, -(10**6))
    ]
    routed = [statistic.mechanism.route(each)[state] for each in events]
    return max(np.abs(values[cells >= 0]).sum() for cells, values in routed)


def loss_at_birth(statistic, monkeypatch):
    """The exact worst log-ratio of each state, from what its birth really asks of the samplers."""
    losses = []
    for state, law in enumerate(statistic.mechanism.laws):
        asked = {"bernoulli": [], "uniform": [], "laplace": []}
        with monkeypatch.context() as patch:
            for name, calls in asked.items():
                blank = bool if name == "bernoulli" else int
                patch.setattr(noise, name, lambda first, size, c=calls, b=blank: c.append(first) or np.zeros(size, b))
            law.born(1)
        if isinstance(law, Counters):
            assert asked["uniform"] == [law.cap] * (law.cap > 1)
            losses.append(math.log(Fraction(noise.ONE - asked["bernoulli"][0], asked["bernoulli"][0])))
        elif isinstance(law, wrapped.Wrapped):
            (weight,), (circle, arc) = asked["bernoulli"], asked["uniform"]
            assert circle == wrapped.MODULUS
            losses.append(math.log(1 + Fraction(weight, arc) / Fraction(noise.ONE - weight, circle)))
        elif asked["laplace"] != [0]:
            losses.append(largest_move(statistic, state) * noise.SCALE_UNIT / asked["laplace"][0])
        else:
            assert (law.size, statistic.neighbors) == (1, "replace")  # The ladder's public total.
    return sum(losses) * (2 if statistic.neighbors == "replace" else 1)


@every_statistic
def test_the_states_together_spend_the_state_budget(statistic, monkeypatch):
    budget = statistic.guarantee.state_epsilon
    assert 0.99 * budget < loss_at_birth(statistic, monkeypatch) <= budget
    assert budget + statistic.guarantee.release_epsilon == pytest.approx(statistic.epsilon, rel=1e-15)


def test_that_check_catches_a_budget_not_halved_under_replace(monkeypatch):
    monkeypatch.setattr(pp.DistinctCount, "changed_ids", 1)
    statistic = pp.DistinctCount(epsilon=1, expected=77, neighbors="replace")
    assert loss_at_birth(statistic, monkeypatch) > statistic.guarantee.state_epsilon


def most_cells_of_one_id(statistic, keys):
    mechanism, worst = statistic.scoped(Scope(keys)).mechanism, 0
    for user in range(30):
        forms = [user, str(user), f"{user}.0", float(user)] * keys
        events = Events(Ids(canonical(forms)), np.arange(1, len(forms) + 1), np.repeat(np.arange(keys), 4))
        for side in range(mechanism.sides):
            for law, updates in zip(
                mechanism.laws, mechanism.route(dataclasses.replace(events, side=side)), strict=True
            ):
                if updates is not None and law.size > 1:
                    worst = max(worst, len({(k, c) for k, c in zip(events.keys, updates.cells, strict=True) if c >= 0}))
    return worst


def test_that_check_catches_a_spelling_noised_for_one_row(monkeypatch):
    private = CountSketch.private
    monkeypatch.setattr(CountSketch, "private", lambda size, _, epsilon: private(size, 1, epsilon))
    statistic = pp.TopItems(epsilon=1.3, max_length=4)
    assert loss_at_birth(statistic, monkeypatch) > 5 * statistic.guarantee.state_epsilon


@pytest.mark.parametrize("name", sorted(STATISTICS.keys() - {"top_items"}))
def test_an_id_has_one_cell_of_each_state_over_all_keys(name):
    statistic = STATISTICS[name]
    assert most_cells_of_one_id(statistic, 1 if statistic.protected_amount else 3) == 1


def test_that_check_catches_ids_counted_under_every_key():
    assert most_cells_of_one_id(STATISTICS["frequencies"], 3) == 3


def loss_at_release(statistic, monkeypatch):
    """The largest move of each block that one ID's cells are seen to cause, over the scale that the release draws."""
    mechanism, sketch, choice = statistic.mechanism, statistic.with_cells().sketch(), random.Random(0)
    moves = np.zeros(len(mechanism.blocks))
    for _ in range(150):
        cell, changed = choice.randrange(mechanism.levels.size), [cells.copy() for cells in sketch.cells]
        routed = mechanism.route(Events(Ids(canonical([cell % 60])), np.array([10**6])))
        for law, cells, updates in zip(sketch.laws, changed, routed, strict=True):
            if statistic.protected_amount:
                law.add(cells, updates)
            elif isinstance(law, ExactCounters):
                cells[cell] = law.cap
            elif law.size > 1:
                cells[cell] = choice.randrange(2 * law.cap if isinstance(law, Counters) else wrapped.MODULUS)
        pairs = zip(mechanism.sums(sketch.laws, sketch.cells), mechanism.sums(sketch.laws, changed), strict=True)
        moves = np.maximum(moves, [np.abs(before - after).sum() for before, after in pairs])
    assert all(move <= block.sensitivity for move, block in zip(moves, mechanism.blocks, strict=True))
    scales, draw = [], noise.laplace
    monkeypatch.setattr(noise, "laplace", lambda scale, size: scales.append(scale) or draw(scale, size))
    sketch.release()
    pairs = zip(mechanism.blocks, scales, strict=True)
    loss = sum(Fraction(block.sensitivity * noise.SCALE_UNIT, scale or 1) for block, scale in pairs)
    return loss * (2 if statistic.neighbors == "replace" else 1)


@pytest.mark.parametrize("statistic", (BOTH_NEIGHBORS | NOISELESS).values(), ids=BOTH_NEIGHBORS | NOISELESS)
def test_the_release_noise_covers_what_one_id_can_move(statistic, monkeypatch):
    budget = statistic.guarantee.release_epsilon
    assert 0.99 * budget < loss_at_release(statistic, monkeypatch) <= budget


def test_that_check_catches_a_sensitivity_set_too_low(monkeypatch):
    statistic = dataclasses.replace(STATISTICS["histogram"])
    statistic.mechanism.blocks = (statistic.mechanism.blocks[0]._replace(sensitivity=1),)
    with pytest.raises(AssertionError):
        loss_at_release(statistic, monkeypatch)


@pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)
def test_saved_bytes_have_one_length_and_header_for_any_data(statistic):
    saved = [
        sketch.to_bytes() for sketch in (statistic.sketch(), fed(statistic, range(3), 1), fed(statistic, amount=999))
    ]
    assert len({(len(data), byte_format.decode(data)[0]) for data in saved}) == 1


def reachable(root):
    """Every value that an object holds, short of classes, modules and functions."""
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType | types.FunctionType):
            seen[id(item)] = item
            waiting += gc.get_referents(item)
            waiting += [item.base] if isinstance(item, np.ndarray) else []
    return list(seen.values())


def leaks(sketch, empty):
    """What a sketch holds, other than its cells, that one with no data does not."""

    def others(each):
        each.lineage = empty.lineage  # Its one random mark is drawn at birth; test_lineage checks that it stays.
        values = [
            item for item in reachable(each) if not any(item is cells or item is cells.base for cells in each.cells)
        ]
        assert not any(isinstance(item, random.Random | np.random.Generator | np.random.RandomState) for item in values)
        return {
            repr(item) for item in values if not isinstance(item, dict | list | tuple) and " at 0x" not in repr(item)
        }

    return others(sketch) - others(empty)


@pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)
def test_nothing_but_the_cells_depends_on_the_data(statistic):
    one, other = (dataclasses.replace(statistic) for _ in range(2))
    assert leaks(fed(one, range(211, 388)), fed(other, range(1))) == set()


def test_that_check_catches_a_kept_count():
    sketch = fed(STATISTICS["distinct"])
    sketch.count = 98765
    assert "98765" in leaks(sketch, fed(STATISTICS["distinct"]))
