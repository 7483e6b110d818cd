"""The checkpoint of a local stream: its state and its offsets, in one file that is replaced atomically.

    the head's length (8 bytes) | the head | each shard, sealed

The head is JSON, in which "questions" has an entry for each query.

With a secret it is sealed, and has a digest of the shards, so they cannot be mixed with others. With no secret there
are no shards: the offsets are those from which the open windows can be read again, so no copy of a window's state is
ever stored.
"""

import hashlib
import json
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.connectors.backlog import Partition, Positions
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.seal import Seal, needed
from panpriv_beam.running.local.open_windows import OpenWindows

NAME = "stream.checkpoint"
_CONTEXT, _WHAT = b"checkpoint", "The checkpoint"
_PLAIN, _SEALED = b"P1", b"S1"


class Checkpoint(NamedTuple):
    path: str
    seal: Seal | None
    settings: str
    """A digest of all that gives the state and the offsets their meaning."""

    def write(self, queries: list[OpenWindows], positions: list[Positions]) -> None:
        """With no secret, `positions` must be those that the open windows need."""
        shards, entries = [], []
        for query in queries:
            windows = []
            for window, opened_at in query.opened_at.items() if self.seal else ():
                stored = query.store.stored(window) if window in query.store.windows else []
                windows.append([window, _as_json(opened_at), list(map(len, stored))])
                shards += [data for data in stored if isinstance(data, bytes)]
            entries.append({"closed": query.closed, "windows": windows})
        body = b"".join(shards)
        content = {"settings": self.settings, "positions": _as_json(positions), "questions": entries}
        head = json.dumps(content | {"digest": hashlib.sha256(body).hexdigest()}).encode()
        head = _SEALED + self.seal.close(head, _CONTEXT) if self.seal else _PLAIN + head
        with storage.naming(self.path):
            storage.write_whole({self.path: b"".join([len(head).to_bytes(8), head, body])})

    def restore(self, queries: list[OpenWindows]) -> list[Positions] | None:
        """Gives the positions to read on from; None if there is no checkpoint of these settings."""
        with storage.naming(self.path):
            if not storage.exists(self.path):
                return None
            data = storage.read(self.path)
            try:
                return self._restored(data, queries)
            except PanprivError:
                raise
            except (ValueError, LookupError, TypeError):
                raise PanprivError("It is damaged. Remove it: the job then reads its open windows again.") from None

    def _restored(self, data: bytes, queries: list[OpenWindows]) -> list[Positions] | None:
        at = 8 + int.from_bytes(data[:8])
        kind, head = data[8:10], data[10:at]
        content = json.loads(needed(self.seal, _WHAT).open(head, _CONTEXT, _WHAT) if kind == _SEALED else head)
        if content["digest"] != hashlib.sha256(memoryview(data)[at:]).hexdigest():
            raise ValueError
        if content["settings"] != self.settings:
            return None
        for query, entry in zip(queries, content["questions"], strict=True):
            query.closed = entry["closed"]
            for window, opened_at, lengths in entry["windows"]:
                query.opened_at[window] = _from_json(opened_at)
                for shard_key, length in enumerate(lengths):
                    query.store.restore(window, shard_key, data[at : at + length])
                    query.store.shard(window, shard_key)  # If it does not open, that shows now.
                    at += length
        return _from_json(content["positions"])


def _as_json(positions: list[Positions]) -> list[Any]:
    return [[[*partition, offset] for partition, offset in each.items()] for each in positions]


def _from_json(saved: list[Any]) -> list[Positions]:
    return [{Partition(topic, number): offset for topic, number, offset in each} for each in saved]
