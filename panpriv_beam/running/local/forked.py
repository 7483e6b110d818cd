"""Runs generators side by side in forked processes, and gives what they yield in order, one item at a time."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from panpriv_beam.errors import LESS_MEMORY, RunnerError

Task = TypeVar("Task")
Item = TypeVar("Item")


def in_order(work: Callable[[Task], Iterator[Item]], tasks: Iterable[Task], workers: int) -> Iterator[Item]:
    """A process waits until its items are wanted, so none pile up. Of several errors, the first task's is raised."""
    running: deque[_Worker] = deque()
    try:
        for task in tasks:
            running.append(_Worker(work(task)))
            if len(running) == workers:
                yield from running[0].items()
                running.popleft().stop()
        while running:
            yield from running[0].items()
            running.popleft().stop()
    finally:
        for worker in running:
            worker.stop()


class _Worker:
    def __init__(self, items: Iterator[Any]) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, its_end = context.Pipe(duplex=False)
        self._process = context.Process(target=_send, args=(items, its_end))
        self._process.start()
        its_end.close()

    def items(self) -> Iterator[Any]:
        while (item := self._receive()) is not None:
            if isinstance(item, Exception):
                raise item
            yield item

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _receive(self) -> Any:
        try:
            return self._pipe.recv()
        except (EOFError, OSError):
            raise RunnerError(
                f"A worker process died, perhaps for lack of memory. Try --direct_num_workers=1. {LESS_MEMORY}"
            ) from None


def _send(items: Iterator[Any], pipe: Connection) -> None:
    _follow_parent()
    try:
        for item in items:
            pipe.send(item)
        pipe.send(None)
    except Exception as error:
        pipe.send(error)


def _follow_parent() -> None:
    """The parent alone answers Ctrl-C, and a worker that outlived it would keep its lock on state_dir."""

    def end_with_it() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=end_with_it, daemon=True).start()
