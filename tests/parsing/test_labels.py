"""Keys and the values of `where`, as the data may spell them."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.aggregation.keys import parts_of, positions, public_keys, whole_key
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.parsing.values.labels import KeyFinder, Labels
from tests.parsing.counting import USERS, published
from tests.parsing.reading import read_bytes
from tests.parsing.writing import FORMATS

COMPOSED, DECOMPOSED = "K\u00f6ln", "Ko\u0308ln"
FIELD = Column("key", "city", "fields.key")


def labels(*values):
    return Labels.read(pa.array(values), [])


@pytest.mark.parametrize("name", FORMATS)
def test_a_key_is_found_with_its_accent_stored_apart(tmp_path, name):
    data = FORMATS[name](pa.table({"user": ["ann", "bo", "cy"], "city": [COMPOSED, DECOMPOSED, "Koln"]}))
    rows = read_bytes(tmp_path, data, {"id": "user", "key": "city"}, name="data")
    assert rows == [("ann", COMPOSED), ("bo", COMPOSED), ("cy", None)]


@pytest.mark.parametrize(("listed", "other"), [(COMPOSED, DECOMPOSED), (DECOMPOSED, COMPOSED), ("true", "TRUE")])
class TestTwoSpellings:
    def test_are_one_key(self, listed, other):
        finder = KeyFinder(("DE|x", f"DE|{listed}"), [FIELD] * 2)
        found = finder.positions([labels(*["DE"] * 5), labels(listed, other, "x", "y", None)])
        assert found.tolist() == [1, 1, 0, -1, -1]

    def test_are_one_value_of_where(self, listed, other):
        finder = KeyFinder((listed,), [FIELD])
        assert finder.is_listed([labels(listed, other, "x", None)]).tolist() == [True, True, False, False]

    def test_stay_apart_if_both_are_listed(self, listed, other):
        assert KeyFinder((listed, other), [FIELD]).positions([labels(other, listed)]).tolist() == [1, 0]


def users_by(*counts):
    """A table with so many users under each key."""
    keys = [parts for parts, count in counts for _ in range(count)]
    columns = dict(zip("ab", map(list, zip(*keys, strict=True)), strict=False))
    return pa.table({"user": [f"u{at}" for at in range(len(keys))], **columns})


TWO_PARTS = {"id": "user", "key": ["a", "b"]}
AWKWARD_PARTS = users_by(
    (("x|y", "z"), 3), (("x", "y|z"), 4), (("x\\", "y|z"), 5), (("C:\\", "z"), 6), (("x", None), 7), ((None, ""), 8)
)
AWKWARD_KEYS = {"x\\|y|z": 3, "x|y\\|z": 4, "x\\\\|y\\|z": 5, "C:\\|z": 6, "x|": 7}


@pytest.mark.parametrize("name", FORMATS)
def test_keys_of_several_parts_are_the_same_in_every_format(panpriv, name):
    data = FORMATS[name](AWKWARD_PARTS)
    assert published(panpriv, data, TWO_PARTS) == AWKWARD_KEYS
    assert published(panpriv, data, TWO_PARTS, keys=list(AWKWARD_KEYS)) == AWKWARD_KEYS
    listed = published(panpriv, data, TWO_PARTS, keys=[["x"], ["y|z", ""]])
    assert listed == {"x|y\\|z": 4, "x|": 7}


def test_and_in_a_pipeline():
    with beam.Pipeline("FnApiRunner") as pipeline:
        events = pipeline | beam.Create(AWKWARD_PARTS.to_pylist())
        rows = events | pp.Aggregate({"users": USERS}, id="user", key=["a", "b"])
        assert_that(rows | beam.Map(lambda row: (row.key, round(row.value))), equal_to(AWKWARD_KEYS.items()))


@given(st.lists(st.lists(st.text("a|\\", max_size=4), min_size=3, max_size=3), min_size=1, max_size=9))
def test_a_whole_key_gives_back_its_parts(keys):
    whole = [whole_key(parts) for parts in keys]
    assert [parts_of(key, 3) for key in whole] == keys
    distinct = public_keys(list(dict.fromkeys(whole)), 3)
    found = positions([pa.array(column) for column in zip(*keys, strict=True)], pa.array(distinct))
    assert [distinct[at] for at in found] == whole


def test_found_keys_have_one_spelling_of_true(panpriv):
    files = {
        "a.csv": "user,paid,shop\na,True,x\nb,TRUE,x\nc,False,x\nd,false,x\n",
        "b.jsonl": '{"user": "e", "paid": true, "shop": "x"}',
    }
    assert published(panpriv, files, {"id": "user", "key": "paid"}) == {"true": 3, "false": 2}
    assert published(panpriv, files, {"id": "user", "key": ["shop", "paid"]}) == {"x|true": 3, "x|false": 2}
