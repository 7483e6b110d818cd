"""How many rows each filter and each list of keys matched, and which listed values were missed by spelling alone.

These counts are exact, and for the operator. They can stop a job, as a bad row can, but change no published row.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.values.columns import Column

MATCHED, NEARLY_MATCHED = "matched|", "nearly_matched|"
"""Each stands before a filter's name among the operator's counts."""

_HAS_THE_TEXT = "has_the_text|"
_LIKE_A_PATTERN = re.compile(r"^\s*([<>]|!=|==)|\*|^%|%$")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1"), "1") | dict.fromkeys(("false", "f", "no", "n", "0"), "0")
_NUMBER = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(e[+-]?[0-9]{1,2})?")
_MOST_REMEMBERED, _MOST_A_BATCH = 2**17, 256
_STRAY_SHARE = 0.01


def near_miss_text(counter: str) -> str:
    return (
        f"Rows were dropped that differ from a value of {counter.removeprefix(NEARLY_MATCHED)} only in letter case, "
        "zero padding or the like. If they should count, list that spelling too."
    )


def is_like_a_pattern(value: str) -> bool:
    return bool(_LIKE_A_PATTERN.search(value))


def pattern_text(name: str, value: str) -> str:
    return (
        f"{name} lists {value!r}, which where takes as plain text. For a comparison or a pattern, use filter, as in "
        "filter: status >= 400 and page like '/shop%'."
    )


class Matching:
    """Of one field and the values that the job lists for it."""

    def __init__(self, column: Column, listed: Sequence[str], is_filter: bool) -> None:
        self.name = f"{column.setting}.{column.name}" if is_filter else f"keys of {column.name}"
        self._listed = list(dict.fromkeys(listed))
        self._is_filter = is_filter
        self.field = column.name
        self._as_array = pa.array(self._listed, pa.string())
        self._has_truths = any(each.lower() in ("true", "false") for each in listed) or {*listed} <= {"0", "1"}
        self._loosely = {self._loose(value): at for at, value in enumerate(self._listed)}
        self._nearest: dict[str, int] = {}
        self._like_patterns = [at for at, each in enumerate(self._listed) if is_filter and is_like_a_pattern(each)]
        self._forget()

    def check_no_pattern_is_meant(self, counts: Mapping[str, int]) -> None:
        """Takes the counts of a whole input."""
        for at in self._like_patterns:
            if not counts.get(f"{_HAS_THE_TEXT}{self.name}|{at}"):
                raise PanprivError(
                    f"{pattern_text(self.name, self._listed[at])} No row has that text, so nothing was published. "
                    "If it is meant as text, list the field in input.optional_fields."
                )

    def note(self, distinct: pa.Array, rows: np.ndarray) -> None:
        """Takes a batch's different values, and which of them each row has."""
        counts, found = (
            np.bincount(rows, minlength=len(distinct)),
            pc.index_in(distinct, self._as_array).fill_null(-1).to_numpy(),
        )
        self._rows += rows.size
        np.add.at(self._exact, found[found >= 0], counts[found >= 0])
        others = np.flatnonzero((found < 0) & (counts > 0))
        others = others[np.argsort(-counts[others], kind="stable")[:_MOST_A_BATCH]]
        if len(self._nearest) > _MOST_REMEMBERED:
            self._nearest.clear()
        for value, count in zip(
            distinct.take(others).view(pa.binary()).to_pylist(), counts[others].tolist(), strict=True
        ):
            if (text := value and value.decode(errors="replace")) and text not in self._nearest:
                self._nearest[text] = self._loosely.get(self._loose(text), -1)
            if text and self._nearest[text] >= 0:
                self._near[self._nearest[text]] += count

    def settle(self, counts: Counter[str], may_stop: bool, skips_bad_rows: bool = False) -> None:
        """At the end of a file. A value is plainly missed if the file has it, but never as it is listed."""
        missed = (self._near > 0) & (self._exact == 0)
        is_stray = skips_bad_rows and not self._is_filter and self._near[missed].sum() < _STRAY_SHARE * self._rows
        counts[MATCHED + self.name] += int(self._exact.sum()) * self._is_filter
        for at in self._like_patterns:
            counts[f"{_HAS_THE_TEXT}{self.name}|{at}"] += int(self._exact[at])
        counts[NEARLY_MATCHED + self.name] += int(self._near.sum())
        self._forget()
        if may_stop and missed.any() and not is_stray:
            raise PanprivError(
                f"{self.name} lists {self._listed[missed.argmax()]!r}, and the file has it only in another spelling: "
                "with other letter case, zero padding, quotes, or another word for true or false. Those rows would be "
                "dropped. List the value as the file spells it, in quotes. "
                "If they are really another value, list the field in input.optional_fields."
            )

    def note_in(self, counts: Counter[str], prefix: str) -> None:
        """Adds what it has noted since it last settled, so that an input with no files can be judged as a whole."""
        counts[f"{prefix}rows"] += self._rows
        for kind, noted in (("exact", self._exact), ("near", self._near)):
            counts.update({f"{prefix}{kind}{at}": int(noted[at]) for at in np.flatnonzero(noted)})

    def take_up(self, counts: Counter[str], prefix: str) -> None:
        """The reverse of `note_in`."""
        self._rows += counts[f"{prefix}rows"]
        for kind, noted in (("exact", self._exact), ("near", self._near)):
            noted += np.array([counts[f"{prefix}{kind}{at}"] for at in range(len(noted))], np.int64)

    def _forget(self) -> None:
        self._rows, self._exact, self._near = 0, *np.zeros((2, len(self._listed)), np.int64)

    def _loose(self, text: str) -> str:
        plain = " ".join(text.strip("\"' ").split()).casefold()
        if _NUMBER.fullmatch(plain):
            plain = format(Decimal(plain).normalize(), "f") if len(plain) < 25 else plain.lstrip("0")
        return _TRUTHS.get(plain, plain) if self._has_truths else plain
