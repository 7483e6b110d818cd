"""From a query's settings to the columns that it takes, derived ones included."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from panpriv_beam.errors import PanprivError, about
from panpriv_beam.events.ids import canonical_text
from panpriv_beam.jobs.spec import QuerySettings, Spec
from panpriv_beam.parsing.expressions.tree import Expression, Kind
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.parsing.values.columns import Column, Selection
from panpriv_beam.parsing.values.matching import is_like_a_pattern, pattern_text

if TYPE_CHECKING:
    from panpriv_beam.parsing.expressions.sql import Compiler

_KINDS = {"id": Kind.TEXT, "key": Kind.TEXT, "amount": Kind.NUMBER, "time": Kind.TIME}


class Selector:
    def __init__(self, spec: Spec) -> None:
        """Raises if an expression is wrong."""
        self._spec = spec
        self._compiler: Compiler | None = None
        if spec.derive or spec.filter or any(each.get("filter") for each in spec.statistics.values()):
            from panpriv_beam.parsing.expressions import sql  # It takes a sixth of a second to load.

            self._compiler = sql.Compiler(spec.derive)

    def selection(self, asked: QuerySettings, own: dict[str, Any], name: str) -> Selection:
        """`own` has the settings that the statistic `name` gives itself."""
        spec, fields = self._spec, asked.fields
        zone = (spec.window if "timezone" in spec.window.model_fields_set else asked.window).timezone

        def columns(role: str, *names: str) -> tuple[Column, ...]:
            is_own = role in (own.get("fields") or ())
            return self._columns(role, names, f"statistics.{name}.fields.{role}" if is_own else f"fields.{role}", zone)

        with about(f"statistics.{name}" if own else None):
            if fields.id is None:
                raise PanprivError("The setting fields.id is missing. Add it.")
            (id_column,) = columns("id", fields.id)
            if not id_column.inputs:
                raise PanprivError("fields.id is derived from no column, so all rows would have one ID.")
            where = tuple(
                (
                    column,
                    canonical_text(as_text(values if isinstance(values, list | tuple) else [values]), f"where.{field}"),
                )
                for field, values in (asked.where or {}).items()
                for column in self._columns(
                    "key", (field,), f"statistics.{name}.where" if "where" in own else "where", zone
                )
            )
        return Selection(
            id_column,
            columns("time", *fields.time or ()),
            columns("amount", fields.amount)[0] if fields.amount else None,
            columns("key", *fields.key or ()),
            where,
            zone,
            self._columns("time", _main_time(spec), "fields.time", zone),
            filters=self._filters(asked, name, zone),
        )

    def _columns(self, role: str, names: tuple[str, ...], setting: str, zone: str) -> tuple[Column, ...]:
        kind = Kind.TEXT if role == "time" and len(names) > 1 else _KINDS[role]  # A date and a time of day are joined.
        return tuple(Column(role, name, setting, self._derived(name, kind, setting, zone)) for name in names)

    def _derived(self, name: str, kind: Kind, setting: str, zone: str) -> Expression | None:
        if not self._compiler:
            return None
        with about(setting):
            tree = self._compiler.derived_as(name, kind)
        return tree and Expression(tree, zone, f"derive.{name}")

    def _filters(self, asked: QuerySettings, name: str, zone: str) -> tuple[Column, ...]:
        """The job's and the statistic's, unless that sets its own to null."""
        if not (self._compiler and asked.filter):
            return ()
        settings = {asked.filter: f"statistics.{name}.filter"} | (
            {self._spec.filter: "filter"} if self._spec.filter else {}
        )
        return tuple(
            Column("filter", sql, setting, Expression(self._compiler.condition(setting, sql), zone, setting))
            for sql, setting in settings.items()
        )


def selection_warnings(spec: Spec, queries: Sequence[Query], is_stream: bool) -> list[str]:
    advice = "To count every ID, give it fields: {amount: null}."
    return [*_where_warnings(spec, queries, is_stream), *amount_warnings(queries, advice)]


def _where_warnings(spec: Spec, queries: Sequence[Query], is_stream: bool) -> Iterator[str]:
    """A batch job refuses a value like a pattern that no row has. A stream cannot know that."""
    for name, settings in spec.statistics.items():
        if isinstance(own := settings.get("where"), dict) and (
            dropped := [each for each in spec.where or () if each not in own]
        ):
            yield (
                f"statistics.{name}.where replaces the job's where, so it also counts the rows that where.{dropped[0]} "
                "leaves out. To have both apply, use filter."
            )
    listed = (each for query in queries if is_stream for each in query.selection.where)
    for column, values in dict.fromkeys(listed):
        yield from (pattern_text(f"{column.setting}.{column.name}", each) for each in values if is_like_a_pattern(each))


def amount_warnings(queries: Sequence[Query], advice: str) -> Iterator[str]:
    """An amount that was given for a sum changes a distinct count beside it too."""
    takers = [
        (name, statistic, query.selection.amount)
        for query in queries
        for name, statistic in query.plan.given.items()
        if query.selection.amount
    ]
    summed = {amount for _, statistic, amount in takers if not statistic.counts_events_once}
    for name, statistic, amount in takers:
        if statistic.counts_events_once and amount in summed:
            yield f"{name} takes the amount too, so it leaves out IDs whose amounts are all zero or blank. {advice}"


def _main_time(spec: Spec) -> tuple[str, ...]:
    """The job's own time field, unless every statistic has another."""
    own_fields = (each.get("fields") for each in spec.statistics.values())
    is_used = any(not isinstance(fields, dict) or "time" not in fields for fields in own_fields)
    return spec.fields.time or () if is_used else ()


def as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return value.strip() if isinstance(value, str) else value
