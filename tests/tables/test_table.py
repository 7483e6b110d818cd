"""A table holds what a plain dictionary would, whatever the order and the merging."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.privacy import hashing
from panpriv_beam.tables import packing
from panpriv_beam.tables.table import Bound, Table, compact

# Small IDs share their top bits, which is the hard case for the sort.
EVENTS = st.lists(st.tuples(st.sampled_from([1, 2, 3, 2**63, 2**64 - 1]), st.sampled_from("abcdé"), st.integers(-5, 5)))


def table_of(events):
    labels = list(dict.fromkeys(key for _, key, _ in events))
    ids, keys = np.array([each[0] for each in events], np.uint64), np.array([labels.index(each[1]) for each in events])
    amounts = np.array([[each[2] for each in events]], np.int64)
    return Table.of(ids, keys, amounts)._replace(labels=pa.array(labels, pa.string()))


def content(table):
    rows = zip(table.ids.tolist(), table.keys, table.totals[0].tolist(), table.more.tolist(), strict=True)
    return [(user, table.labels[key].as_py(), total, more) for user, key, total, more in rows]


@given(EVENTS, st.integers(1, 3), st.randoms(), st.booleans())
def test_any_order_and_any_merging_give_the_same_exact_table(events, most, random, hashes_tie):
    with pytest.MonkeyPatch.context() as patch:
        if hashes_tie:
            patch.setattr(hashing, "fingerprints", lambda text: np.zeros(len(text), np.uint64))
        whole, shuffled, cut = (
            compact([table_of(events)], Bound(most)),
            random.sample(events, len(events)),
            len(events) // 3,
        )
        parts = [compact([table_of(some)], Bound(most)) for some in (shuffled[:cut], shuffled[cut:])]
        assert content(compact(parts, Bound(most))) == content(whole)
    totals = Counter()
    for user, key, amount in events:
        totals[user, key] += amount
    keys = Counter(user for user, _ in totals)
    assert all((total, more) == (totals[user, key], keys[user] > most) for user, key, total, more in content(whole))
    assert Counter(whole.ids.tolist()) == {user: min(count, most) for user, count in keys.items()}
    assert [row for shard in whole.shards(3) for row in content(shard)] == content(whole)
    assert content(packing.unpacked(packing.padded(packing.packed([whole]), 1))[0]) == content(whole)


def test_a_stored_length_doubles_at_a_size_that_the_seed_hides():
    lengths = Counter(len(packing.padded(bytes(50_000), seed)) for seed in range(400))
    assert lengths.keys() == {2**16, 2**17} and min(lengths.values()) > 150


def test_a_salted_hash_can_be_undone():
    words = np.random.default_rng(0).integers(0, 2**64, 100, np.uint64)
    assert (hashing.unsalted(hashing.salted(words, 7, 0), 7, 0) == words).all()
