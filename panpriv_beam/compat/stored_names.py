"""Lets pickles from earlier releases find what they name. Flink's checkpoints hold such pickles too.

A module that has gone is stood in for by an empty one, which fetches each name from today's home when it is asked for.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_PACKAGE = "panpriv_beam."
_CELLS = ("count_sketch", "counters", "levels", "multipliers", "release", "state", "wrapped")
_MECHANISMS = ("base", "curve", "histogram", "linear", "occupancy", "product", "scoring", "slope", "universe")
_HOMES = {
    # Format 1.
    "statistics.base": "sketches.settings",
    "statistics.guarantee": "privacy.estimate",
    "statistics.mechanisms": "mechanisms",
    "statistics.saving": "statistics.registry",
    "transforms.coders": "transforms.accumulator",
    "transforms.publishing": "transforms.rows",
    "transforms.shard": "aggregation.result",
    **{f"sketches.{name}": f"cells.{name}" for name in _CELLS},
    **{f"statistics.mechanisms.{name}": f"mechanisms.{name}" for name in _MECHANISMS},
    # Formats 2 and 3.
    "cells.ids": "events.ids",
    "mechanisms.estimate": "privacy.estimate",
    "mechanisms.guarantee": "privacy.guarantee",
    "partitioning": "aggregation",
    "partitioning.shard": "aggregation.result",
    "sealing": "privacy",
    "sealing.seal": "privacy.seal",
    "sealing.secret": "privacy.secret",
}
_MOVED_ALONE = {"FinishedShard": "aggregation.shard"}
RENAMED = {"Piece": "FinishedShard", "_ByItem": "ByItem", "Marking": "CounterScoring", "Turning": "AngleScoring"}


class _StandIns(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _HOMES:
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.removeprefix(_PACKAGE)]

        def from_home(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            name = RENAMED.get(name, name)
            return getattr(importlib.import_module(_PACKAGE + _MOVED_ALONE.get(name, home)), name)

        vars(module)["__getattr__"] = from_home


def install() -> None:
    sys.meta_path.append(_StandIns())
