"""From SQL to a tree. Whatever is not known to be of one row is refused. Only a job with an expression loads this."""

import itertools
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import sqlglot.errors
from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.expressions.converting import LARGEST_EXACT
from panpriv_beam.parsing.expressions.kinds import as_kind, call, column, literal
from panpriv_beam.parsing.expressions.tree import LITERAL, Kind, Node
from panpriv_beam.parsing.values.columns import plain_name

_OPERATORS = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.IntDiv: "//",
    exp.Mod: "%",
    exp.Pow: "pow",
    exp.DPipe: "||",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.And: "and",
    exp.Or: "or",
    exp.Like: "like",
    exp.ILike: "ilike",
    exp.NullSafeEQ: "is not distinct from",
    exp.Is: "is not distinct from",
}
_OPPOSITES = {exp.NEQ: exp.EQ, exp.NullSafeNEQ: exp.NullSafeEQ}
_NOT_OF_ONE_ROW = (exp.Window, exp.Query, exp.Exists, exp.CurrentDate, exp.CurrentTime, exp.CurrentTimestamp, exp.Star)
_KNOWN_PARTS = {"this", "expression", "expressions", "negate", "safe", "typed"}
_TYPES = {
    Kind.NUMBER: ("DOUBLE", "FLOAT", "DECIMAL", "TINYINT", "SMALLINT", "INT", "BIGINT"),
    Kind.TEXT: ("TEXT", "VARCHAR"),
    Kind.TRUTH: ("BOOLEAN",),
    Kind.TIME: ("TIMESTAMP", "TIMESTAMPNTZ", "TIMESTAMPTZ", "DATETIME", "DATE"),
}
_DIALECT = DuckDB()
_DuckDBParser: Any = _DIALECT.parser_class


class _Parser(_DuckDBParser):
    """It leaves each function as it was written, where sqlglot would rewrite it for other databases."""

    FUNCTIONS: Any = {}  # noqa: RUF012
    FUNCTION_PARSERS: Any = {name: _DuckDBParser.FUNCTION_PARSERS[name] for name in ("CAST", "TRY_CAST", "EXTRACT")}  # noqa: RUF012


class _Placed(PanprivError):
    """It says where already."""


class Compiler:
    def __init__(self, derive: Mapping[str, str]) -> None:
        """Checks every derived column. In its own expression, a derived name means the input's column."""
        self._derive = {plain_name(name): (name, sql) for name, sql in derive.items()}
        if len(self._derive) < len(derive):
            raise PanprivError("derive has two names that differ only in letter case or spaces. Rename one.")
        self._trees: dict[str, Node] = {}
        self._open: list[str] = []
        for name in derive:
            self.derived(name)

    def derived(self, name: str) -> Node | None:
        """None if it is a column of the input."""
        plain = plain_name(name)
        if plain not in self._derive or self._open[-1:] == [plain]:
            return None
        if plain in self._open:
            raise PanprivError(f"{name} is derived from itself, by way of this column.")
        if plain not in self._trees:
            self._open.append(plain)
            self._trees[plain] = self._tree(f"derive.{self._derive[plain][0]}", self._derive[plain][1])
            self._open.pop()
        return self._trees[plain]

    def derived_as(self, name: str, kind: Kind) -> Node | None:
        tree = self.derived(name)
        return tree and as_kind(tree, kind)

    def condition(self, setting: str, sql: str) -> Node:
        tree = self._tree(setting, sql)
        if tree.kind not in (None, Kind.TRUTH):
            raise _Placed(f"{setting} gives a {tree.kind}, and must be a condition, such as status >= 400.")
        return as_kind(tree, Kind.TRUTH)

    def _tree(self, setting: str, sql: str) -> Node:
        try:
            tree = self._node(setting, _parsed(setting, sql))
            if next(itertools.islice(tree.walk(), limits.EXPRESSION_PARTS, None), None) is None:
                return tree
        except RecursionError:
            pass
        raise _Placed(f"{setting} is too long or too deep, with the columns that it is derived from. Shorten it.")

    def _node(self, setting: str, part: Any) -> Node:
        try:
            return self._translated(part, lambda each: self._node(setting, each))
        except _Placed:
            raise
        except PanprivError as error:
            raise _Placed(f"{setting}, at `{part.sql(_DIALECT, normalize_functions=False)}`: {error}") from None

    def _translated(self, part: Any, node: Callable[[Any], Node]) -> Node:
        if name := _dotted_name(part):
            return self.derived(name) or column(name)
        if isinstance(part, exp.Literal | exp.Boolean | exp.Null):
            return _literal(part)
        if isinstance(part, _NOT_OF_ONE_ROW) or part.args.get("query"):
            raise PanprivError("An expression sees one row: no subquery, window function, aggregate or clock.")
        if isinstance(part, exp.Case | exp.If):
            return _case(part, node)
        if isinstance(part, exp.Cast) and not part.args.get("format"):
            value = _cast(node(part.this), part.to)
            return call("try", value) if isinstance(part, exp.TryCast) else value
        if isinstance(part, exp.Between) and not part.args.get("symmetric"):
            value, low, high = (node(part.args[name]) for name in ("this", "low", "high"))
            return call("and", call(">=", value, low), call("<=", value, high))
        if any(value for name, value in part.args.items() if name not in _KNOWN_PARTS):
            raise PanprivError("An expression cannot have this.")
        result = _operation(type(part), part, node)
        return call("not", result) if part.args.get("negate") else result


