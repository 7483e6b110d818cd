"""Lists the files that a path names: one file, a folder with its subfolders, or a glob; here or in cloud storage."""

import fnmatch
import os
import re
from collections.abc import Callable, Iterator

from panpriv_beam import storage
from panpriv_beam.connectors.files.hive import partition_of
from panpriv_beam.connectors.source import File
from panpriv_beam.errors import PanprivError
from panpriv_beam.storage import Status, local

_WILDCARD = re.compile(r"[*?[]")
_HIDDEN = re.compile(r"\.|_(?![^=]+=)|.*(_\$folder\$|\._COPYING_)$")


def listed(pattern: str) -> list[File]:
    """Hidden names, such as _SUCCESS and _temporary, are left out unless the pattern spells out their first letter."""
    pattern = storage.with_slashes(os.path.expanduser(pattern))
    with storage.naming(fixed_part(pattern)):
        found = (_remote if storage.is_remote(pattern) else _local)(pattern, _hidden_in(pattern))
    return [File(path, status, partition_of(path)) for path, status in sorted(found.items())]


def fixed_part(pattern: str) -> str:
    """The folders above the first wildcard."""
    pattern = storage.with_slashes(pattern)
    wildcard = _WILDCARD.search(pattern)
    if not wildcard or (not storage.is_remote(pattern) and os.path.exists(pattern)):
        return pattern.rstrip("/") or "/"
    return pattern[: pattern.rfind("/", 0, wildcard.start()) + 1].rstrip("/") or ("/" if pattern[0] == "/" else ".")


def _local(pattern: str, is_hidden: Callable[[str], bool]) -> dict[str, Status]:
    if storage.exists(pattern) and not (os.path.isfile(pattern) or os.path.isdir(pattern)):
        raise PanprivError("It is a pipe or a device, which workers cannot read. Save it to a file.")
    found: dict[str, Status] = {}
    for match in [pattern] if storage.exists(pattern) else _expanded(pattern, is_hidden):
        if os.path.isdir(match):
            found |= {storage.join(match, name): each for name, each in storage.files_under(match, is_hidden).items()}
        elif status := storage.status_of(match):
            found[match] = status
        elif os.path.islink(match):
            raise PanprivError(f"{match} is a link that leads nowhere. Mend it or remove it.")
    each_once = {os.path.realpath(path): path for path in sorted(found)}
    return {path: found[path] for path in each_once.values()}


def _expanded(pattern: str, is_hidden: Callable[[str], bool]) -> Iterator[str]:
    """As glob does, but glob passes over a folder that it cannot list."""
    first, *parts = pattern.rstrip("/").split("/")
    paths, parts = ([first + "/"], parts) if not _WILDCARD.search(first) else ([""], [first, *parts])
    for at, part in enumerate(parts):
        if part == "**":
            matches = re.compile(_as_regex("/".join(parts[at:])) + "(/.*)?").fullmatch
            for folder in paths:
                yield from (folder + name for name in storage.files_under(folder or ".", is_hidden) if matches(name))
            return
        paths = [f"{folder}{name}/" for folder in paths for name in _names_like(part, folder or ".", is_hidden)]
    yield from (path.rstrip("/") for path in paths if os.path.isdir(path) or not pattern.endswith("/"))


def _names_like(part: str, folder: str, is_hidden: Callable[[str], bool]) -> list[str]:
    if not _WILDCARD.search(part):
        return [part]
    names = fnmatch.filter((entry.name for entry in local.entries(folder.rstrip("/") or "/")), part)
    return [name for name in names if not is_hidden(name)]


def _remote(pattern: str, is_hidden: Callable[[str], bool]) -> dict[str, Status]:
    base = fixed_part(pattern)
    rest = pattern[len(base) :].strip("/")
    if not rest and not pattern.endswith("/") and (status := storage.status_of(pattern)):
        return {pattern: status}
    matches = re.compile(_as_regex(rest) + "(/.*)?" if rest else ".*").fullmatch
    under = storage.files_under(base, is_hidden).items()
    return {storage.join(base, name): status for name, status in under if matches(name)}


def _as_regex(pattern: str) -> str:
    wildcards = {"**/": "(.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    pieces = re.split(r"(\*\*/?|\*|\?|\[[^]/]+\])", pattern)
    return "".join(
        wildcards.get(each, each.replace("[!", "[^")) if at % 2 else re.escape(each) for at, each in enumerate(pieces)
    )


def _hidden_in(pattern: str) -> Callable[[str], bool]:
    asked_for = [
        part for part in pattern.removeprefix(fixed_part(pattern) + "/").split("/") if part.startswith(("_", "."))
    ]
    return lambda name: bool(_HIDDEN.match(name)) and not any(fnmatch.fnmatchcase(name, part) for part in asked_for)
