"""What a job shows on standard error while it runs."""

import contextlib
import itertools
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner

from panpriv_beam.errors import PanprivError

_CHATTY = (
    "panpriv_beam.transforms.plan_transform",
    "apache_beam.options.pipeline_options",
)


_AT_EXIT = "_really_stop_process"  # Beam warns as it stops a Java server of its own.


def log_to_stderr() -> None:
    """Warnings, and Dataflow's own account of the job, with the link to it."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", force=True)
    logging.root.handlers[0].addFilter(lambda record: record.name not in _CHATTY and record.funcName != _AT_EXIT)
    logging.getLogger("apache_beam.runners.dataflow").setLevel(logging.INFO)


@contextlib.contextmanager
def showing_progress() -> Iterator[str]:
    """Gives the path of a file to which readers append their counts of rows.

    A terminal gets a live line; a log gets one every five seconds.
    """
    with tempfile.TemporaryDirectory() as folder, _holding_stderr(Path(folder) / "log") as stderr:
        console, path, done = Console(file=stderr, highlight=False), Path(folder) / "rows", threading.Event()
        path.touch()

        def follow() -> None:
            spinner = Spinner("dots", "Starting")
            live = Live(spinner, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
            with live if console.is_terminal else contextlib.nullcontext():
                for tick in itertools.count(1):
                    if done.wait(0.5):
                        return
                    rows = sum(map(int, path.read_text().split()))
                    line = f"Running for {tick // 2} s" + (f", {rows:,} rows read" if rows else "")
                    spinner.update(text=line)
                    if not console.is_terminal and tick % 10 == 0:
                        console.print(line)

        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        try:
            yield str(path)
        finally:
            done.set()
            thread.join()


@contextlib.contextmanager
def _holding_stderr(log: Path) -> Iterator[TextIO]:
    """Beam's workers print a traceback for every failure. It is shown only if the failure is not a user's mistake."""
    sys.stderr.flush()
    with open(os.dup(2), "w") as original, log.open("a") as held:
        os.dup2(held.fileno(), 2)
        try:
            with contextlib.redirect_stderr(held):
                log_to_stderr()
                yield original
        except Exception as error:
            if not isinstance(error, PanprivError):
                held.flush()
                original.write(log.read_text(errors="replace")[-20_000:])
            raise
        finally:
            os.dup2(original.fileno(), 2)
            log_to_stderr()
            # When one bundle fails, FnApiRunner leaves the others running, and they may fail after the job's message.
            this_thread = threading.get_ident()
            logging.root.handlers[0].addFilter(lambda record: record.thread == this_thread)
