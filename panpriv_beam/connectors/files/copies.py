"""Stops a job that would count a file twice: beside its own gzip, or downloaded again under another name.

It stops, and does not pass over the copy, since one more row in either file would then change what all the rest count.
"""

import hashlib
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

from panpriv_beam import storage
from panpriv_beam.connectors.source import File
from panpriv_beam.errors import PanprivError
from panpriv_beam.parsing.formats import compression

_START_BYTES, _BLOCK_BYTES = 2**16, 2**20
_PACKED_ENDING = re.compile(r"(?i)\.(gz|gzip|zst|zstd|bz2|xz)$")
_ADVICE = "so their events would count twice. Remove one, or narrow input.path to the files that should count."


class Copies:
    """Only files that start alike, or have one name but for a compressor's ending, are read again."""

    def __init__(self) -> None:
        self._by_start: dict[Hashable, list[File]] = defaultdict(list)
        self._by_name: dict[str, list[File]] = defaultdict(list)

    def note(self, file: File, head: bytes) -> None:
        """Files of different partitions hold different events, and a table's log lists each of its files once."""
        if not file.may_lack_columns:
            self._by_start[hashlib.sha256(head[:_START_BYTES]).digest(), *file.partition.items()].append(file)
            self._by_name[_PACKED_ENDING.sub("", file.path)].append(file)

    def check(self, has_rows: Callable[[File, int], bool]) -> None:
        """`has_rows` says whether a file has at least so many. Files of a single row can be equal by chance."""
        for files in self._by_start.values():
            for first, *others in _with_equal_contents(files):
                if others and has_rows(first, 2):
                    raise PanprivError(f"{first.path} and {others[0].path} have the same contents, {_ADVICE}")
        for one, other in (pair for files in self._by_name.values() for pair in itertools.combinations(files, 2)):
            if _one_starts_the_other(one, other) and has_rows(one, 1) and has_rows(other, 1):
                raise PanprivError(f"{one.path} and {other.path} begin with the same rows, {_ADVICE}")


def _with_equal_contents(files: list[File]) -> Iterable[list[File]]:
    if len(files) == 1:
        return []
    is_any_packed = any(compression.is_compressed(file.path) for file in files)
    alike = [files] if is_any_packed else _grouped(files, lambda file: file.status.size)
    return [same for some in alike if len(some) > 1 for same in _grouped(some, _digest)]


def _grouped(files: list[File], by: Callable[[File], Hashable]) -> Iterable[list[File]]:
    groups = defaultdict(list)
    for file in files:
        groups[by(file)].append(file)
    return groups.values()


def _digest(file: File) -> bytes:
    digest = hashlib.sha256()
    with storage.naming(file.path), compression.opened(file.path) as contents:
        while block := contents.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.digest()


def _one_starts_the_other(one: File, other: File) -> bool:
    """As when a log grew after it was packed."""
    with storage.naming(one.path), compression.opened(one.path) as first, compression.opened(other.path) as second:
        while True:
            shorter, longer = sorted((first.read(_BLOCK_BYTES), second.read(_BLOCK_BYTES)), key=len)
            if len(shorter) < _BLOCK_BYTES or shorter != longer:
                return longer.startswith(shorter)
