"""The checkpoint of a local stream: its state and its offsets, in one file that is replaced atomically.

    the head's length (8 bytes) | the head | each shard, sealed | each source's notes

The head is JSON, in which "questions" has an entry for each query. It lists the lengths of the shards of each window,
and then those of each pane.

With a secret it is sealed, as are the notes, and has a digest of the rest, so that cannot be mixed with another's. With
no secret there are no shards: the offsets are those from which the open windows can be read again, so no copy of a
window's state is ever stored.
"""

import hashlib
import json
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.aggregation.shard import Stored
from panpriv_beam.connectors.backlog import Partition, Positions
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.seal import Seal, needed
from panpriv_beam.running.local.open_windows import OpenWindows

NAME = "stream.checkpoint"
_CONTEXT, _NOTES, _WHAT = b"checkpoint", b"notes of a source", "The checkpoint"
_PLAIN, _SEALED = b"P1", b"S1"
_LEAST_SEALED_BYTES = 4096


class Reading(NamedTuple):
    """Where a stream stands in each of its inputs."""

    positions: list[Positions]
    notes: list[bytes]
    """Empty in a checkpoint of format 3."""


class Checkpoint(NamedTuple):
    path: str
    seal: Seal | None
    settings: str
    """A digest of all that gives the state and the offsets their meaning."""

    def write(self, queries: list[OpenWindows], reading: Reading) -> None:
        """With no secret, the positions must be those that the open windows need."""
        shards: list[bytes] = []
        entries = [self._entry(query, shards) for query in queries]
        notes = [self.seal.close(_padded(each), _NOTES) if self.seal else each for each in reading.notes]
        body = b"".join([*shards, *notes])
        content = {
            "settings": self.settings,
            "positions": _as_json(reading.positions),
            "questions": entries,
            "notes": [[len(stored), len(plain)] for stored, plain in zip(notes, reading.notes, strict=True)],
            "digest": hashlib.sha256(body).hexdigest(),
        }
        head = json.dumps(content).encode()
        head = _SEALED + self.seal.close(_padded(head), _CONTEXT) if self.seal else _PLAIN + head
        with storage.naming(self.path):
            storage.write_whole({self.path: b"".join([len(head).to_bytes(8), head, body])})

    def restore(self, queries: list[OpenWindows]) -> Reading | None:
        """None if there is no checkpoint of these settings."""
        with storage.naming(self.path):
            if not storage.exists(self.path):
                return None
            data = storage.read(self.path)
            try:
                return self._restored(data, queries)
            except PanprivError:
                raise
            except (ValueError, LookupError, TypeError):
                raise PanprivError(
                    "It is damaged. Remove it: the job then reads its open windows again, or withholds them."
                ) from None

    def _entry(self, query: OpenWindows, shards: list[bytes]) -> dict[str, Any]:
        if not self.seal:
            return {"closed": query.closed, "windows": []}

        def lengths(stored: list[Stored]) -> list[int]:
            shards.extend(data for data in stored if isinstance(data, bytes))
            return list(map(len, stored))

        store, with_state = query.store, set(query.stored_windows())
        return {
            "closed": query.closed,
            "windows": [
                [window, _as_json(opened_at), lengths(store.stored(window) if window in with_state else [])]
                for window, opened_at in query.opened_at.items()
            ],
            "in_panes": sorted(with_state & store.panes.windows),
            "panes": [[pane, lengths(store.panes.stored(pane))] for pane in store.panes.panes_of(with_state)],
            "arrivals": query.arrivals.stored(_as_json),
        }

    def _restored(self, data: bytes, queries: list[OpenWindows]) -> Reading | None:
        at = 8 + int.from_bytes(data[:8])
        seal, head = needed(self.seal, _WHAT) if data[8:10] == _SEALED else None, data[10:at]
        content = json.loads(seal.open(head, _CONTEXT, _WHAT) if seal else head)
        if content["digest"] != hashlib.sha256(memoryview(data)[at:]).hexdigest():
            raise ValueError
        if content["settings"] != self.settings:
            return None
        for query, entry in zip(queries, content["questions"], strict=True):
            query.closed = entry["closed"]
            if "arrivals" in entry:
                query.arrivals.restore(entry["arrivals"], _from_json)
            for window, opened_at, lengths in entry["windows"]:
                query.opened_at[window] = _from_json(opened_at)
                for shard_key, length in enumerate(lengths):
                    query.store.restore(window, shard_key, data[at : at + length])
                    query.store.shard(window, shard_key)  # If it does not open, that shows now.
                    at += length
            query.store.windows.update(entry.get("in_panes", ()))
            query.store.panes.windows.update(entry.get("in_panes", ()))
            for pane, lengths in entry.get("panes", ()):
                for shard_key, length in enumerate(lengths):
                    query.store.panes.restore(pane, shard_key, data[at : at + length])
                    at += length
        notes = []
        for length, unpadded in content.get("notes", ()):
            notes.append(
                seal.open(data[at : at + length], _NOTES, _WHAT)[:unpadded] if seal else data[at : at + length]
            )
            at += length
        return Reading(_from_json(content["positions"]), notes)


def _padded(data: bytes) -> bytes:
    """To a power of two, so that its length shows the volume of messages only roughly."""
    return data.ljust(max(_LEAST_SEALED_BYTES, 1 << len(data).bit_length()))


def _as_json(positions: list[Positions]) -> list[Any]:
    return [[[*partition, offset] for partition, offset in each.items()] for each in positions]


def _from_json(saved: list[Any]) -> list[Positions]:
    return [{Partition(topic, number): offset for topic, number, offset in each} for each in saved]
