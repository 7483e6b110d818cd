"""No one message, schema or answer of the registry stops a stream."""

import io
import json

import fastavro
import pytest
import requests

from panpriv_beam.parsing import avro_messages
from panpriv_beam.parsing.settings import Avro
from panpriv_beam.parsing.values.columns import Column

USER = Column("id", "user", "fields.id")
VISIT = {"type": "record", "name": "Visit", "fields": [{"name": "user", "type": "string"}]}
CHAIN = VISIT | {"fields": [*VISIT["fields"], {"name": "before", "type": ["null", "Visit"]}]}


def message(number, schema, value):
    fastavro.schemaless_writer(data := io.BytesIO(), schema, value)
    return b"\0" + number.to_bytes(4) + data.getvalue()


@pytest.fixture
def registry(monkeypatch):
    """Each path has a list of answers, of which the last stays."""
    answers = {}

    def get(address, **_):
        queue, response = answers[address.removeprefix("http://registry/")], requests.Response()
        response.status_code, content = queue.pop(0) if len(queue) > 1 else queue[0]
        response._content = json.dumps(content).encode()
        return response

    monkeypatch.setattr(requests, "get", get)
    monkeypatch.setattr(avro_messages, "_PAUSES", (0, 0))
    monkeypatch.setattr(avro_messages, "_ASK_AGAIN_SECONDS", 0)
    monkeypatch.setattr(avro_messages, "_PATIENCE_SECONDS", 0)
    return answers


def found(schema, **more):
    return 200, {"schema": json.dumps(schema), **more}


def test_odd_schemas_and_passing_troubles(registry):
    reference = {"name": "Visit", "subject": "visit", "version": 1}
    registry |= {
        "schemas/ids/1": [found("string")],
        "schemas/ids/2": [found(CHAIN)],
        "schemas/ids/3": [found(["Visit"], references=[reference])],
        "subjects/visit/versions/1": [found(VISIT)],
        "schemas/ids/4": [(429, {}), found(VISIT)],
        "schemas/ids/5": [(404, {"error_code": 40403}), found(VISIT)],
    }
    messages = [
        message(1, "string", "text"),
        message(2, CHAIN, {"user": "a", "before": {"user": "z", "before": None}}),
        message(3, [VISIT], {"user": "b"}),
        *(message(number, VISIT, {"user": user}) for number, user in ((4, "c"), (5, "y"), (5, "d"), (2**31, "x"))),
    ]
    columns, faults = avro_messages.AvroColumns(Avro(registry="http://registry"), [USER], None).decode(messages)
    assert columns[USER].to_pylist() == [b"a", b"b", b"c", b"d"] and list(faults) == [0, 4, 6]
