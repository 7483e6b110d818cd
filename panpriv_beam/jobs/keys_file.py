"""Reads public keys from a file: one a line, or the items that a `top_items` statistic found."""

import contextlib
import json
from typing import NamedTuple

from panpriv_beam import limits, storage
from panpriv_beam.connectors import estimates_file
from panpriv_beam.errors import PanprivError
from panpriv_beam.events.ids import canonical
from panpriv_beam.mechanisms.spelling import CUT_MARK
from panpriv_beam.parsing.formats.text import marked_encoding


class KeysFile(NamedTuple):
    keys: list[str]
    epsilon: float
    """What finding them cost; zero for a plain list."""


def read_keys(path: str) -> KeysFile:
    with storage.naming(path):
        with storage.open_raw(path) as file:
            data = file.read(limits.KEYS_FILE_BYTES + 1)
        if len(data) > limits.KEYS_FILE_BYTES:
            raise PanprivError(f"It is larger than {limits.KEYS_FILE_BYTES:,} bytes. Is it really a list of keys?")
        keys, epsilon = _found_items(path, data) if _holds_estimates(data) else (_lines(data), 0.0)
        if not keys:
            raise PanprivError("It lists no key. Give one a line, or a file of top_items estimates.")
    return KeysFile(list(dict.fromkeys(canonical(keys).to_pylist())), epsilon)


def _holds_estimates(data: bytes) -> bool:
    start = data[:1000].decode(marked_encoding(data) or "utf-8", "replace")
    return data.startswith(b"PAR1") or all(name in start.lower() for name in ("statistic", "window_start", "stderr"))


def _found_items(path: str, data: bytes) -> KeysFile:
    """An item that was cut is only the start of a key, so it is left out."""
    rows, recorded = [row for row in estimates_file.decode(data) if row["item"]], 0.0
    with contextlib.suppress(OSError, ValueError, LookupError):  # The guarantee beside it says which rows are which.
        written = json.loads(storage.read(path + estimates_file.GUARANTEE_SUFFIX))
        finders = {name for name, each in written["statistics"].items() if each["type"] == "top_items"}
        rows = [row for row in rows if row["statistic"] in finders]
        recorded = sum(written["spent"]["statistics"][name]["epsilon"] for name in finders)  # Empty windows too.
    releases = {(row["statistic"], row["window_start"], row["window_end"]): row["epsilon"] for row in rows}
    keys = [row["item"] for row in rows if not row["item"].endswith(CUT_MARK)]
    return KeysFile(keys, max(sum(releases.values()), recorded))


def _lines(data: bytes) -> list[str]:
    try:
        lines = data.decode(marked_encoding(data) or "utf-8").rstrip("\x1a\0").splitlines()
    except UnicodeError:
        raise PanprivError("It is not UTF-8 text. Save it as UTF-8.") from None
    keys = [line.replace("\ufeff", "").strip() for line in lines]
    return [key[1:-1].replace('""', '"') if len(key) > 1 and key[0] == key[-1] == '"' else key for key in keys if key]
