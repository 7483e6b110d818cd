"""Brings the finished shards of a group of keys together across a shuffle, and releases them."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from panpriv_beam.aggregation.release import Earlier, release
from panpriv_beam.aggregation.result import Result, Saving
from panpriv_beam.aggregation.shard import FinishedShard, Shard, Sharding
from panpriv_beam.transforms.plain_coder import Plain, PlainCoder

_ARRIVED = BagStateSpec("shards", PlainCoder())
_COUNT = ReadModifyWriteStateSpec("count", beam.coders.VarIntCoder())
_STEPS = ReadModifyWriteStateSpec("steps", PlainCoder())


def to_its_group(sharding: Sharding, shard: Shard) -> tuple[str, FinishedShard]:
    address = f"{sharding.plan.timeline.window_of(shard.step)}/{sharding.shard_keys[shard.shard_key].group}"
    return address, FinishedShard(shard.step, shard.shard_key, shard.stored())


def release_stored(
    sharding: Sharding, finished: Iterable[FinishedShard], saving: Saving | None, earlier: Earlier
) -> Iterator[list[Result]]:
    in_order = sorted(finished, key=lambda shard: (shard.step, shard.shard_key))
    return release(sharding, itertools.starmap(sharding.opened, in_order), saving, earlier)


def joined_in_a_stream(finished: beam.PCollection, sharding: Sharding, saving: Saving | None) -> beam.PCollection:
    if sharding.plan.timeline.has_running_totals:
        return finished | "JoinSteps" >> beam.ParDo(_JoinSteps(), sharding).with_output_types(Plain)
    if sharding.shards == 1:
        return finished | "Release" >> beam.FlatMap(_release_alone, sharding, saving).with_output_types(Plain)
    return finished | "JoinAndRelease" >> beam.ParDo(_Join(), sharding, saving).with_output_types(Plain)


def _release_alone(element: Any, sharding: Sharding, saving: Saving | None) -> Iterator[Any]:
    address, shard = element
    return ((address, results) for results in release_stored(sharding, [shard], saving, {}))


class _Join(beam.DoFn):
    """Waits for all the shards of a group of keys.

    It has no timer to give up by: on Flink the watermark can overtake a shard on its way here, and the window would be
    lost. The price is that shards stay here if a late first event opened their window in only some of them.
    """

    def process(
        self,
        element: tuple[str, Any],
        sharding: Sharding,
        saving: Saving | None,
        arrived: Any = beam.DoFn.StateParam(_ARRIVED),
        so_far: Any = beam.DoFn.StateParam(_COUNT),
    ) -> Iterator[Any]:
        address, shard = element
        count = (so_far.read() or 0) + 1
        if count < sharding.shards:
            arrived.add((shard.shard_key, shard.stored))
            so_far.write(count)
            return
        finished = [shard, *(FinishedShard(shard.step, *other) for other in arrived.read())]
        arrived.clear()
        so_far.clear()
        yield from ((address, results) for results in release_stored(sharding, finished, saving, {}))


class _JoinSteps(beam.DoFn):
    """Releases the steps of a running total in their order, each added to the totals before it."""

    def process(
        self, element: tuple[str, Any], sharding: Sharding, state: Any = beam.DoFn.StateParam(_STEPS)
    ) -> Iterator[Any]:
        address, shard = element
        steps = sharding.plan.timeline.steps_of(shard.step)
        stored: Any = state.read() or (steps.start, {}, {})
        step, arrived, earlier = copy.deepcopy(stored)  # A runner may have cached it.
        arrived.setdefault(shard.step, []).append(shard)
        while len(arrived.get(step, ())) == sharding.shards:
            yield from ((address, results) for results in release_stored(sharding, arrived.pop(step), None, earlier))
            step += 1
        if step in steps:
            state.write((step, arrived, earlier))
        else:
            state.clear()
