"""Evaluates an expression on a batch.

Why privacy needs it: a row's value, and whether it fails, depend on that row alone. A failure gives null, and no error
leaves here, since Arrow's would quote the value.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.expressions.converting import Converted, Converter
from panpriv_beam.parsing.expressions.functions import FUNCTIONS
from panpriv_beam.parsing.expressions.tree import COLUMN, CONVERT, LITERAL, Kind, Node
from panpriv_beam.windowing.windows import instant

Inputs = Mapping[Node, pa.Array]
"""The raw values of each of an expression's `inputs`."""
_ROWS_FOR_AN_ERROR = 8


def evaluated(tree: Node, inputs: Inputs, size: int, converter: Converter) -> tuple[pa.Array, np.ndarray]:
    """With the rows on which something failed. Text may come as a dictionary."""
    if len(inputs) != 1 or next(iter(inputs)).kind not in (Kind.TEXT, Kind.TRUTH):
        return _without_errors(tree, inputs, size, converter)
    ((node, column),) = inputs.items()
    if not (column.type in (pa.string(), pa.binary()) or pa.types.is_dictionary(column.type)):
        return _without_errors(tree, inputs, size, converter)
    encoded = column.dictionary_encode()  # Such a column has few different values, so each is worked out once.
    distinct = pa.concat_arrays([encoded.dictionary, pa.nulls(1, encoded.dictionary.type)])
    rows = encoded.indices.cast(pa.int32()).fill_null(len(distinct) - 1)
    values, failed = _without_errors(tree, {node: distinct}, len(distinct), converter)
    result = pa.DictionaryArray.from_arrays(rows, values) if tree.kind is Kind.TEXT else values.take(rows)
    return result, failed[rows.to_numpy()] if failed.any() else np.zeros(size, bool)


def _without_errors(tree: Node, inputs: Inputs, size: int, converter: Converter) -> tuple[pa.Array, np.ndarray]:
    """If Arrow refuses a batch, its parts are tried, down to single rows."""
    try:
        values, failed, undefined = value_of(tree, inputs, size, converter)
    except MemoryError:
        raise
    except (pa.ArrowException, PanprivError) as error:
        if size <= 1 or isinstance(error, pa.ArrowNotImplementedError):  # That is of a type, whatever the rows.
            return pa.nulls(size, converter.type_of(tree.kind)), np.ones(size, bool)
        length = -(-size // _ROWS_FOR_AN_ERROR)
        parts = [
            _without_errors(
                tree, {node: each.slice(at, length) for node, each in inputs.items()}, min(length, size - at), converter
            )
            for at in range(0, size, length)
        ]
        return pa.concat_arrays([values for values, _ in parts]), np.concatenate([failed for _, failed in parts])
    return values, failed | (undefined & values.is_null().to_numpy(zero_copy_only=False))


def value_of(node: Node, inputs: Inputs, size: int, converter: Converter) -> Converted:
    if node.name == COLUMN:
        return converter.from_input(inputs[node], node.kind)
    if node.name == LITERAL:
        (value,) = node.constants
        if node.kind is Kind.TIME and value is not None:
            value = instant(repr(value), value, converter.timezone)
        return Converted(pa.repeat(pa.scalar(value, converter.type_of(node.kind)), size))
    arguments = [value_of(each, inputs, size, converter) for each in node.arguments]
    if node.name == CONVERT:
        values, failed, undefined = converter.converted(arguments[0].values, node.kind)
    else:
        result = FUNCTIONS[node.name].call(*(each.values for each in arguments), *node.constants)
        values, failed, undefined = _checked(result, node)
    for argument in arguments if node.name != "try" else ():
        failed, undefined = failed | argument.failed, undefined | argument.undefined
    return Converted(values, failed, undefined)


def _checked(values: pa.Array, node: Node) -> Converted:
    """A number that is not finite, as after a division by zero, becomes null."""
    if node.kind is not Kind.NUMBER:
        return Converted(values)
    values = values.cast(pa.float64())
    is_finite = pc.is_finite(values)
    if pc.all(is_finite).as_py() is not False:
        return Converted(values)
    undefined = ~is_finite.fill_null(True).to_numpy(zero_copy_only=False)
    return Converted(pc.if_else(is_finite, values, None), undefined=undefined)
