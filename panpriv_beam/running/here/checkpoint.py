"""The checkpoint of a stream in this process: its state and its offsets, in one file that is replaced atomically.

    the head's length (8 bytes) | the head | each shard, sealed

The head is JSON. With a secret it is sealed, and has a digest of the shards, so they cannot be mixed with others. With
no secret there are no shards: the offsets are those from which the open windows can be read again, so no copy of a
window's state is ever stored.
"""

import hashlib
import json
from typing import Any, NamedTuple

from panpriv_beam import storage
from panpriv_beam.errors import PanprivError
from panpriv_beam.partitioning.kinds import kind_of
from panpriv_beam.running.here.open_windows import OpenWindows
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.sealing.seal import Seal, needed
from panpriv_beam.sources.streams.source import Partition, Positions

NAME = "stream.checkpoint"
_CONTEXT, _WHAT = b"checkpoint", "The checkpoint"
_PLAIN, _SEALED = b"P1", b"S1"


class Checkpoint(NamedTuple):
    path: str
    seal: Seal | None
    settings: str
    """A digest of all that gives the state and the offsets their meaning."""

    @classmethod
    def of(cls, state: StateDir, seal: Seal | None, settings: str) -> "Checkpoint":
        return cls(storage.join(state.checkpoints, NAME), seal, settings)

    def write(self, questions: list[OpenWindows], positions: list[Positions]) -> None:
        """With no secret, `positions` must be those that the open windows need."""
        shards, entries = [], []
        for each in questions:
            windows = []
            for window, opened_at in each.opened_at.items() if self.seal else ():
                stored = [shard.stored(each.grid) for shard in each.shards.get(window, ())]
                windows.append([window, _as_json(opened_at), list(map(len, stored))])
                shards += [data for data in stored if isinstance(data, bytes)]
            entries.append({"closed": each.closed, "windows": windows})
        body = b"".join(shards)
        content = {"settings": self.settings, "positions": _as_json(positions), "questions": entries}
        head = json.dumps(content | {"digest": hashlib.sha256(body).hexdigest()}).encode()
        head = _SEALED + self.seal.close(head, _CONTEXT) if self.seal else _PLAIN + head
        with storage.naming(self.path):
            storage.write_whole({self.path: b"".join([len(head).to_bytes(8), head, body])})

    def restore(self, questions: list[OpenWindows]) -> list[Positions] | None:
        """Gives the positions to read on from; None if there is no checkpoint of these settings."""
        with storage.naming(self.path):
            if not storage.exists(self.path):
                return None
            data = storage.read(self.path)
            try:
                return self._restored(data, questions)
            except PanprivError:
                raise
            except (ValueError, LookupError, TypeError):
                raise PanprivError("It is damaged. Remove it: the job then reads its open windows again.") from None

    def _restored(self, data: bytes, questions: list[OpenWindows]) -> list[Positions] | None:
        at = 8 + int.from_bytes(data[:8])
        kind, head = data[8:10], data[10:at]
        content = json.loads(needed(self.seal, _WHAT).open(head, _CONTEXT, _WHAT) if kind == _SEALED else head)
        if content["digest"] != hashlib.sha256(memoryview(data)[at:]).hexdigest():
            raise ValueError
        if content["settings"] != self.settings:
            return None
        for each, entry in zip(questions, content["questions"], strict=True):
            each.closed = entry["closed"]
            for window, opened_at, lengths in entry["windows"]:
                each.opened_at[window] = _from_json(opened_at)
                for owner, length in enumerate(lengths):
                    each.shards.setdefault(window, []).append(
                        kind_of(each.grid).opened(each.grid, window, owner, data[at : at + length])
                    )
                    at += length
        return _from_json(content["positions"])


def _as_json(positions: list[Positions]) -> list[Any]:
    return [[[*partition, offset] for partition, offset in each.items()] for each in positions]


def _from_json(saved: list[Any]) -> list[Positions]:
    return [{Partition(topic, number): offset for topic, number, offset in each} for each in saved]
