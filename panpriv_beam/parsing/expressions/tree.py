"""An expression as the job keeps it: a small tree, in which the kind of every value follows from the SQL alone."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

COLUMN, LITERAL, CONVERT = "column", "literal", "convert"
"""The nodes that are not functions."""
_EXPECT_NULL = ("coalesce", "ifnull", "is null", "is not distinct from", "concat", "least", "greatest")


class Kind(enum.StrEnum):
    TEXT = enum.auto()
    NUMBER = enum.auto()
    """A 64-bit float."""
    TRUTH = enum.auto()
    TIME = enum.auto()


class Node(NamedTuple):
    name: str
    kind: Kind | None
    """None while it is open, as a column is until something uses it."""
    arguments: tuple["Node", ...] = ()
    constants: tuple[Any, ...] = ()
    """A column's name, a literal's value, or the arguments of a function that no row may decide."""

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def as_json(self) -> list[Any]:
        return [self.name, self.kind, [argument.as_json() for argument in self.arguments], self.constants]


@dataclass(frozen=True)
class Expression:
    tree: Node
    timezone: str
    """Of its calendar, and of the times that name none."""
    setting: str = field(compare=False)
    """Such as derive.revenue."""

    @property
    def inputs(self) -> list[Node]:
        """The columns that it reads, each with the kind that it is read as."""
        return list(dict.fromkeys(node for node in self.tree.walk() if node.name == COLUMN))

    @property
    def may_lack(self) -> set[str]:
        """The columns for whose absence it provides."""
        guards = (node for node in self.tree.walk() if node.name in _EXPECT_NULL)
        return {node.constants[0] for guard in guards for node in guard.walk() if node.name == COLUMN}
