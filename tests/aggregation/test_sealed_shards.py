"""What the shuffle and two checkpoints show of one event."""

import dataclasses
import pickle

import pytest

import panpriv_beam as pp
from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.cell_shard import CellSharding
from panpriv_beam.aggregation.fields import Fields
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.store import WindowStore, sharding_of
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.tables import packing
from panpriv_beam.windowing.timeline import Timeline
from tests.catalogue import STATISTICS

OTHER = pp.Secret.from_env("OTHER_SECRET")
USERS = pp.DistinctCount(epsilon=50, expected=100, deletions=True, pan_private=False)
OPEN = Plan({"users": USERS}, ("a", "b", "c"), one_key_per_id=True, chosen_shards=3)
EVENTS = [[(1, "a")], [(2, "c")], [(3, "unlisted")], [(user, "b") for user in range(20)]]


def sealed(secret):
    return dataclasses.replace(OPEN, seal=Seal.of(secret))


def sent(plan, events):
    sums = BundleSums(sharding_of(plan), Fields(lambda row: row[0], None, lambda row: row[1], None), 0)
    return list(map(sharding_of(plan).for_shuffle, [*sums.add(events, None, None), *sums.flush()]))


def add_to_stored(plan, stored, message):
    store = WindowStore(sharding_of(plan), message.shard_key)
    if stored:
        store.restore(message.window, message.shard_key, stored)
    store.add(store.sharding.received(message))
    return store.stored(message.window)[0]


def checkpoint(plan, earlier, events):
    return [add_to_stored(plan, shard, each) for shard, each in zip(earlier, sent(plan, events), strict=True)]


def newborn(plan):
    return [add_to_stored(plan, None, Message(0, shard_key)) for shard_key in range(len(sharding_of(plan).shard_keys))]


def test_the_lengths_of_a_small_bundles_messages_show_nothing(secret):
    def lengths(plan):
        return {len(pickle.dumps(each)) for events in EVENTS for each in sent(plan, events)}

    assert len(lengths(sealed(secret))) == 1 < len(lengths(OPEN))


def test_a_large_bundles_messages_are_all_as_long(secret):
    messages = sent(sealed(secret), [(user, "b") for user in range(5000)])
    assert (len(messages), len({len(each.data) for each in messages})) == (9, 1)


@pytest.mark.parametrize("events", EVENTS[:2])
def test_two_checkpoints_do_not_show_which_shard_an_event_went_to(secret, events):
    def changed(plan):
        first = newborn(plan)
        second = checkpoint(plan, first, events)
        assert list(map(len, first)) == list(map(len, second))
        return sum(one != other for one, other in zip(first, second, strict=True))

    assert (changed(sealed(secret)), changed(OPEN)) == (9, 1)


def test_state_survives_a_secret_being_added_and_rotated(secret):
    shards = newborn(OPEN)
    for step, plan in enumerate([OPEN, sealed(OTHER), sealed([secret, OTHER]), sealed(secret)]):
        shards = checkpoint(plan, shards, [(step, "a")])
    sharding = sharding_of(plan)
    (result,) = sharding.released([sharding.opened(0, shard_key, shards[shard_key]) for shard_key in range(3)], None)
    assert result.estimates[0][0] == pytest.approx(4, abs=0.2)


def test_a_shard_that_does_not_open_is_never_replaced(secret):
    plan = sealed(secret)
    first, second, *_ = newborn(plan)
    for attempt, shard, window, cause in [
        (OPEN, first, 0, "no secret is given"),
        (sealed(OTHER), first, 0, "another secret"),
        (plan, second, 0, "another window, shard"),
        (plan, first, 1, "another window, shard"),
        (plan, first[:-1] + bytes([first[-1] ^ 1]), 0, "altered"),
    ]:
        with pytest.raises(pp.PanprivError, match=cause):
            add_to_stored(attempt, shard, Message(window, 0))
    with pytest.raises(pp.PanprivError, match="another window, shard"):
        sharding_of(plan).received(sent(plan, EVENTS[0])[0]._replace(shard_key=1))


@pytest.mark.parametrize("name", STATISTICS)
def test_a_messages_length_follows_the_number_of_events_alone(secret, name):
    sharding = sharding_of(Plan({name: STATISTICS[name]}, seal=Seal.of(secret)))

    def lengths(ids):
        sums = [BundleSums(sharding, Fields(None, None, None, None), 0, is_cut) for is_cut in (True, False)]
        messages = [message for each in sums for message in (*each.add(ids, None, None), *each.flush())]
        return [len(sharding.for_shuffle(message).data) for message in messages]

    assert lengths([7] * 400) == lengths(list(range(400))) == lengths([None] * 399 + [7])


def test_so_it_does_in_a_large_sketch_where_padding_to_what_it_holds_would_not(secret, monkeypatch):
    plan = Plan({"users": pp.DistinctCount(epsilon=1, expected=100_000)}, seal=Seal.of(secret))

    def lengths():
        bundles = ([(user % distinct, None) for user in range(100_000)] for distinct in (1, 10**4, 10**5))
        sums = BundleSums(sharding_of(plan), Fields(lambda row: row[0], None, None, None), 0)
        messages = [each for events in bundles for each in (*sums.add(events, None, None), *sums.flush())]
        return {len(sharding_of(plan).for_shuffle(each).data) for each in messages}

    assert len(lengths()) == 1
    packed = CellSharding._packed
    monkeypatch.setattr(CellSharding, "_packed", lambda self, message: packed(self, message._replace(rows=0)))
    assert len(lengths()) == 3


SUM = {"sum": pp.CroppedSum(epsilon=1, cap=5000, pan_private=False)}
FOUND = {"users": pp.DistinctCount(epsilon=1, delta=1e-6, pan_private=False)}
STEPS = Timeline.parse({"size": "1d", "every": "1m"})
GREEDY = {
    "five long keys": (
        Plan(FOUND, finds_keys=True, keys_per_id=5),
        [{"user": 1, "key": letter * 8000, "at": 0} for letter in "abcdefg"],
    ),
    "an event in every step": (Plan(SUM, timeline=STEPS), [{"user": 1, "at": 60 * step} for step in range(1440)]),
}


@pytest.mark.parametrize(("plan", "events"), GREEDY.values(), ids=GREEDY)
def test_one_id_cannot_make_a_stored_table_double(secret, monkeypatch, plan, events):
    def lengths():
        sharding = sharding_of(dataclasses.replace(plan, seal=Seal.of(secret)))
        sums = BundleSums(sharding, Fields("user", None, "key" if plan.finds_keys else None, "at"), 0)
        store = WindowStore(sharding)
        for message in [*sums.add(events, None, None), *sums.flush()]:
            store.add(message)
        return set(map(len, store.stored(*store.windows)))

    assert len(lengths()) == 1
    monkeypatch.setattr(packing, "least_length", lambda _: packing.LEAST_BYTES)
    assert len(lengths()) == 2


def test_the_guarantee_says_when_one_id_could(secret):
    def says_so(keys):
        plan = Plan(SUM, tuple(map(str, range(keys))), STEPS, seal=Seal.of(secret))
        return any("doubles" in each for each in plan.guarantees["sum"].assumptions)

    assert (says_so(7), says_so(8)) == (False, True)
