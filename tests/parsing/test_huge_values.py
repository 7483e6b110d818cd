"""A small file that stands for a huge one gets a clear refusal, from a command that may not take much memory."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest

from panpriv_beam import PanprivError, limits
from tests.parsing.reading import read_bytes
from tests.parsing.writing import BINARY, COMPRESSORS, FORMATS

CAP, HUGE = 2**29, 2**28
PACKED = {
    "parquet": {"compression": "zstd", "write_statistics": False},
    "orc": {"compression": "zstd"},
    "arrow": {"compression": "zstd"},
    "avro": {"codec_compression_level": 1},
}


def refusal_under_the_cap(panpriv, data):
    Path("in.csv").write_bytes(data)
    assert len(data) < HUGE / 50
    command = [sys.executable, "-m", "panpriv_beam", "run", panpriv.write_job(), "--direct_num_workers=1"]
    limit = lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))  # noqa: E731
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert (done.returncode, done.stderr.count("panpriv: in.csv")) == (2, 1), done.stderr
    return done.stderr


@pytest.mark.parametrize("name", COMPRESSORS)
def test_an_endless_line(panpriv, name):
    data = COMPRESSORS[name](b"user\nann\n") + COMPRESSORS[name](b"x" * 2**23) * 256
    assert "longer than" in refusal_under_the_cap(panpriv, data)


@pytest.mark.slow
@pytest.mark.parametrize("name", PACKED)
def test_one_huge_value(panpriv, name):
    kind = pa.binary() if name == "orc" else pa.string()  # ORC's writer takes ten seconds over statistics of text.
    data = BINARY[name](pa.table({"user": pa.array([b"x" * HUGE], kind)}), **PACKED[name])
    assert "unpack" in refusal_under_the_cap(panpriv, data)


@pytest.mark.parametrize("name", FORMATS)
def test_an_id_past_the_limit(tmp_path, name):
    with pytest.raises(PanprivError, match="longer than"):
        read_bytes(tmp_path, FORMATS[name](pa.table({"user": ["x" * (limits.ID_BYTES + 1)]})), {"id": "user"})


def test_nesting_past_the_limit(tmp_path):
    kind, value = "long", 1
    for _ in range(limits.DEPTH + 1):
        kind, value = {"type": "array", "items": kind}, [value]
    schema = {
        "type": "record",
        "name": "Row",
        "fields": [{"name": "user", "type": "string"}, {"name": "deep", "type": kind}],
    }
    with open(tmp_path / "deep", "wb") as file:
        fastavro.writer(file, schema, [row := {"user": "ann", "deep": value}])
    for data in ((tmp_path / "deep").read_bytes(), json.dumps(row, indent=1), json.dumps(row) * 2):
        with pytest.raises(PanprivError, match="nested"):
            read_bytes(tmp_path, data, {"id": "user"})
