"""Adds a job's derived columns and filters to a batch's raw columns."""

from collections import Counter
from collections.abc import Sequence

from panpriv_beam.parsing.expressions.converting import Converter
from panpriv_beam.parsing.expressions.evaluating import evaluated
from panpriv_beam.parsing.settings import Parsing
from panpriv_beam.parsing.values.columns import Column, RawColumns
from panpriv_beam.parsing.values.decimals import with_a_doubtful_point
from panpriv_beam.parsing.values.faults import Fault
from panpriv_beam.parsing.values.matching import MATCHED

FAILED = "expression_failed|"
"""Before an expression's setting, it counts the rows on which that failed."""
_DOUBTFUL = "input.decimal"
NO_DERIVED_TIME = Fault("no_derived_time", "The expression gives the row no time.")


def failure_text(counter: str, rows: str) -> str:
    if (setting := counter.removeprefix(FAILED)) == _DOUBTFUL:
        return (
            f"An expression took a point before three digits for a decimal point, in {rows}. If that is right, set "
            "input.decimal to '.', and if it separates thousands, to ','."
        )
    return (
        f"{setting} failed on {rows}, and took null there. A value was not the number, time or truth that it needs "
        "(see input.decimal and input.time_format), or it divided by zero."
    )


def with_derived(
    raw: RawColumns, columns: Sequence[Column], parsing: Parsing, timezone: str | None, counts: Counter[str]
) -> RawColumns:
    """`timezone` is that of a format whose times are all in one zone."""
    result, size = dict(raw), len(next(iter(raw.values())))
    for column in columns:
        expression = column.expression
        assert expression
        zone = parsing.timezone or timezone or expression.timezone
        converter = Converter(expression.timezone, zone, parsing.time_format, parsing.decimal)
        inputs = dict(zip(expression.inputs, map(raw.__getitem__, column.inputs), strict=True))
        result[column], failed = evaluated(expression.tree, inputs, size, converter)
        counts |= Counter({FAILED + expression.setting: int(failed.sum())})
        if column.role == "filter":
            counts[MATCHED + expression.setting] = result[column].true_count
    for column in raw if parsing.decimal is None else ():
        if column.role == "number" and (doubtful := with_a_doubtful_point(raw[column])):
            counts[FAILED + _DOUBTFUL] = max(counts[FAILED + _DOUBTFUL], doubtful)
    return result
