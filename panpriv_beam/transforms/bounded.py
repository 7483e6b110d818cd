"""The engine for bounded input. A shard gets all its messages at once, so it needs no runner state and no timer."""

import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from panpriv_beam.aggregation.release import release
from panpriv_beam.aggregation.result import Saving
from panpriv_beam.aggregation.shard import Shard, Sharding
from panpriv_beam.aggregation.store import WindowStore
from panpriv_beam.transforms.joining import release_stored, to_its_group
from panpriv_beam.transforms.metrics import count_all
from panpriv_beam.transforms.plain_coder import ADDRESSED
from panpriv_beam.windowing.coverage import Coverage

_BLOCK_IN_WINDOW_LENGTHS = 4
"""A worker takes the sliding windows of so long a stretch. A pane near its end goes to the next worker too."""


class BatchEngine(beam.PTransform):
    """From addressed messages to addressed results, which have passed a barrier."""

    def __init__(self, sharding: Sharding, saving: Saving | None, coverage: Any, by_pane: bool) -> None:
        """`coverage` is a `Coverage`, or a side input of one. `by_pane` is as for `BundleSums`."""
        super().__init__()
        self._sharding = sharding
        self._saving = saving
        self._coverage = coverage
        self._block = 1
        """How many windows have one owner."""
        if by_pane and sharding.can_keep_panes:
            self._block = _BLOCK_IN_WINDOW_LENGTHS * sharding.plan.timeline.windows_per_event

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        def step(function: Any, *arguments: Any) -> beam.PTransform:
            return beam.FlatMap(function, self._sharding, *arguments).with_output_types(ADDRESSED)

        if self._block > 1:
            messages |= "ToBlocks" >> step(_to_blocks, self._block)
        by_shard = messages | "ToOwners" >> beam.GroupByKey()
        filling = self._saving, self._coverage, self._block
        if self._sharding.shards == 1:
            results = by_shard | "FillAndRelease" >> step(_fill_and_release, *filling)
        else:
            by_group = by_shard | "Fill" >> step(_fill, *filling) | "JoinShards" >> beam.GroupByKey()
            results = by_group | "Release" >> step(_release, self._saving)
        return results | "Barrier" >> beam.GroupByKey()


def _to_blocks(addressed: Any, sharding: Sharding, block: int) -> Iterator[Any]:
    _, message = addressed
    windows = sharding.windows_of(message)
    for number in range(windows[0] // block, windows[-1] // block + 1):
        yield f"{number * block}/{message.shard_key}", message


def _finished(
    of_shard: Any, sharding: Sharding, saving: Saving | None, coverage: Coverage, block: int
) -> Iterator[Shard]:
    address, messages = of_shard
    first, shard_key = map(int, address.split("/"))
    own = range(first, first + block)
    store, counts = WindowStore(sharding, shard_key), Counter[str]()

    @functools.cache
    def is_due(window: int) -> bool:
        return window in own and bool(list(coverage.due_steps(window, (), Counter())))

    for message in messages:
        store.windows.update(windows := sharding.windows_of(message))
        if any(map(is_due, windows)):
            store.add(sharding.received(message))
    for window in store.windows.difference(own):
        store.drop(window)
    yield from store.finish_all(coverage, saving is not None, counts)
    count_all(counts)


def _fill_and_release(
    of_shard: Any, sharding: Sharding, saving: Saving | None, coverage: Any, block: int
) -> Iterator[Any]:
    for results in release(sharding, _finished(of_shard, sharding, saving, coverage, block), saving, {}):
        yield from ((of_shard[0], result) for result in results)


def _fill(of_shard: Any, sharding: Sharding, saving: Saving | None, coverage: Any, block: int) -> Iterator[Any]:
    return (to_its_group(sharding, shard) for shard in _finished(of_shard, sharding, saving, coverage, block))


def _release(of_group: Any, sharding: Sharding, saving: Saving | None) -> Iterator[Any]:
    address, finished = of_group
    for results in release_stored(sharding, finished, saving, {}):
        yield from ((address, result) for result in results)
