"""Decodes Avro messages: under one schema from a file, or in Confluent's wire format under a registry's schemas."""

import io
import time
import urllib.parse
from collections.abc import Sequence
from typing import Any

from panpriv_beam import limits, storage
from panpriv_beam.errors import PanprivError, Unreachable
from panpriv_beam.parsing.formats.avro_records import Schema
from panpriv_beam.parsing.formats.records import RecordColumns
from panpriv_beam.parsing.settings import Avro
from panpriv_beam.parsing.values.columns import Column, RawColumns
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.variables import resolved

_NOT_AVRO = Fault("not_avro", "The message is not Avro of a known schema.")
_PREFIX_BYTES = 5  # A zero byte, and the schema's number.
_MOST_SCHEMAS = 1000
_ASK_AGAIN_SECONDS = 1
_PATIENCE_SECONDS, _PATIENCE_RETURNS_SECONDS = 20, 300
_PAUSES = (0, 0.2, 1, 2, 4, 8, 15, 30)  # Before each attempt to reach a registry that is busy or away.


class AvroColumns:
    def __init__(self, settings: Avro, columns: Sequence[Column], decimal: str | None) -> None:
        """A schema file is read now, so that the workers need not have it."""
        self._wanted = columns
        self._settings = settings
        self._records = RecordColumns(columns, decimal)
        self._known: dict[int, Schema | None] = {}
        self._missing: dict[int, float] = {}
        self._patient_since: float | None = None
        self._schema = None
        if settings.schema_file:
            with storage.naming(settings.schema_file):
                self._schema = Schema(storage.read(settings.schema_file), may_recur=True)
                self._schema.check_has([column for column in columns if column.role != "operation"])
                self._schema.keep_to(columns)

    @property
    def seen(self) -> set[Column]:
        return self._records.seen

    def decode(self, messages: Sequence[bytes]) -> tuple[RawColumns, dict[int, Fault]]:
        faults = {}
        for at, record in enumerate(list(map(self._record, messages))):  # If one raises, none has been added.
            if fault := _NOT_AVRO if record is None else self._records.add(record):
                faults[at] = fault
        return self._records.take(), faults

    def _record(self, message: bytes) -> dict[str, Any] | None:
        data, schema = io.BytesIO(message), self._schema
        if schema is None and len(message) > _PREFIX_BYTES and message[0] == 0:
            schema = self._registered(int.from_bytes(data.read(_PREFIX_BYTES)))
        record = schema.read(data) if schema else None
        return record if data.tell() == len(message) else None

    def _registered(self, number: int) -> Schema | None:
        """A number that the registry does not have is asked for again later, since a replica may be behind."""
        if number not in self._known and number < 2**31 and time.monotonic() >= self._missing.get(number, 0):
            if len(self._known) + len(self._missing) >= _MOST_SCHEMAS:
                self._known.clear()
                self._missing.clear()
            if found := self._ask_patiently(f"schemas/ids/{number}"):
                self._known[number] = self._usable(found)
            else:
                self._missing[number] = time.monotonic() + _ASK_AGAIN_SECONDS
        return self._known.get(number)

    def _ask_patiently(self, path: str) -> dict[str, Any] | None:
        """A registry may deny a schema that it has. Junk names missing ones too, so patience is rationed."""
        if found := self._ask(path):
            return found
        if self._patient_since is None or time.monotonic() - self._patient_since > _PATIENCE_RETURNS_SECONDS:
            self._patient_since = time.monotonic()
        while not found and time.monotonic() - self._patient_since < _PATIENCE_SECONDS:
            time.sleep(_ASK_AGAIN_SECONDS)
            found = self._ask(path)
        return found

    def _usable(self, found: dict[str, Any]) -> Schema | None:
        """Any producer may register a schema that has no fields to read. Its messages are skipped."""
        if found.get("schemaType", "AVRO") != "AVRO":
            return None
        try:
            schema = Schema(found["schema"], self._referenced(found, 0), may_recur=True)
            schema.keep_to(self._wanted)
            return schema
        except Unreachable:
            raise
        except PanprivError:
            return None

    def _referenced(self, found: dict[str, Any], depth: int) -> list[str]:
        texts = []
        for reference in found.get("references", ()):
            inner = self._ask(
                f"subjects/{urllib.parse.quote(reference['subject'], safe='')}/versions/{reference['version']}"
            )
            if inner is None or depth > limits.DEPTH:
                raise PanprivError("A schema in the registry refers to one that is missing, or to itself. Repair it.")
            texts += [*self._referenced(inner, depth + 1), inner["schema"]]
        return list(dict.fromkeys(texts))

    def _ask(self, path: str) -> dict[str, Any] | None:
        """None if the registry has no such schema. Any other trouble raises, so that no good message is skipped."""
        import requests  # It is slow to load, and most jobs have no registry.

        user, _, password = resolved(self._settings.registry_auth or "").partition(":")
        address = storage.join(self._settings.registry or "", path)
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                response = requests.get(address, auth=(user, password) if user else None, timeout=30)
                if response.status_code == 404 and response.json().get("error_code") in (40401, 40402, 40403):
                    return None
                response.raise_for_status()
                return dict(response.json())
            except requests.RequestException as error:
                said = error.response.status_code if error.response is not None else type(error).__name__
            if said in (401, 403, 404):
                break
        raise Unreachable(f"The schema registry did not answer ({said}). Check avro.registry and registry_auth.")
