import contextlib
import hashlib
import json
import pickle
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.events.events import Events
from panpriv_beam.events.ids import Ids, canonical
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.scope import Scope
from tests.catalogue import NOISELESS, STATISTICS, estimates, fed

SAMPLES = Path(__file__).parents[1] / "samples"
SAVED = {
    (folder.name, path.name.split(".")[0]): path.read_bytes()
    for folder in sorted(SAMPLES.glob("format_*"))
    for path in sorted(folder.glob("*.released.sketch"))
}
RANDOM_START = ("sum_universe", "squares_universe", "dot_universe", "heavy_total", "heavy_threshold", "heavy_ladder")


def contents(sketch):
    arrays = [each.tolist() for each in (*sketch.cells, *(sketch.released or ()))]
    return sketch.statistic, sketch.statistic.design, sketch.laws, sketch.spent, sketch.lineage, arrays


@pytest.mark.parametrize(("version", "name"), SAVED)
def test_every_sample_opens_whole(version, name):
    released, unreleased = pp.load(SAVED[version, name]), (SAMPLES / version / f"{name}.open.sketch").read_bytes()
    values = json.loads((SAMPLES / version / "values.json").read_text())[name]
    assert [estimate.value for estimate in estimates(released)][:3] == pytest.approx(values, rel=1e-6)
    assert contents(pp.load(released.to_bytes())) == contents(released)
    assert byte_format.decode(released.to_bytes())[1].tobytes().startswith(byte_format.decode(SAVED[version, name])[1])
    sketch = pp.load(unreleased)
    assert contents(pickle.loads(pickle.dumps(sketch))) == contents(sketch)


@pytest.mark.parametrize(("version", "name"), SAVED)
def test_every_sample_merges_as_a_new_sketch_would(version, name):
    sketch = pp.load((SAMPLES / version / f"{name}.open.sketch").read_bytes())
    new, other = STATISTICS[name].sketch(), STATISTICS[name].sketch()
    sketch.check_alike(new)
    if name.startswith(RANDOM_START):
        with pytest.raises(pp.PanprivError, match="random start"):
            sketch.merge(new)
    else:
        sketch.merge(new)
        other.merge(new)
        assert (sketch.laws, sketch.guarantee) == (other.laws, other.guarantee)


@pytest.mark.parametrize("name", ["sum_universe", "heavy_total", "dot_universe"])
def test_format_1_counters_with_no_noise_keep_their_random_start(name):
    sketch = pp.load((SAMPLES / "format_1" / f"{name}.noiseless.sketch").read_bytes())
    sketch.update(range(150), [1] * 150)
    with pytest.raises(pp.PanprivError, match="format 1"):
        NOISELESS[name].sketch().merge(sketch)
    truth = {"sum_universe": 450, "heavy_total": 0, "dot_universe": 900}[name]
    assert abs(pp.load(sketch.to_bytes()).release().value - truth) < 4 * sketch.release().stderr


def test_the_sealed_sample_opens():
    secret = pp.Secret.from_file(SAMPLES / "format_2" / "sample-secret.txt")
    sketch = pp.load((SAMPLES / "format_2" / "sealed.sketch").read_bytes(), secret=secret)
    assert (sketch.cells[0].tolist(), sketch.guarantee.sealed) == ([2] * 150 + [0] * 250, True)


def test_cells_and_multipliers_are_pinned():
    """If this changes, saved sketches no longer match new events."""
    digest = hashlib.sha256()
    ids = Ids(canonical(np.arange(400)))
    for statistic in (STATISTICS[name] for name in json.loads((SAMPLES / "format_1" / "values.json").read_text())):
        for keys in (1, 3):
            mechanism = statistic.scoped(Scope(keys)).mechanism
            for side in range(mechanism.sides):
                for updates in filter(None, mechanism.route(Events(ids, np.arange(1, 401) ** 3, 0, side))):
                    digest.update(repr([each if each is None else each.tolist() for each in updates]).encode())
    assert digest.hexdigest()[:16] == "9280d3ed8082e6e6"
    mechanism = pp.DistinctCount(epsilon=1, expected=100_000, deletions=True).mechanism
    cells, multipliers = mechanism.route(Events(Ids(canonical([17850, "ann", "müller@example.org"]))))[0]
    assert (cells.tolist(), multipliers.tolist()) == ([161331, 90934, 88043], [2684670029, 2100804581, 4220945012])


def test_sizing_is_pinned():
    """If this changes, new sketches no longer merge with saved ones of the same settings."""
    settings = [(e, n, d) for e in (0.1, 1, 4) for n in (10, 10**4, 10**7) for d in (False, True)]
    designs = [pp.DistinctCount(epsilon=e, expected=n, deletions=d).design for e, n, d in settings]
    numbers = [(design.levels.cells, design.levels.widths, design.release, design.arc) for design in designs]
    assert hashlib.sha256(repr(numbers).encode()).hexdigest()[:16] == "e53806d49b9333e3"


@given(st.sampled_from(sorted(SAVED)), st.data())
def test_any_cut_or_altered_byte_is_refused(name, data):
    saved = SAVED[name]
    at = data.draw(st.integers(0, len(saved) - 1))
    for broken in (
        saved[:at],
        saved + b"x",
        saved[:at] + bytes([saved[at] ^ data.draw(st.integers(1, 255))]) + saved[at + 1 :],
    ):
        with pytest.raises(pp.PanprivError):
            pp.load(broken)


def places(value, path=()):
    yield path
    for key, inner in (
        value.items() if isinstance(value, dict) else enumerate(value[:3]) if isinstance(value, list) else ()
    ):
        yield from places(inner, (*path, key))


@given(st.sampled_from(sorted(SAVED)), st.data())
def test_a_forged_header_is_refused_or_gives_a_working_sketch(name, data):
    text, body = byte_format.decode(SAVED[name])
    for _ in range(10):
        header = target = json.loads(text)
        *above, last = data.draw(st.sampled_from(list(places(header))[1:]))
        for key in above:
            target = target[key]
        target[last] = data.draw(st.sampled_from([None, -1, 0, 1, 2**31, 2**70, 0.5, "x", [], [[1]], {}, True]))
        with contextlib.suppress(pp.PanprivError):
            assert all(
                estimate.low <= estimate.high for estimate in estimates(pp.load(byte_format.encode(header, [body])))
            )


def test_a_huge_claim_is_refused_before_any_allocation():
    text, body = byte_format.decode(fed(STATISTICS["deletions"]).to_bytes())
    header = json.loads(text)
    header["design"]["levels"] = {"cells": [2**30], "widths": [2**32]}
    header["laws"][0]["size"] = 2**30
    tracemalloc.start()
    for data in (byte_format.encode(header, [body]), byte_format.MAGIC + struct.pack("<IIQ", 1, 100, 2**60)):
        with pytest.raises(pp.PanprivError):
            pp.load(data)
    assert tracemalloc.get_traced_memory()[1] < 2**20
    tracemalloc.stop()


def test_other_formats_are_named():
    saved = SAVED["format_2", "distinct"]
    for data, cause in (
        (saved[:8] + bytes([byte_format.VERSION + 1]) + saved[9:], "Upgrade"),
        (pickle.dumps({}), "not a saved sketch"),
        ("path", "bytes"),
    ):
        with pytest.raises(pp.PanprivError, match=cause):
            pp.load(data)
