"""One table in every format, each from that format's usual writer."""

import bz2
import gzip
import io
import json
import lzma

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet

_AVRO_TYPES = {"string": "string", "int64": "long", "double": "double", "binary": "bytes", "bool": "boolean"}


def _by(write):
    def encode(table, **options):
        write(table, sink := io.BytesIO(), **options)
        return sink.getvalue()

    return encode


def _avro(table, sink, codec="deflate", **options):
    fields = [{"name": field.name, "type": ["null", _AVRO_TYPES[str(field.type)]]} for field in table.schema]
    fastavro.writer(
        sink, {"type": "record", "name": "Row", "fields": fields}, table.to_pylist(), codec=codec, **options
    )


def _arrow_stream(table, sink):
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


BINARY = {
    "parquet": _by(pyarrow.parquet.write_table),
    "orc": _by(pyarrow.orc.write_table),
    "arrow": _by(pyarrow.feather.write_feather),
    "arrows": _by(_arrow_stream),
    "avro": _by(_avro),
}
FORMATS = BINARY | {
    "csv": _by(pyarrow.csv.write_csv),
    "jsonl": lambda table: "".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode(),
    "run together": lambda table: "".join(map(json.dumps, table.to_pylist())).encode(),
    "pretty": lambda table: "\n".join(json.dumps(row, indent=2) for row in table.to_pylist()).encode(),
}
COMPRESSORS = {
    "gzip": gzip.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
}