def _operation(kind: type, part: Any, node: Callable[[Any], Node]) -> Node:
    if kind in _OPPOSITES:
        return call("not", _operation(_OPPOSITES[kind], part, node))
    if kind is exp.Paren:
        return node(part.this)
    if kind is exp.Not:
        return call("not", node(part.this))
    if kind is exp.Neg:
        value = as_kind(node(part.this), Kind.NUMBER)
        is_written_out = value.name == LITERAL and value.constants[0] is not None
        return literal(-value.constants[0]) if is_written_out else call("-", literal(0.0), value)
    if kind is exp.Is and isinstance(part.expression, exp.Null):
        return call("is null", node(part.this))
    if kind is exp.EQ:
        return _equality("=", node(part.this), node(part.expression))
    if kind is exp.In:
        return _equality("in", node(part.this), *map(node, part.expressions))
    if kind in _OPERATORS:
        return call(_OPERATORS[kind], node(part.this), node(part.expression))
    if kind is exp.Extract:
        return call({"dow": "dayofweek"}.get(part.name.lower(), part.name.lower()), node(part.expression))
    if kind is not exp.Anonymous:
        raise PanprivError("An expression cannot have this.")
    arguments = [node(each) for each in part.expressions]
    if part.name.lower() == "nullif" and len(arguments) == 2:
        is_equal = call("=", *arguments)
        return call("case", is_equal, literal(None), is_equal.arguments[0])
    return call(part.name.lower(), *arguments)


def _equality(name: str, *arguments: Node) -> Node:
    """A blank cell is null, and a comparison with '' is meant to find it."""
    if any(each == literal("") for each in arguments):
        arguments = tuple(call("coalesce", as_kind(each, Kind.TEXT), literal("")) for each in arguments)
    return call(name, *arguments)


def _case(part: Any, node: Callable[[Any], Node]) -> Node:
    is_if = isinstance(part, exp.If)
    arguments = []
    for branch in [part] if is_if else part.args["ifs"]:
        condition = node(branch.this)
        arguments += [condition if is_if or not part.this else _equality("=", node(part.this), condition)]
        arguments += [node(branch.args["true"])]
    otherwise = part.args.get("false" if is_if else "default")
    return call("case", *arguments, node(otherwise) if otherwise else literal(None))


def _cast(value: Node, to: Any) -> Node:
    name = to.this.name
    if (kind := next((kind for kind, names in _TYPES.items() if name in names), None)) is None:
        raise PanprivError("A cast may be to double, decimal, int, bigint, text, boolean, timestamp or date.")
    value = as_kind(value, kind)
    if name == "DATE":
        return call("date_trunc", literal("day"), value)
    if name == "DECIMAL":
        digits = [each.name for each in to.expressions] or ["18", "3"]  # As in DuckDB.
        return call("round", value, as_kind(literal([*digits, "0"][1]), Kind.NUMBER))
    return call("round", value) if name.endswith("INT") else value


def _literal(part: Any) -> Node:
    if not isinstance(part, exp.Literal) or part.is_string:
        return literal(part.this)
    try:
        value = float(part.this)
    except ValueError:
        value = math.inf
    if not abs(value) < LARGEST_EXACT:
        raise PanprivError("It is too large to be exact as a number. To compare it as text, put it in single quotes.")
    return literal(value)


def _dotted_name(part: Any) -> str | None:
    if isinstance(part, exp.Identifier):
        return str(part.this)
    if not isinstance(part, exp.Column | exp.Dot):
        return None
    names = list(map(_dotted_name, part.parts if isinstance(part, exp.Column) else [part.this, part.expression]))
    return ".".join(filter(None, names)) if all(names) else None


def _parsed(setting: str, sql: str) -> Any:
    logger = logging.getLogger("sqlglot")
    was_disabled, logger.disabled = logger.disabled, True  # It warns of statements that are refused here anyway.
    try:
        parts = _Parser(dialect=_DIALECT).parse(_DIALECT.tokenize(sql), sql)
    except sqlglot.errors.ParseError as error:
        found = (error.errors or [{}])[0]
        place = f"line {found.get('line')}, " * ("\n" in sql.strip()) + f"character {found.get('col')}"
        raise _Placed(
            f"{setting} is not valid SQL at {place}, near `{found.get('highlight')}`. "
            "Within { } in YAML, an expression with a comma needs double quotes around it."
        ) from None
    except sqlglot.errors.TokenError:
        raise _Placed(f"{setting} has a quote or a comment that is never closed.") from None
    finally:
        logger.disabled = was_disabled
    if len(parts) != 1 or parts[0] is None:
        raise _Placed(f"{setting} must be one expression.")
    return parts[0]
