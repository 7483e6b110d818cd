"""Builds a tree in which every value has the kind that its use needs. No row has a say in that."""

import re
from collections.abc import Sequence

import pyarrow as pa

from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.parsing.expressions.converting import Converter
from panpriv_beam.parsing.expressions.evaluating import value_of
from panpriv_beam.parsing.expressions.functions import FUNCTIONS, ORDERINGS, SAME, Function
from panpriv_beam.parsing.expressions.tree import COLUMN, CONVERT, LITERAL, Kind, Node

_PLAIN = Converter("UTC", "UTC")
_STRONGEST_FIRST = (Kind.TIME, Kind.NUMBER, Kind.TRUTH, Kind.TEXT)
_LARGEST_CONSTANT = 2**30
_DATES = ("day", "week", "month", "quarter", "year")
_TIME = re.compile(r"(19|2[01])\d\d-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def literal(value: str | float | bool | None) -> Node:
    kinds = {str: Kind.TEXT, float: Kind.NUMBER, bool: Kind.TRUTH}
    return Node(LITERAL, kinds.get(type(value)), (), (value,))


def as_kind(node: Node, kind: Kind) -> Node:
    if node.kind is kind:
        return node
    if node.kind is None:
        arguments = tuple(each if each.kind else as_kind(each, kind) for each in node.arguments)
        return node._replace(kind=kind, arguments=arguments)
    if {node.kind, kind} == {Kind.TIME, Kind.TRUTH} or (node.kind, kind) == (Kind.TIME, Kind.NUMBER):
        raise PanprivError(f"A {node.kind} cannot serve as a {kind}. For a time's seconds, use epoch or date_diff.")
    if kind is Kind.TEXT and node.name == "date_trunc" and node.constants[0].lower() in _DATES:
        return call("strftime", node, literal("%Y-%m-%d"))
    if node.name != LITERAL or (kind is Kind.TIME and node.kind is not Kind.TEXT):
        return Node(CONVERT, kind, (node,))
    if kind is Kind.TIME:
        value_of(time := node._replace(kind=kind), {}, 1, _PLAIN)
        return time
    if (value := _PLAIN.converted(pa.array(node.constants), kind).values[0].as_py()) is None:
        raise PanprivError(f"{node.constants[0]!r} is not a {kind}, which is needed there.")
    return literal(value)


def call(name: str, *arguments: Node) -> Node:
    if name not in FUNCTIONS:
        known = [each for each in FUNCTIONS if each.isidentifier()]
        hint = suggestion(name, known, otherwise="An expression sees one row, and no file, clock or random number.")
        raise PanprivError(f"{name} is not among the functions that an expression may use. {hint}")
    function = FUNCTIONS[name]
    pairs = list(zip(arguments, _parameters(name, function, len(arguments)), strict=True))
    constants = tuple(_constant(name, node, kind) for node, kind in pairs if isinstance(kind, type))
    same = _common_kind([node for node, kind in pairs if kind is SAME])
    if same is Kind.TEXT and function.result is Kind.TRUTH:
        same = _meant_by_text(name, arguments)
    if same is None and name in ORDERINGS:
        raise PanprivError(
            f"Nothing says whether {name} compares numbers, times or text. Cast one side, as in a::double."
        )
    if same is None and function.result:
        same = Kind.TEXT
    wanted = [(node, kind or same) for node, kind in pairs if not isinstance(kind, type)]
    typed = tuple(as_kind(node, kind) if isinstance(kind, Kind) else node for node, kind in wanted)
    result = Node(name, function.result or same, typed, constants)
    _try_out(result)
    return result


def _parameters(name: str, function: Function, count: int) -> Sequence[Kind | type | None]:
    takes = function.takes
    if name == "case":
        return [*[Kind.TRUTH, SAME] * (count // 2), SAME]
    if count < len(takes) - function.optional or (count > len(takes) and not function.repeats):
        raise PanprivError(f"{name} does not take {count} {'argument' if count == 1 else 'arguments'}.")
    return [*takes, *takes[-1:] * count][:count]


def _constant(name: str, node: Node, kind: type) -> str | int:
    value = node.constants[0] if node.name == LITERAL else None
    if kind is str and isinstance(value, str):
        return value
    if kind is int and isinstance(value, float) and value.is_integer() and abs(value) <= _LARGEST_CONSTANT:
        return int(value)
    raise PanprivError(
        f"{name} needs {'text in single quotes' if kind is str else 'a whole number'} there, written out."
    )


def _common_kind(nodes: Sequence[Node]) -> Kind | None:
    kinds = {node.kind for node in nodes}
    if {Kind.TIME, Kind.NUMBER} <= kinds:
        raise PanprivError("It mixes a time with a number. For a time's seconds, use epoch.")
    return next((kind for kind in _STRONGEST_FIRST if kind in kinds), None)


def _meant_by_text(name: str, arguments: Sequence[Node]) -> Kind:
    """A column beside '2024-03-01' is a time, and one that is above or below '99' is a number."""
    texts = [each.constants[0] if each.name == LITERAL else "" for each in arguments if each.kind]
    if len(texts) == len(arguments):
        return Kind.TEXT
    if all(map(_TIME.fullmatch, texts)):
        return Kind.TIME
    return Kind.NUMBER if name in ORDERINGS and all(map(_NUMBER.fullmatch, texts)) else Kind.TEXT


def _try_out(node: Node) -> None:
    """On one made-up row, so that a wrong pattern or unit shows when the job is read."""
    if not node.constants:
        return
    made_up = {Kind.TEXT: "a", Kind.NUMBER: 1.0, Kind.TRUTH: True, Kind.TIME: "2024-01-01"}
    arguments = tuple(Node(LITERAL, each.kind, (), (made_up[each.kind or Kind.TEXT],)) for each in node.arguments)
    try:
        value_of(node._replace(arguments=arguments), {}, 1, _PLAIN)
    except (pa.ArrowException, ValueError) as error:
        raise PanprivError(f"{node.name} cannot take these arguments. {str(error).rstrip('.')}.") from None


def column(name: str) -> Node:
    return Node(COLUMN, None, (), (name,))
