"""The engine for bounded input. A shard gets all its messages at once, so it needs no runner state and no timer."""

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


class BatchEngine(beam.PTransform):
    """From addressed messages to addressed results, which have passed a barrier."""

    def __init__(self, sharding: Sharding, saving: Saving | None, coverage: Any) -> None:
        """`coverage` is a `Coverage`, or a side input of one."""
        super().__init__()
        self._sharding = sharding
        self._saving = saving
        self._coverage = coverage

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        def step(function: Any) -> beam.PTransform:
            return beam.FlatMap(function, self._sharding, self._saving, self._coverage).with_output_types(ADDRESSED)

        by_shard = messages | "ToOwners" >> beam.GroupByKey()
        if self._sharding.shards == 1:
            results = by_shard | "FillAndRelease" >> step(_fill_and_release)
        else:
            by_group = by_shard | "Fill" >> step(_fill) | "JoinShards" >> beam.GroupByKey()
            results = by_group | "Release" >> step(_release)
        return results | "Barrier" >> beam.GroupByKey()


def _finished(of_shard: Any, sharding: Sharding, saving: Saving | None, coverage: Coverage) -> Iterator[Shard]:
    address, messages = of_shard
    window, shard_key = map(int, address.split("/"))
    store, counts = WindowStore(sharding, shard_key), Counter[str]()
    if list(coverage.due_steps(window, sharding.plan.given, counts)):
        for message in messages:
            store.add(sharding.received(message))
    yield from store.finish_all(coverage, saving is not None, counts)
    count_all(counts)


def _fill_and_release(of_shard: Any, sharding: Sharding, saving: Saving | None, coverage: Any) -> Iterator[Any]:
    for results in release(sharding, _finished(of_shard, sharding, saving, coverage), saving, {}):
        yield from ((of_shard[0], result) for result in results)


def _fill(of_shard: Any, sharding: Sharding, saving: Saving | None, coverage: Any) -> Iterator[Any]:
    return (to_its_group(sharding, shard) for shard in _finished(of_shard, sharding, saving, coverage))


def _release(of_group: Any, sharding: Sharding, saving: Saving | None, _: Any) -> Iterator[Any]:
    address, finished = of_group
    for results in release_stored(sharding, finished, saving, {}):
        yield from ((address, result) for result in results)
