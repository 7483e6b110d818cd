"""The base of every section of a job file."""

from typing import Annotated, Self

import pydantic
from pydantic import BeforeValidator, Field

from panpriv_beam.errors import PanprivError

Text = Annotated[str, Field(min_length=1)]
one_or_many = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    def one_of(self, *names: str, optional: bool = False) -> Self:
        given = sum(getattr(self, name) is not None for name in names)
        if given > 1 or (given == 0 and not optional):
            raise PanprivError(f"Give {'at most' if optional else 'exactly'} one of {', '.join(names)}.")
        return self
