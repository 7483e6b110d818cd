"""Whether a Flink savepoint is fit to resume from."""

import re

from panpriv_beam import storage
from panpriv_beam.connectors.base import Say
from panpriv_beam.errors import PanprivError
from panpriv_beam.running.beam.launch import Launch

# Flink ends the file with the savepoint's kind. Before that comes state, in which a user's key could say the same.
_KIND_BYTES, _DRAIN = 256, b"Terminate Savepoint"


def is_from_a_drain(savepoint: str) -> bool | None:
    """Such a savepoint has the sources' offsets, but none of the open windows. None if it cannot be read from here."""
    folder = re.sub(r"^file:(//)?", "", savepoint).removesuffix("/_metadata")
    try:
        return _DRAIN in storage.read(storage.join(folder, "_metadata"))[-_KIND_BYTES:]
    except Exception:  # Each kind of storage has errors of its own, and only the cluster needs to reach this one.
        return None


def check_savepoint(savepoint: str, launch: Launch, say: Say) -> None:
    if launch.ignores_savepoints:
        raise PanprivError(
            "Beam ignores --savepoint_path without --flink_master=HOST:PORT, or with --flink_submit_uber_jar, so the "
            "counts would be low. Start the job without it: with state_dir it reads its open windows again."
        )
    is_drained = is_from_a_drain(savepoint)
    if is_drained:
        raise PanprivError(
            "--savepoint_path was made by a drain, which gives up the open windows, so their counts would be low. "
            "Start the job without it."
        )
    if is_drained is None:
        say(
            "Warning: --savepoint_path cannot be read from here. If a drain made it, the counts of the windows that "
            "were open will be low: start the job without it."
        )
