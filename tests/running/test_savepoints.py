"""tests/streaming/test_stopping.py shows the same on savepoints that Flink made."""

import pytest

from panpriv_beam.running.beam.savepoints import is_from_a_drain


def savepoint(folder, kind, state=b""):
    (folder / "_metadata").write_bytes(state + bytes(500) + kind + bytes(100))
    return folder


@pytest.mark.parametrize("spelling", ["{}", "{}/", "{}/_metadata", "file:{}", "file://{}"])
def test_a_drain_is_told_from_a_stop_however_the_path_is_spelled(tmp_path, spelling):
    assert is_from_a_drain(spelling.format(savepoint(tmp_path, b"Terminate Savepoint"))) is True
    assert is_from_a_drain(spelling.format(savepoint(tmp_path, b"Suspend Savepoint"))) is False


def test_a_key_in_the_state_is_not_taken_for_the_kind(tmp_path):
    assert is_from_a_drain(str(savepoint(tmp_path, b"Suspend Savepoint", state=b"Terminate Savepoint"))) is False


def test_nothing_is_claimed_of_a_savepoint_that_cannot_be_read(tmp_path):
    assert is_from_a_drain(str(tmp_path / "on-the-cluster")) is None
    assert is_from_a_drain("unknown-scheme://savepoint") is None
