"""Files on this machine or in cloud storage. Only a path with a scheme, such as gs://, loads Beam."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

from panpriv_beam.errors import PanprivError, Unreachable, about
from panpriv_beam.storage import cloud, local
from panpriv_beam.storage.cloud import file_systems

_READERS = 16


class Status(NamedTuple):
    size: int
    modified: float


def is_remote(path: str) -> bool:
    return "://" in path


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Puts the file's name before an error about it."""
    try:
        with about(os.fspath(path)):
            yield
    except Exception as error:
        if is_remote(os.fspath(path)) and cloud.is_of_the_store(error):
            said = getattr(error, "strerror", None) or "It cannot be reached"
            raise Unreachable(f"{path}: {said}. Check the path, the credentials and the network.") from None
        if not isinstance(error, OSError):
            raise
        is_within = str(error.filename).startswith(os.fspath(path)) and not str(error.filename).endswith(".tmp")
        name = error.filename if is_within else os.fspath(path)
        raise PanprivError(f"{name}: {error.strerror or 'It cannot be reached'}. Check the path.") from None


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def with_slashes(path: str) -> str:
    """Paths are joined and compared with / on every system."""
    return path if is_remote(path) else path.replace(os.sep, "/")


def absolute(path: str) -> str:
    return path if is_remote(path) else with_slashes(os.path.abspath(os.path.expanduser(path)))


def exists(path: str) -> bool:
    return bool(file_systems(path).exists(path)) if is_remote(path) else local.exists(path)


def status_of(path: str) -> Status | None:
    """None if there is no file of that name."""
    if not is_remote(path):
        return _local_status(os.stat(path)) if exists(path) else None
    if path.count("/") < 3 or not exists(path):
        return None
    return _remote_status(file_systems(path).get_filesystem(path).metadata(path))


def open_raw(path: str) -> Any:
    return file_systems(path).open(path, compression_type="uncompressed") if is_remote(path) else open(path, "rb")


def read(path: str) -> bytes:
    with open_raw(path) as file:
        return bytes(file.read())


def read_all(paths: Sequence[str]) -> Iterator[bytes]:
    """An object store is asked for several at a time."""
    if paths and is_remote(paths[0]):
        with futures.ThreadPoolExecutor(_READERS) as pool:
            yield from pool.map(read, paths)
    else:
        yield from map(read, paths)


def files_under(folder: str, is_skipped: Callable[[str], bool] = lambda _: False) -> dict[str, Status]:
    """Every file in the folder and its subfolders, by its path from there. `is_skipped` is asked of each name."""
    if not is_remote(folder):
        return {name: _local_status(status) for name, status in local.walk(folder, is_skipped)}
    prefix = join(folder, "")
    matches = file_systems(folder).match([prefix + "**"])[0].metadata_list
    found = {each.path.removeprefix(prefix): _remote_status(each) for each in matches if not each.path.endswith("/")}
    return {name: status for name, status in found.items() if not any(map(is_skipped, name.split("/")))}


def files_starting(prefix: str) -> dict[str, Status]:
    """The files whose paths start so, in that one folder."""
    if is_remote(prefix):
        matches = file_systems(prefix).match([prefix + "*"])[0].metadata_list
        return {each.path: _remote_status(each) for each in matches}
    folder, start = os.path.split(prefix)
    found = (entry for entry in local.entries(folder) if entry.name.startswith(start) and entry.is_file())
    return {entry.path: _local_status(entry.stat()) for entry in found}


def any_under(folder: str, ending: str) -> bool:
    """Whether a file directly in the folder has a name that ends so."""
    if is_remote(folder):
        return bool(file_systems(folder).match([join(folder, "*" + ending)], limits=[1])[0].metadata_list)
    return any(entry.name.endswith(ending) for entry in local.entries(folder))


def write_new(path: str, data: bytes) -> bool:
    """Writes a file whole unless it is there already, and says whether it did. Only one writer can win."""
    return cloud.write_new(path, data) if is_remote(path) else local.write_new(path, data)


def write_whole(files: dict[str, bytes]) -> None:
    """Each file appears whole or not at all, in order. Local ones are all drafted before the first gets its name."""
    with contextlib.ExitStack() as stack:
        drafts = {
            path: stack.enter_context(local.drafted(path, data)) for path, data in files.items() if not is_remote(path)
        }
        for path, data in files.items():
            if path in drafts:
                local.rename(drafts[path], path)
            else:
                cloud.write(path, data)


def move(source: str, target: str) -> None:
    if is_remote(source):
        file_systems(source).rename([source], [target])
    else:
        local.rename(source, target)


def remove(path: str) -> None:
    """A file, or a folder and all in it, if it is there."""
    if is_remote(path):
        found = [join(path, name) for name in files_under(path)] or [path]
        if exists(found[0]):
            file_systems(path).delete(found)
    elif os.path.isdir(path):
        shutil.rmtree(path)
    elif exists(path):
        os.remove(path)


def _local_status(status: os.stat_result) -> Status:
    return Status(status.st_size, status.st_mtime)


def _remote_status(metadata: Any) -> Status:
    """A listing and a look at one object differ in their fractions of a second."""
    return Status(int(metadata.size_in_bytes), int(metadata.last_updated_in_seconds))
