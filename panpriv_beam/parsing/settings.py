"""The settings of `input` that say how its rows are read, wherever they come from."""

import codecs
import re
from fractions import Fraction
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.values.faults import MISSING_WORDS
from panpriv_beam.parsing.values.time_patterns import check_time_format
from panpriv_beam.sections import Section, Text, one_or_many
from panpriv_beam.variables import VARIABLE
from panpriv_beam.windowing.windows import zone


class Avro(Section):
    """Messages are Avro, not JSON."""

    schema_file: Text | None = None
    registry: Text | None = None
    registry_auth: Text | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        holds_password = self.registry_auth and not re.fullmatch(f"([^:]+:)?{VARIABLE.pattern}", self.registry_auth)
        if holds_password or "@" in (self.registry or ""):
            raise PanprivError("Keep the password out of the job file. Write registry_auth: user:${NAME}.")
        if self.registry and not self.registry.startswith(("http://", "https://")):
            raise PanprivError("registry must be an address that starts with https:// or http://.")
        return self.one_of("schema_file", "registry")


class Parsing(Section):
    avro: Avro | None = None
    on_bad_row: Literal["fail", "skip"] = "fail"
    encoding: Text | None = None
    delimiter: Text | None = None
    quoting: Literal["double", "backslash", "none"] | None = None
    columns: Annotated[tuple[Text, ...], one_or_many, Field(min_length=1)] | None = None
    missing_ids: Annotated[tuple[str, ...], one_or_many] = MISSING_WORDS
    records: Text | None = None
    json_prefix: bool = False
    optional_fields: Annotated[tuple[Text, ...], one_or_many] = ()
    time_format: Text | None = None
    timezone: Text | None = None
    decimal: Literal[".", ","] | None = None
    amount_scale: Annotated[float, Field(ge=1e-18, le=10**12)] = 1

    @property
    def scale(self) -> Fraction | None:
        """None if `amount_scale` is not set, so that amounts must be whole."""
        return Fraction(str(self.amount_scale)) if "amount_scale" in self.model_fields_set else None

    @field_validator("delimiter")
    @classmethod
    def _delimiter(cls, delimiter: str | None) -> str | None:
        delimiter = {"tab": "\t", "\\t": "\t", "spaces": " "}.get(delimiter or "", delimiter)
        if delimiter and (len(delimiter) > 1 or not delimiter.isascii() or delimiter in '"\r\n\0'):
            raise PanprivError("Give one plain character, or tab, or spaces.")
        return delimiter

    @field_validator("amount_scale")
    @classmethod
    def _amount_scale(cls, scale: float) -> float:
        """A state_dir knows an input by its settings as JSON, where 100.0 is not 100."""
        if max(Fraction(str(scale)).as_integer_ratio()) > 10**18:
            raise PanprivError("It has too many digits. Give a number such as 100 or 0.000001.")
        return int(scale) if scale.is_integer() else scale

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise PanprivError(f"encoding {self.encoding!r} is not known. Use a name such as cp1252.") from None
        zone(self.timezone or "UTC")
        check_time_format(self.time_format)
        return self
