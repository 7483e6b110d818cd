import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from panpriv_beam.errors import PanprivError
from panpriv_beam.events.events import whole_amounts
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.privacy import hashing


def prints(values):
    return Ids(canonical(values)).fingerprints.tolist()


def plain_fingerprint(data):
    """The documented fold, on Python's integers."""

    def mix(word):
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            word = (word ^ word >> shift) * factor % 2**64
        return word ^ word >> 31

    folded = len(data) * 0x9E3779B97F4A7C15 % 2**64
    for at in range(0, len(data), 8):
        folded = (mix(folded) if at else folded) ^ int.from_bytes(data[at : at + 8], "little")
    return folded


@pytest.mark.parametrize(
    "values",
    [
        [np.int32(17850)],
        [17850.0],
        ["17850"],
        ["17850.0"],
        ["17850.000"],
        [b"17850"],
        [Decimal("17850.00")],
        np.array([17850], np.uint16),
        np.array([17850], np.float32),
        np.array(["17850.0"]),
        np.array([17850], ">i4"),
        pa.array(["x", "17850.0"])[1:],
        pa.array(["17850"], pa.large_string()),
        pa.array(["17850.0"]).dictionary_encode(),
        pa.chunked_array([[], [17850]], pa.int64()),
        range(17850, 17851),
    ],
    ids=lambda values: type(values).__name__,
)
def test_one_id_is_one_id(values):
    assert prints(values) == prints([17850])


def test_other_text_is_compared_exactly():
    different = [7, "007", "07.0", "7.", "7.5", "7.50", "+7", " 7", "7e0", "-7", "", "\0", "7\0", "7.0\n", "a.0"]
    assert len(set(prints(different))) == len(different)
    assert prints([str(each) for each in different]) == prints(different)


def test_mixed_lists_lose_no_digits():
    some = uuid.uuid4()
    assert prints([2**63 + 1, 0.5, 2**80, some, -0.0]) == prints([str(2**63 + 1), "0.5", str(2**80), str(some), "0"])


@given(st.lists(st.binary(max_size=40)), st.integers(0, 3))
def test_columns_fold_as_documented(values, skipped):
    column = pa.array(values, pa.binary()).view(pa.string())[skipped:]
    assert hashing.fingerprints(column).tolist() == [plain_fingerprint(value) for value in values[skipped:]]


@given(st.integers(1, 33).flatmap(lambda size: st.lists(st.binary(min_size=size, max_size=size), min_size=1)))
def test_values_of_one_length_fold_the_same_way(values):
    assert hashing.fingerprints(pa.array(values).view(pa.string())).tolist() == list(map(plain_fingerprint, values))


@pytest.mark.parametrize("pattern", ["{}", "user-{:09}", "{:08}@example.org"])
def test_similar_ids_hash_evenly_and_independently(pattern):
    fingerprints = np.array(prints([pattern.format(number) for number in range(100_000)]), np.uint64)
    assert np.unique(fingerprints).size == fingerprints.size
    first = hashing.below(hashing.salted(fingerprints, 0, hashing.CELL), 64)
    for salt, purpose in ((0, hashing.KEY), (0, hashing.MULTIPLIER), (1, hashing.CELL)):
        second = hashing.below(hashing.salted(fingerprints, salt, purpose), 64)
        assert stats.chisquare(np.bincount(64 * first + second)).pvalue > 1e-4


def test_integers_for_a_universe():
    found = Ids(canonical(["12", "12.0", "0", "012", "-3", "x", "", "9" * 30])).integers
    assert found.tolist() == [12, 12, 0, -1, -1, -1, -1, -1]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ("secret", "list"),
        ([True], "bool"),
        ([{"secret": 1}], "dict"),
        ([2.0**53], "digits"),
        (["secret" * 2000], "longer"),
    ],
    ids=range(5),
)
def test_bad_ids_are_refused_without_being_quoted(values, cause):
    with pytest.raises(PanprivError, match=cause) as error:
        prints(values)
    assert "secret" not in str(error.value)


def test_amounts_are_never_rounded():
    assert whole_amounts([2**62 + 1, 6.0, Decimal(3)]).tolist() == [2**62 + 1, 6, 3]
    for values, cause in (
        ([1.5], "whole"),
        ([None], "missing"),
        (["1"], "number"),
        ([2**63], "64 bits"),
        ([np.inf], "number"),
    ):
        with pytest.raises(PanprivError, match=cause):
            whole_amounts(values)
