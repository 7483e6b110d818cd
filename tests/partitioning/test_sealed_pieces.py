"""What the shuffle and two checkpoints show of one event."""

import dataclasses
import pickle

import pytest

import panpriv_beam as pp
from panpriv_beam.partitioning import message
from panpriv_beam.partitioning.bundle_sums import BundleSums
from panpriv_beam.partitioning.cell_shard import CellShard, add_to_stored
from panpriv_beam.partitioning.fields import Fields
from panpriv_beam.partitioning.grid import Grid
from panpriv_beam.partitioning.message import Message, opened
from panpriv_beam.sealing.seal import Seal
from tests.catalogue import STATISTICS

OTHER = pp.Secret.from_env("OTHER_SECRET")
USERS = pp.DistinctCount(epsilon=50, expected=100, deletions=True, pan_private=False)
OPEN = Grid({"users": USERS}, ("a", "b", "c"), one_key_per_id=True, chosen_shards=3)
EVENTS = [[(1, "a")], [(2, "c")], [(3, "unlisted")], [(user, "b") for user in range(20)]]


def sealed(secret):
    return dataclasses.replace(OPEN, seal=Seal.of(secret))


def sent(grid, events):
    sums = BundleSums(grid, Fields(lambda row: row[0], None, lambda row: row[1], None), 0)
    return [*sums.add(events, None, None), *sums.flush()]


def checkpoint(grid, earlier, events):
    return [
        add_to_stored(grid, piece, opened(grid, each)) for piece, each in zip(earlier, sent(grid, events), strict=True)
    ]


def newborn(grid):
    return [add_to_stored(grid, None, Message(0, owner)) for owner in range(len(grid.owners))]


def test_the_lengths_of_a_small_bundles_messages_show_nothing(secret):
    def lengths(grid):
        return {len(pickle.dumps(each)) for events in EVENTS for each in sent(grid, events)}

    assert len(lengths(sealed(secret))) == 1 < len(lengths(OPEN))


def test_a_large_bundles_messages_are_all_as_long(secret):
    messages = sent(sealed(secret), [(user, "b") for user in range(5000)])
    assert (len(messages), len({len(each.data) for each in messages})) == (9, 1)


@pytest.mark.parametrize("events", EVENTS[:2])
def test_two_checkpoints_do_not_show_which_piece_an_event_went_to(secret, events):
    def changed(grid):
        first = newborn(grid)
        second = checkpoint(grid, first, events)
        assert list(map(len, first)) == list(map(len, second))
        return sum(one != other for one, other in zip(first, second, strict=True))

    assert (changed(sealed(secret)), changed(OPEN)) == (9, 1)


def test_state_survives_a_secret_being_added_and_rotated(secret):
    pieces = newborn(OPEN)
    for step, grid in enumerate([OPEN, sealed(OTHER), sealed([secret, OTHER]), sealed(secret)]):
        pieces = checkpoint(grid, pieces, [(step, "a")])
    (result,) = CellShard.released(grid, [CellShard.opened(grid, 0, owner, pieces[owner]) for owner in range(3)], None)
    assert result.estimates[0][0] == pytest.approx(4, abs=0.2)


def test_a_piece_that_does_not_open_is_never_replaced(secret):
    grid = sealed(secret)
    first, second, *_ = newborn(grid)
    for attempt, piece, window, cause in [
        (OPEN, first, 0, "no secret is given"),
        (sealed(OTHER), first, 0, "another secret"),
        (grid, second, 0, "another window, shard"),
        (grid, first, 1, "another window, shard"),
        (grid, first[:-1] + bytes([first[-1] ^ 1]), 0, "altered"),
    ]:
        with pytest.raises(pp.PanprivError, match=cause):
            add_to_stored(attempt, piece, Message(window, 0))
    with pytest.raises(pp.PanprivError, match="another window, shard"):
        opened(grid, sent(grid, EVENTS[0])[0]._replace(owner=1))


@pytest.mark.parametrize("name", STATISTICS)
def test_a_messages_length_follows_the_number_of_events_alone(secret, name):
    def lengths(ids):
        sums = BundleSums(Grid({name: STATISTICS[name]}, seal=Seal.of(secret)), Fields(None, None, None, None), 0)
        return [len(each.data) for each in (*sums.add(ids, None, None), *sums.flush())]

    assert lengths([7] * 400) == lengths(list(range(400))) == lengths([None] * 399 + [7])


def test_so_it_does_in_a_large_sketch_where_padding_to_what_it_holds_would_not(secret, monkeypatch):
    grid = Grid({"users": pp.DistinctCount(epsilon=1, expected=100_000)}, seal=Seal.of(secret))

    def lengths():
        bundles = ([(user % distinct, None) for user in range(100_000)] for distinct in (1, 10**4, 10**5))
        sums = BundleSums(grid, Fields(lambda row: row[0], None, None, None), 0)
        return {len(each.data) for events in bundles for each in (*sums.add(events, None, None), *sums.flush())}

    assert len(lengths()) == 1
    monkeypatch.setattr(message, "_most_bytes", lambda *_: 0)
    assert len(lengths()) == 3
