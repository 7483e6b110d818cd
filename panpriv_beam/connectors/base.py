"""What sources and sinks have in common. Engines know a service only through these classes and their subclasses.

A method that builds Beam steps imports Beam when it is called, so that a local run never loads it.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

Say = Callable[[str], None]
"""Tells the operator something."""


@dataclass(frozen=True)
class Runner:
    name: str
    """Of Beam's class."""

    @property
    def is_flink(self) -> bool:
        return self.name in ("FlinkRunner", "PortableRunner")

    @property
    def is_dataflow(self) -> bool:
        return self.name == "DataflowRunner"

    @property
    def is_direct(self) -> bool:
        return self.name in ("BundleBasedDirectRunner", "SwitchingDirectRunner")

    @property
    def is_local(self) -> bool:
        return self.is_direct or self.name in ("FnApiRunner", "PrismRunner")


class Connector:
    """It is pickled for Beam's workers, so it connects to nothing until it is used."""

    needs_beam = False
    default_runner: str | None = None
    extra: str | None = None
    """The extra of this package that workers need for it."""
    path: str | None = None
    """Where its files are, if it has any. Workers must be able to reach them."""
    secret_settings: Collection[str] = ()
    """Settings that may name a password's variable, whose value no message may hold."""

    def check_runner(self, runner: Runner, is_stream: bool) -> None:
        """Raises if that runner would lose events or windows."""

    def check_options(self, options: Mapping[str, Any], is_stream: bool) -> None:
        """Raises if a Beam option that it needs is missing, before anything is released."""

    def close(self) -> None:
        """A local stream calls it when it ends, even if nothing was read or written."""
