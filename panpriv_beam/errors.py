"""The errors that a user can mend. None of their messages holds an ID or a cell's value."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

LESS_MEMORY = (
    "Read fewer windows at a time, or give the statistics `expected`, which makes them sketches of a fixed size. "
    "Or use more machines, with --runner=FlinkRunner or --runner=DataflowRunner."
)
OUT_OF_MEMORY = (
    f"Memory ran out. {LESS_MEMORY} If a file unpacks to huge values or blocks, write it again in smaller ones."
)


class PanprivError(ValueError):
    """A setting, an input or a saved sketch is wrong. The message names the cause and the fix."""


class Unreachable(PanprivError):
    """This process cannot talk to a service. A cluster's workers may still be able to."""


class PartlyUnreachable(Unreachable):
    """Only some of its servers answer. So this process has the means to ask, and must not go on without."""


class RunnerError(Exception):
    """A job failed for a reason that is not in its settings or its data."""


@contextlib.contextmanager
def about(subject: str | None) -> Iterator[None]:
    """Puts the name of a file or a setting, if there is one, before an error about it."""
    try:
        yield
    except PanprivError as error:
        if subject is not None:
            error.args = (f"{subject}: {error}",)
        raise


def suggestion(word: str, known: Iterable[str], otherwise: str | None = None) -> str:
    """A sentence that offers the nearest known name, or else says `otherwise` or lists them all."""
    names = list(known)
    by_lower = {name.lower(): name for name in names}
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[near[0]]!r}?"
    return otherwise or f"Choose from: {', '.join(names)}."
