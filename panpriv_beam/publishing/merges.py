"""Each union or overlap of saved sketches is one more release. A note beside the sketches lets it be counted.

The job that saved them adds these notes to its ledger, and a later merge of the same sketches to its guarantee.
"""

import dataclasses
import json
import os
import uuid
from collections.abc import Iterable
from typing import NamedTuple

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing.ledger import Release

FOLDER = ".merges"
MERGE, INIT = "(panpriv merge)", "(panpriv init)"
"""Their names in a ledger."""
INIT_CHOICE = 0.1
"""The epsilon of each setting that `panpriv init` chooses."""


class Merge(NamedTuple):
    marks: list[int]
    """Of the sketches that went into it."""
    start: int | None
    end: int | None
    guarantee: Guarantee
    """Of this release alone."""
    name: str = MERGE
    """`panpriv init` notes its own cost in the same way."""

    def release(self, number: int = 0) -> Release:
        """The choices of `init` are separate releases, which together cost less than one of their whole epsilon."""
        guarantee = self.guarantee
        if self.name == INIT:
            guarantee = dataclasses.replace(guarantee, rho=guarantee.epsilon * INIT_CHOICE / 2)
        return Release(self.name, self.start, self.end, number, guarantee)


def folders_of(paths: Iterable[str]) -> list[str]:
    return sorted({os.path.dirname(storage.absolute(path)) for path in paths})


def note_merge(merge: Merge, folders: Iterable[str]) -> None:
    content = merge._asdict() | {"format": 1, "guarantee": dataclasses.asdict(merge.guarantee)}
    name = f"{uuid.uuid4().hex}.json"
    storage.write_whole({storage.join(folder, FOLDER, name): json.dumps(content).encode() for folder in folders})


def merges_in(folders: Iterable[str]) -> list[Merge]:
    return [_read(path) for _, path in sorted(_paths_in(folders).items())]


def _paths_in(folders: Iterable[str]) -> dict[str, str]:
    paths: dict[str, str] = {}
    for folder in (storage.join(each, FOLDER) for each in folders):
        with storage.naming(folder):
            paths |= {
                name: storage.join(folder, name) for name in storage.files_under(folder) if name.endswith(".json")
            }
    return paths


def keep_notes(folders: Iterable[str], state_dir: str) -> None:
    """Copies them, since a folder of sketches may be cleared."""
    kept = _paths_in([state_dir])
    for name, path in _paths_in(folders).items():
        if name not in kept:
            storage.write_whole({storage.join(state_dir, FOLDER, name): storage.read(path)})


def merge_releases(folders: Iterable[str]) -> list[Release]:
    return [each.release(at) for at, each in enumerate(merges_in(folders))]


def _read(path: str) -> Merge:
    with storage.naming(path):
        try:
            content = json.loads(storage.read(path))
            merge = Merge(content["marks"], content["start"], content["end"], Guarantee.from_json(content["guarantee"]))
            return merge._replace(name=content.get("name", merge.name))
        except (ValueError, LookupError, TypeError):
            raise PanprivError("This note of an earlier merge is damaged. Restore it.") from None
