"""Reads a column of keys, or of the values that `where` matches. There are few different ones, so each is read once."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.aggregation.keys import parts_of, placed, positions
from panpriv_beam.events.ids import canonical
from panpriv_beam.parsing.values.columns import Column
from panpriv_beam.parsing.values.faults import Faults
from panpriv_beam.parsing.values.matching import Matching
from panpriv_beam.parsing.values.text import tidied

_TRUE, _FALSE = ("true", "True", "TRUE"), ("false", "False", "FALSE")
_TRUTH_SPELLINGS = dict.fromkeys(_TRUE, _TRUE) | dict.fromkeys(_FALSE, _FALSE)


class Spellings:
    """The other ways in which data may spell the values that a job lists. Two that are both listed stay apart."""

    def __init__(self, values: Iterable[str]) -> None:
        listed = set(values)
        varying = sorted(value for value in listed if value in _TRUTH_SPELLINGS or not value.isascii())
        meant = {other: value for value in varying for other in _spellings(value) if other not in listed}
        self._others = pa.array(meant.keys(), pa.string())
        self._meant = pa.array(meant.values(), pa.string())

    def as_listed(self, text: pa.Array) -> pa.Array:
        if not len(self._others):
            return text
        return pc.coalesce(self._meant.take(pc.index_in(text, self._others)), text)


class Labels(NamedTuple):
    distinct: pa.Array
    """As canonical text."""
    rows: np.ndarray
    """Which of them each row has."""

    @classmethod
    def read(cls, column: pa.Array, faults: Faults) -> "Labels":
        if not pa.types.is_dictionary(column.type) or len(column.dictionary) > len(column):
            column = _encoded(column, faults)
        found: Faults = []
        distinct = tidied(pa.concat_arrays([column.dictionary, pa.nulls(1, column.dictionary.type)]), found)
        if distinct.type == pa.large_binary():
            distinct = tidied(distinct.cast(pa.binary()), found)
        if pa.types.is_boolean(distinct.type) or pa.types.is_date(distinct.type):
            distinct = distinct.cast(pa.string())
        indices = column.indices.cast(pa.int32())
        rows = (indices.fill_null(len(distinct) - 1) if indices.null_count else indices).to_numpy()
        faults += [(fault, mask[rows]) for fault, mask in found]
        return cls(canonical(distinct).cast(pa.string()), rows)


class KeyFinder:
    """Finds each row among the listed keys, or among the values that `where` lists for a field."""

    def __init__(self, keys: tuple[str, ...], columns: Sequence[Column], is_filter: bool = False) -> None:
        self._keys = pa.array(keys, pa.string())
        parts = list(zip(*(parts_of(key, len(columns)) for key in keys), strict=True))
        self._spellings = [Spellings(values) for values in parts]
        self.matchings = [Matching(column, values, is_filter) for column, values in zip(columns, parts, strict=True)]

    def positions(self, columns: list[Labels]) -> np.ndarray:
        distinct = [each.as_listed(labels.distinct) for labels, each in zip(columns, self._spellings, strict=True)]
        for matching, text, labels in zip(self.matchings, distinct, columns, strict=True):
            matching.note(text, labels.rows)
        if len(columns) == 1:
            return positions(distinct, self._keys).take(columns[0].rows)
        return positions([text.take(labels.rows) for text, labels in zip(distinct, columns, strict=True)], self._keys)

    def is_listed(self, columns: list[Labels]) -> np.ndarray:
        return self.positions(columns) >= 0


def unlisted(columns: list[Labels]) -> tuple[np.ndarray, pa.Array | None]:
    """For keys that are to be found: each row's position, and the labels that it is among."""
    distinct = [_TRUTHS.as_listed(_composed(labels.distinct)) for labels in columns]
    if len(columns) > 1:
        return placed([text.take(labels.rows) for text, labels in zip(distinct, columns, strict=True)], None)
    found, text = placed(distinct, None)
    return found.take(columns[0].rows), text


def _composed(text: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    return pa.array([each and unicodedata.normalize("NFC", each) for each in text.to_pylist()], pa.string())


def _spellings(value: str) -> tuple[str, ...]:
    if value in _TRUTH_SPELLINGS:
        return _TRUTH_SPELLINGS[value]
    return unicodedata.normalize("NFC", value), unicodedata.normalize("NFD", value)


_TRUTHS = Spellings(["true", "false"])


def _encoded(column: pa.Array, faults: Faults) -> pa.DictionaryArray:
    if pa.types.is_dictionary(column.type) or column.type in (pa.null(), pa.string_view()):
        column = tidied(column, faults)
    return column.dictionary_encode()
