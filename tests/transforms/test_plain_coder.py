"""Whatever a checkpoint holds, decoding it runs no code."""

import contextlib
import os
import pickle

import apache_beam as beam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.aggregation.message import SealedMessage
from panpriv_beam.aggregation.result import Result
from panpriv_beam.transforms.plain_coder import PlainCoder

SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False) | st.binary()
PLAIN = st.recursive(
    SCALARS | st.text(),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.integers(0, 2**40), inner),
    max_leaves=12,
)
EARLIER = beam.coders.FastPrimitivesCoder()


class Planted:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@given(PLAIN)
def test_it_reads_its_own_bytes_and_those_of_earlier_releases(value):
    assert PlainCoder().decode(PlainCoder().encode(value)) == PlainCoder().decode(EARLIER.encode(value)) == value


def test_our_own_tuples_are_read_from_pickles_and_written_without():
    value = ("0/0", [Result(3, "users", None, [(np.float64(1.5), 2.0, 3.0, 4.0, 1.0)], b"x"), SealedMessage(1, 2, b"")])
    assert PlainCoder().decode(EARLIER.encode(value)) == PlainCoder().decode(PlainCoder().encode(value)) == value
    assert b"panpriv_beam" not in PlainCoder().encode(value)


def test_a_planted_pickle_is_refused_where_beams_coder_runs_it(tmp_path):
    data = EARLIER.encode({0: [Planted(tmp_path / "ran")]})
    with pytest.raises(pp.PanprivError, match="no release of this job wrote"):
        PlainCoder().decode(data)
    assert not (tmp_path / "ran").exists()
    EARLIER.decode(data)
    assert (tmp_path / "ran").exists()


@given(st.binary(max_size=40), st.sampled_from([b"", b"\x05", b"\x40", b"\x45", b"\xff" + pickle.PROTO + b"\x04"]))
def test_any_bytes_give_a_value_or_one_clear_error(data, start):
    with contextlib.suppress(pp.PanprivError):
        assert not callable(PlainCoder().decode(start + data))


def test_state_that_beams_own_coder_wrote_end_to_end_is_read():
    values, old = (
        [(3, None, "signature", [(1, 2)], True), {7: [b"sketch"]}],
        beam.coders.FastPrimitivesCoder().get_impl(),
    )
    assert list(PlainCoder().get_impl().decode_all(old.encode_all(values))) == values
