"""Checks settings against their sections, and explains the first problem in the job file's own terms."""

import typing
from collections.abc import Iterator
from typing import Any, TypeVar

import pydantic

from panpriv_beam.errors import PanprivError, suggestion
from panpriv_beam.sections import Section

Kind = TypeVar("Kind", bound=Section)


def checked(kind: type[Kind], settings: dict[str, Any]) -> Kind:
    try:
        return kind.model_validate(settings)
    except pydantic.ValidationError as error:
        raise PanprivError(_explained(kind, error)) from None


def without_blanks(settings: Any) -> Any:
    """A setting that is left empty, or set to null, is not set."""
    if isinstance(settings, list):
        return list(map(without_blanks, settings))
    if not isinstance(settings, dict):
        return settings
    return {
        name: value if name == "where" else without_blanks(value)
        for name, value in settings.items()
        if value is not None
    }


def _explained(kind: type[Section], error: pydantic.ValidationError) -> str:
    """A misspelling comes first, as it explains a missing setting too."""
    problem = min(error.errors(include_input=False), key=lambda found: found["type"] != "extra_forbidden")
    path = [part for part in problem["loc"] if isinstance(part, str)]
    name = ".".join(path)
    if problem["type"] == "extra_forbidden":
        known = dict(_sections(kind, ()))
        siblings = known[tuple(path[:-1])]
        homes = [".".join(place) or "the top level" for place, names in known.items() if path[-1] in names]
        hint = f"It belongs under {homes[0]}." if len(homes) == 1 else suggestion(path[-1], siblings)
        return f"{name} is not a setting. {hint}"
    if problem["type"] == "missing":
        return f"The setting {name} is missing. Add it."
    if problem["type"] in ("model_type", "dict_type"):
        return f"{name} must hold settings of its own, as in {name}: {{name: value}}."
    return f"{name}: {problem['msg'].removeprefix('Value error, ').replace('Input should', 'it should').rstrip('.')}."


def _sections(kind: Any, place: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    if isinstance(kind, type) and issubclass(kind, Section):
        yield place, list(kind.model_fields)
        for name, field in kind.model_fields.items():
            yield from _sections(field.annotation, (*place, name))
    for argument in typing.get_args(kind):
        yield from _sections(argument, place)
