"""The columns that a job takes from its input."""

from dataclasses import dataclass, field

import pyarrow as pa

from panpriv_beam.parsing.expressions.tree import Expression, Kind

_ROLES: dict[Kind | None, str] = {Kind.NUMBER: "number", Kind.TIME: "instant"}
NUMERIC_ROLES = ("amount", "number")
COUNTED_BY = ("key", "amount", "number", "instant", "value")
"""The roles of the columns without which a row is dropped in silence."""


@dataclass(frozen=True)
class Column:
    role: str
    """How its values are read: as an id, time, amount, key, filter or a change log's operation. Those of `where` are
    keys. What an expression reads is a number, an instant or a value, and makes no row bad."""
    name: str
    setting: str = field(compare=False)
    """Where the job file names it, such as fields.id."""
    expression: Expression | None = None
    """If it is derived."""

    @property
    def inputs(self) -> list["Column"]:
        """The input's own columns that it comes from."""
        if not self.expression:
            return [self]
        setting = self.expression.setting
        return [Column(_ROLES.get(node.kind, "value"), node.constants[0], setting) for node in self.expression.inputs]

    def __str__(self) -> str:
        return f"{self.name!r} ({self.setting})"


RawColumns = dict[Column, pa.Array]
"""Text may come as `binary`, to be checked. IDs that are bytes and not text come as `large_binary`."""


@dataclass(frozen=True)
class Selection:
    """What one query takes from each row."""

    id: Column
    time: tuple[Column, ...] = ()
    """One column, or a date and a time of day."""
    amount: Column | None = None
    key: tuple[Column, ...] = ()
    where: tuple[tuple[Column, tuple[str, ...]], ...] = ()
    timezone: str = "UTC"
    """Of the times that name none."""
    main_time: tuple[Column, ...] = ()
    """The job's time, which another query reads if this one has its own. It opens this one's windows too."""
    counts_repeats: bool = False
    """Whether an event that is read twice changes a result, as it does a sum and does not a distinct count."""
    filters: tuple[Column, ...] = ()

    @property
    def columns(self) -> list[Column]:
        amount = [self.amount] if self.amount else []
        return [self.id, *self.time, *amount, *self.key, *(column for column, _ in self.where), *self.filters]

    @property
    def inputs(self) -> list[Column]:
        return [each for column in self.columns for each in column.inputs]

    @property
    def identity(self) -> list[object]:
        """The same for selections that count the same events."""
        columns = [
            [each.role, each.expression.tree.as_json() if each.expression else each.name] for each in self.columns
        ]
        return [columns, [sorted(values) for _, values in self.where]]


def plain_name(name: str) -> str:
    """Names match whatever their letter case and stray spaces."""
    return " ".join(name.replace("\ufeff", "").split()).casefold()
