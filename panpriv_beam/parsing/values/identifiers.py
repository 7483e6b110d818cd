"""Reads a column of IDs: which are missing, which cannot be trusted, and the canonical form of the rest."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam import limits
from panpriv_beam.events.ids import canonical
from panpriv_beam.parsing.values.faults import Fault, Faults
from panpriv_beam.privacy.hashing import spans

NO_ID = Fault("no_id", "The row has no ID.")
_LONG = Fault("bad_id", f"The ID is longer than {limits.ID_BYTES:,} bytes. Check that the right field is the ID.")
_ROUNDED = Fault(
    "bad_id",
    "The ID is a number that a spreadsheet or a float has rounded, so it has lost digits and different IDs have "
    "become one. Export the data again with this column as text.",
    needs_setting=True,
)
_SCIENTIFIC = re.compile(r"[1-9](?:[.,]([0-9]+)[eE](\+?)|[eE](\+))([0-9]{1,3})")
_FLOAT_DIGITS = 2**53


def has_lost_digits(text: str) -> bool:
    """Without a point or a plus sign, as in 12e5, it may be hexadecimal and is left as text."""
    if re.fullmatch(r"[1-9][0-9]{15,}\.0", text):
        return int(text[:-2]) >= _FLOAT_DIGITS
    if not (match := _SCIENTIFIC.fullmatch(text)):
        return False
    decimals, exponent = len(match[1] or ""), int(match[4])
    if Decimal(text.replace(",", ".")) >= _FLOAT_DIGITS:
        return True
    by_spreadsheet = exponent >= 11 and decimals <= 6  # It shows six digits of a number that has twelve or more.
    by_printf = bool(match[2]) and decimals in (4, 5) and exponent >= 6  # So does %g, from a million on.
    return by_spreadsheet or by_printf


def without_exponents(column: pa.Array) -> pa.Array:
    """R writes 100000 as 1e+05, since that is shorter."""
    data, edges = spans(column)
    if not data.size or not (suspects := data.take(edges[1:] - 3, mode="clip") == ord("+")).any():
        return column
    found = [each for each in pc.unique(column.filter(suspects)).to_pylist() if each and _is_exact_with_exponent(each)]
    plain = pa.array([str(int(Decimal(each))) for each in found], pa.string())
    return pc.coalesce(plain.take(pc.index_in(column, pa.array(found, pa.string()))), column)


def _is_exact_with_exponent(text: str) -> bool:
    match = re.fullmatch(r"-?[1-9](?:\.([0-9]+))?[eE]\+([01][0-9])", text)
    return bool(match and len((match[1] or "").rstrip("0")) <= int(match[2]) and not has_lost_digits(text.lstrip("-")))


class IdReader:
    def __init__(self, missing_ids: Sequence[str]) -> None:
        self._missing = sorted({"", *(word.strip().lower() for word in missing_ids)})
        # Only a value with the length and the first byte of such a word is looked up.
        forms = [form.encode() for word in self._missing for form in (word, word.upper())]
        self._missing_lengths = np.isin(np.arange(max(map(len, forms)) + 2), list(map(len, forms)))
        self._missing_firsts = np.isin(np.arange(256), [form[0] for form in forms if form])

    def read(self, column: pa.Array, faults: Faults) -> pa.Array:
        """Takes a tidied column."""
        if pa.types.is_string(column.type):
            self._check_text(column, faults)
        elif column.type in (pa.large_binary(), pa.binary_view()):
            self._check_bytes(column.cast(pa.large_binary()), faults)
        ids = canonical(without_exponents(column) if pa.types.is_string(column.type) else column)
        numbers = [word for word in self._missing if word.lstrip("-").isdigit()]
        if numbers and pa.types.is_integer(ids.type):
            faults.append((NO_ID, np.asarray(pc.is_in(ids.cast(pa.string()), pa.array(numbers)))))
        if ids.null_count:
            faults.append((NO_ID, np.asarray(ids.is_null())))
        return ids

    def _check_text(self, column: pa.Array, faults: Faults) -> None:
        data, edges = spans(column)
        lengths = np.diff(edges)
        if lengths.max(initial=0) > limits.ID_BYTES:
            faults.append((_LONG, lengths > limits.ID_BYTES))
        data = data if data.size else np.zeros(1, np.uint8)
        firsts = data.take(edges[:-1], mode="clip")
        suspects = self._missing_firsts.take(firsts) & self._missing_lengths.take(lengths, mode="clip") | (lengths == 0)
        if suspects.any():
            missing = np.zeros(len(column), bool)
            missing[suspects] = pc.is_in(pc.utf8_lower(column.filter(suspects)), pa.array(self._missing))
            faults.append((NO_ID, missing))
        if (numeric := firsts - ord("1") < 9).any():
            faults.append((_ROUNDED, _rounded(column, data, edges, numeric)))

    def _check_bytes(self, column: pa.Array, faults: Faults) -> None:
        """Random bytes can spell a word of one or two letters, so only longer ones stand for a missing ID."""
        words = {
            form.encode() for word in self._missing if len(word) > 2 for form in (word, word.upper(), word.title())
        }
        faults.append((NO_ID, np.asarray(pc.is_in(column, pa.array([b"", *words], column.type)))))
        faults.append((_LONG, np.asarray(pc.greater(pc.binary_length(column), limits.ID_BYTES).fill_null(False))))


def _rounded(column: pa.Array, data: np.ndarray, edges: np.ndarray, numeric: np.ndarray) -> np.ndarray:
    """A few bytes of each value rule most of them out, a pattern nearly all the rest, and each one left is read."""
    second, last_but_one = data.take(edges[:-1] + 1, mode="clip"), data.take(edges[1:] - 2, mode="clip")
    scientific = (second | 2 == ord(".")) | (data.take(edges[:-1] + 2, mode="clip") == ord("+"))  # A point or a comma.
    rounded = numeric & (scientific | ((last_but_one == ord(".")) & (np.diff(edges) > 17)))
    if rounded.any():
        suspects = column.filter(rounded)
        shaped = pc.unique(suspects.filter(pc.match_substring_regex(suspects, r"^[0-9.,]+[eE]\+?[0-9]+$|^[0-9]+\.0$")))
        lost = pa.array(filter(has_lost_digits, shaped.to_pylist()), pa.string())
        rounded[rounded] = pc.is_in(suspects, lost)
    return np.asarray(rounded)
