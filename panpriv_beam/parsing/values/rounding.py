"""Notices long numeric IDs that were rounded and then written out in full, such as 1582920123456780000.

No single ID shows it, and some true IDs have this form, such as times in nanoseconds. So it only earns a warning.
"""

import math
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa

_SAMPLE_ROWS = 64
_SPREADSHEET_DIGITS = 15
_LONG_NUMBER = re.compile(rb"[1-9][0-9]{15,19}")
_UNLIKELY = 1e-7


def look_rounded(ids: pa.Array) -> bool:
    """Whether all the long numbers in a sample of canonical IDs end as rounded ones do, and hardly by chance."""
    rows = np.arange(0, len(ids), 1 + len(ids) // _SAMPLE_ROWS)
    sample = ids.take(rows).cast(pa.string()).view(pa.binary()).to_pylist()
    numbers = {int(each) for each in sample if _LONG_NUMBER.fullmatch(each)}
    return _by_a_spreadsheet(numbers) or _by_a_float(numbers)


def _by_a_spreadsheet(numbers: set[int]) -> bool:
    steps = {number: 10 ** (len(str(number)) - _SPREADSHEET_DIGITS) for number in numbers}
    chance = math.prod(1 / step for step in steps.values())
    return bool(chance < _UNLIKELY) and all(number % step == 0 for number, step in steps.items())


def _by_a_float(numbers: set[int]) -> bool:
    """Some programs write a float's exact value, and others its shortest digits and then zeros."""
    chance = math.prod(min(1, 2 / math.ulp(number)) for number in numbers)
    return chance < _UNLIKELY and all(number in (float(number), Decimal(str(float(number)))) for number in numbers)
