"""The record of what a job has published. A window that is in it is sent again as it was, never with new noise.

It holds published numbers and their guarantees only. A file is of one statistic, window, group of keys and revision:

    published/STATISTIC/START_END/GROUP-REVISION.json
"""

import dataclasses
import functools
import hashlib
import json
import math
import urllib.parse
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import ItemRows
from panpriv_beam.compat import format_1
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing.ledger import Release
from panpriv_beam.publishing.names import text_in_name, time_in_name
from panpriv_beam.windowing.windows import instant

_OPEN_END = "all"
_REMEMBERED_FILES = 1024


class Entry(NamedTuple):
    """One file of the record."""

    release: Release
    rows: dict[str | None, ItemRows]
    """By key."""


@dataclass(frozen=True)
class Record:
    state_dir: str
    known: Mapping[str, Guarantee] = field(default_factory=dict)
    """Today's guarantee of each statistic. It says what a file of format 1 protected, as that cannot be edited."""
    _seen: dict[str, Entry] = field(default_factory=dict, init=False, repr=False, compare=False)
    """By path. A file never changes, and every group of keys asks for all the files of its window."""

    def of_window(self, plan: Plan, name: str, window: int) -> list[Entry]:
        """A statistic with no windows has one, wherever its start and end have been."""
        if plan.timeline.windows:
            return self._under(_folder(name, *plan.timeline.bounds(window)))
        return self.of_statistic(name)

    def of_statistic(self, name: str) -> list[Entry]:
        return self._under(text_in_name(name) + "/")

    def entries(self) -> list[Entry]:
        """Of every statistic that the job has ever had."""
        return self._under("")

    def add(self, entry: Entry) -> bool:
        """False if another attempt has added it first."""
        (name, start, end, revision, guarantee, whole_end), by_key = entry
        group = hashlib.sha256(json.dumps(next(iter(by_key), None)).encode()).hexdigest()[:12]
        rows = [
            (key, [[item, *(each if math.isfinite(each) else None for each in numbers)] for item, numbers in rows])
            for key, rows in by_key.items()
        ]
        content = {"format": 2, "guarantee": dataclasses.asdict(guarantee), "rows": rows, "whole_end": whole_end}
        path = self._path(f"{_folder(name, start, end)}{group}-{revision}.json")
        with storage.naming(path):
            return storage.write_new(path, json.dumps(content).encode())

    def _path(self, name: str) -> str:
        return storage.join(self.state_dir, "published", name)

    def _under(self, folder: str) -> list[Entry]:
        with storage.naming(self.state_dir):
            # Any other file is a draft that a killed job left.
            files = storage.files_under(self._path(folder).rstrip("/"), lambda name: name.startswith("."))
            names = sorted(folder + file for file in files if file.endswith(".json"))
            found = {name: self._seen[name] for name in names if name in self._seen}
            new = [name for name in names if name not in found]
            contents = list(storage.read_all(list(map(self._path, new))))
        found |= {name: self._parsed(name, data) for name, data in zip(new, contents, strict=True)}
        if len(self._seen) > max(_REMEMBERED_FILES, len(found)):
            self._seen.clear()
        self._seen.update(found)
        return [found[name] for name in names]

    def _parsed(self, name: str, data: bytes) -> Entry:
        try:
            statistic, window, file = name.removesuffix(".json").split("/")
            statistic, content = urllib.parse.unquote(statistic), json.loads(data)
            start, end = (None if edge == _OPEN_END else _time(edge) for edge in window.split("_"))
            by_key: dict[str | None, Any] = {
                key: [(row[0], tuple(math.inf if each is None else each for each in row[1:])) for row in rows]
                for key, rows in content["rows"]
            }
            if content["format"] == 1:
                guarantee = format_1.recorded_guarantee(file, by_key, self.known.get(statistic))
                return Entry(Release(statistic, start, end, 0, guarantee), by_key)
            revision, guarantee = int(file.partition("-")[2]), Guarantee.from_json(content["guarantee"])
            return Entry(Release(statistic, start, end, revision, guarantee, content.get("whole_end")), by_key)
        except (ValueError, LookupError, TypeError):
            raise PanprivError(
                f"{self._path(name)}: The record is damaged. Restore it; without it the window would be released again."
            ) from None


def standing(entries: Iterable[Entry]) -> dict[tuple[str, int | None, int | None], dict[str | None, ItemRows]]:
    """For each statistic and window, the rows of each key's latest revision. Runs may group the keys differently."""
    result: dict[tuple[str, int | None, int | None], dict[str | None, ItemRows]] = {}
    for release, rows in sorted(entries, key=lambda entry: entry.release.revision):
        if None in rows:  # It has no keys, or found ones, which a correction finds anew.
            result.pop(release[:3], None)
        result.setdefault(release[:3], {}).update(rows)
    return result


def _folder(name: str, *bounds: int | None) -> str:
    return f"{text_in_name(name)}/{'_'.join(_OPEN_END if edge is None else time_in_name(edge) for edge in bounds)}/"


@functools.lru_cache(maxsize=4096)
def _time(text: str) -> int:
    return instant("A recorded time", text)
