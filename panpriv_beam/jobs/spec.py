"""The settings of a job file. docs/reference/job-file.md describes them."""

from typing import Annotated, Any, Literal

from pydantic import Field

from panpriv_beam.connectors.settings import Input, Output
from panpriv_beam.sections import Section, Text, one_or_many


class Fields(Section):
    id: Text | None = None
    time: Annotated[tuple[Text, ...], one_or_many, Field(min_length=1, max_length=2)] | None = None
    amount: Text | None = None
    key: Annotated[tuple[Text, ...], one_or_many, Field(min_length=1)] | None = None


class Window(Section):
    size: Text | None = None
    period: Text | None = None
    every: Text | None = None
    align: Literal["epoch", "local"] | None = None
    start: Text | None = None
    end: Text | None = None
    timezone: Text = "UTC"
    allowed_lateness: Text = "0"


class QuerySettings(Section):
    """The settings that say what is counted. They stand at the top level, and a statistic may have its own."""

    fields: Fields = Fields()
    window: Window = Window()
    keys: list[Any] | None = None
    keys_file: Text | None = None
    one_key_per_id: bool = False
    keys_per_id: int = 1
    where: dict[str, Any] | None = None
    filter: Text | None = None


class Spec(QuerySettings):
    input: Annotated[tuple[Input, ...], one_or_many, Field(min_length=1, max_length=2)] = (Input(),)
    derive: dict[str, Text] = Field(default_factory=dict)
    shards: int | None = None
    statistics: dict[str, dict[str, Any]]
    budget: dict[str, Any] | None = None
    output: Output = Output()
    secret: Any = Field(default=None, repr=False)
    state_dir: Text | None = None

    @property
    def secret_files(self) -> list[str]:
        secrets = self.secret if isinstance(self.secret, list | tuple) else [self.secret]
        return [str(each["path"]) for each in secrets if isinstance(each, dict) and "path" in each]
