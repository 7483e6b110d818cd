"""Files of estimates: one for a batch job, and one for each window of a stream. Each appears whole or not at all."""

import functools
import json
import re
import uuid
from collections.abc import Sequence
from typing import Any

from panpriv_beam import storage
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.compat import format_3
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.base import Runner
from panpriv_beam.connectors.estimates_file import GUARANTEE_SUFFIX, Row
from panpriv_beam.connectors.sink import Published, Sink, Window
from panpriv_beam.errors import PanprivError
from panpriv_beam.publishing.names import text_in_name, time_in_name


class FileSink(Sink):
    is_replaced_whole = True
    path: str

    def __init__(self, path: str) -> None:
        self.path = path

    def write_batch(self, rows: Sequence[Row], guarantee: bytes) -> None:
        with storage.naming(self.path):
            data = estimates_file.encode(rows, self.path)
            storage.write_whole({self.path + GUARANTEE_SUFFIX: guarantee, self.path: data})

    def write_windows(self, plan: Plan, is_only_plan: bool, windows: Sequence[Window]) -> None:
        for window in windows:
            self._write_window(plan, is_only_plan, *window)

    def _write_window(self, plan: Plan, is_only_plan: bool, bounds: Sequence[int], rows: Sequence[Row]) -> None:
        """A running total's step is named by its end too, and each of several plans by its first statistic."""
        times = "_".join(map(time_in_name, bounds if plan.timeline.has_running_totals else bounds[:1]))
        stem, _, ending = self.path.rpartition(".")
        part = "" if is_only_plan else "_" + text_in_name(next(iter(plan.given))).replace("-", "%2D")
        path = f"{stem}-{times}{part}.{ending}"
        ordered = estimates_file.in_order(rows, dict.fromkeys(plan.given, plan))
        with storage.naming(path):
            storage.write_whole({path: estimates_file.encode(ordered, path)})

    def write_guarantee(self, guarantee: bytes) -> None:
        with storage.naming(self.path):
            storage.write_whole({self.path + GUARANTEE_SUFFIX: guarantee})

    def published(self) -> Published | None:
        path = storage.absolute(self.path + GUARANTEE_SUFFIX)
        with storage.naming(path):
            if (status := storage.status_of(path)) is None:
                return None
            try:
                guarantee = json.loads(storage.read(path))
                if not format_3.had_state_dir(guarantee):
                    return None
                spent = guarantee["spent"]["statistics"]
                releases = {name: int(each["releases"]) for name, each in spent.items()}
                ends = {name: max(str(part["to"] or "") for part in each["under"]) for name, each in spent.items()}
            except (ValueError, LookupError, TypeError, AttributeError):
                raise PanprivError("It is not a guarantee that `panpriv run` wrote. Restore or remove it.") from None
        rows = self._last_window_since(status.modified) if guarantee.get("is_stream") else []
        return Published(releases, rows, ends)

    def _last_window_since(self, written: float) -> list[Row]:
        stem, _, ending = storage.absolute(self.path).rpartition(".")
        pattern = re.compile(rf"\d{{8}}T[^-]*\.{re.escape(ending)}")
        with storage.naming(self.path):
            files = storage.files_starting(stem + "-").items()
        later = [
            path for path, status in files if status.modified > written and pattern.fullmatch(path[len(stem) + 1 :])
        ]
        if not later:
            return []
        with storage.naming(max(later)):
            return estimates_file.decode(storage.read(max(later)))

    def write_letters(self, letters: Sequence[bytes]) -> None:
        with storage.naming(self.path):
            storage.write_whole({storage.join(self.path, f"{uuid.uuid4().hex}.jsonl"): b"\n".join([*letters, b""])})

    def results_on_beam(self, by_plan: list[tuple[Plan, Any]], runner: Runner, is_stream: bool) -> None:
        from panpriv_beam.connectors.files.on_beam import write_each_window

        for at, (plan, results) in enumerate(by_plan):
            write_each_window(results, at, plan, functools.partial(self._write_window, plan, len(by_plan) == 1))

    def letters_on_beam(self, letters: Any, label: str, runner: Runner) -> None:
        from panpriv_beam.connectors.files.on_beam import write_in_batches

        write_in_batches(letters, label, self.write_letters)
