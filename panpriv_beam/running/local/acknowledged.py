"""Which windows may lack events when a stream has no checkpoint, and its input cannot be read again.

Before it acknowledges a message, a stream notes in state_dir the last step that it has closed, and its open windows.
That holds no more than the guarantee makes public: which windows have a row.
"""

from panpriv_beam import storage
from panpriv_beam.connectors.base import Say
from panpriv_beam.errors import PanprivError
from panpriv_beam.running.local.open_windows import OpenWindows
from panpriv_beam.running.state_dir import Acknowledged, StateDir


def windows_of(queries: list[OpenWindows]) -> dict[str, Acknowledged]:
    return {
        name: {"closed": query.closed, "open": sorted(query.opened_at)}
        for query in queries
        for name in query.plan.given
    }


def check_none_is_lost(checkpoint: str) -> None:
    """For a job that has not resumed from it."""
    with storage.naming(checkpoint):
        if storage.exists(checkpoint):
            raise PanprivError(
                "It has the only copy of the open windows, and the job has changed since: its statistics, its shards "
                "or its input differ, or its secret is gone. Undo that. Or remove this file: those windows are then "
                "withheld."
            )


def withhold(queries: list[OpenWindows], state: StateDir | None, now: int, say: Say) -> None:
    """The noted windows are open with no state. Where nothing was noted, any window that has begun may lack events."""
    if state and not state.stream:
        return
    noted = state.stream.acknowledged if state and state.stream else {}
    unknown = [query for query in queries if not all(name in noted for name in query.plan.given)]
    for query in queries:
        for windows in (noted[name] for name in query.plan.given if name in noted):
            query.opened_at |= {window: [] for window in windows["open"]}
            if windows["closed"] is not None:
                query.close_up_to(windows["closed"])
    for query in unknown:
        query.begin_at(now)
    if state:
        say("There is no state to resume from. Windows whose messages the last run acknowledged are withheld.")
