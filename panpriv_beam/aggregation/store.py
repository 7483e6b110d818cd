"""The store of open windows. Every engine adds its messages to one, and takes finished shards from it.

A local run has one store for all of a plan's shards. On Beam there is one for each shard key.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from panpriv_beam import limits
from panpriv_beam.aggregation.cell_shard import CellSharding
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.shard import Shard, Sharding, Stored
from panpriv_beam.aggregation.table_shard import TableSharding
from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing.coverage import Coverage


def sharding_of(plan: Plan) -> Sharding:
    return TableSharding(plan) if next(iter(plan.given.values())).is_table else CellSharding(plan)


class WindowStore:
    """A shard is born, or opened, only when it is needed. Until then it stays as it was stored."""

    def __init__(self, sharding: Sharding, only_shard_key: int | None = None) -> None:
        self.sharding = sharding
        self.windows: set[int] = set()
        self.table_rows = 0
        self.waiting_bytes = 0
        self._shard_keys = range(len(sharding.shard_keys)) if only_shard_key is None else [only_shard_key]
        # Each is by window and shard key.
        self._shards: dict[tuple[int, int], Shard] = {}
        self._rows: Counter[tuple[int, int]] = Counter()
        self._at_rest: dict[tuple[int, int], Stored] = {}
        self._waiting: dict[tuple[int, int], list[Message]] = defaultdict(list)

    def restore(self, window: int, shard_key: int, stored: Stored) -> None:
        self.windows.add(window)
        self._at_rest[window, shard_key] = stored

    def add(self, message: Message) -> None:
        """Under a seal a shard's stored bytes are then all new, even if the message had no event for it."""
        address = message.window, message.shard_key
        if address in self._at_rest and not message.nbytes:
            parts = self.sharding.unsealed(*address, self._at_rest[address])
            self._at_rest[address] = self.sharding.sealed(*address, parts)
        else:
            self.enqueue(message)
            self.shard(*address)

    def enqueue(self, message: Message) -> None:
        """For a batch job. A message is often far smaller than its shard, which then is born only to be released."""
        self.windows.add(message.window)
        self._waiting[message.window, message.shard_key].append(message)
        self.waiting_bytes += message.nbytes

    def add_enqueued(self) -> None:
        for address in list(self._waiting):
            self.shard(*address)

    def shard(self, window: int, shard_key: int) -> Shard:
        """With all its messages in it."""
        address = window, shard_key
        if address in self._at_rest:
            self._shards[address] = self.sharding.opened(*address, self._at_rest.pop(address))
        elif address not in self._shards:
            self._shards[address] = self.sharding.newborn(*address)
        shard = self._shards[address]
        for message in self._waiting.pop(address, ()):
            shard.add(message)
            self.waiting_bytes -= message.nbytes
        self.windows.add(window)
        self.table_rows += shard.table_rows - self._rows[address]
        self._rows[address] = shard.table_rows
        return shard

    def shards(self, window: int) -> list[Shard]:
        return [self.shard(window, shard_key) for shard_key in self._shard_keys]

    def stored(self, window: int) -> list[Stored]:
        addresses = [(window, shard_key) for shard_key in self._shard_keys]
        return [self._at_rest.get(address) or self.shard(*address).stored() for address in addresses]

    def finish(self, step: int, saves: bool, counts: Counter[str]) -> Iterator[Shard]:
        """What the release of a step needs of each shard. After its last step, a window is gone."""
        steps = self.sharding.plan.timeline.steps_of(step)
        window = steps[-1]
        for shard_key in self._shard_keys:
            shard = self.shard(window, shard_key)
            if step == window:
                self._forget(window, shard_key)
            yield shard.finished(step, saves, counts)
            shard.steps_done = max(shard.steps_done, steps.index(step) + 1)
        if step == window:
            self.windows.discard(window)

    def finish_all(self, coverage: Coverage, saves: bool, counts: Counter[str]) -> Iterator[Shard]:
        """At the end of a bounded input: for every step that is due, in order."""
        for window in sorted(self.windows):
            for step in coverage.due_steps(window, self.sharding.plan.given, counts):
                yield from self.finish(step, saves, counts)
            self.drop(window)

    def drop(self, window: int) -> None:
        self.windows.discard(window)
        for shard_key in self._shard_keys:
            self._forget(window, shard_key)

    def _forget(self, window: int, shard_key: int) -> None:
        address = window, shard_key
        self._shards.pop(address, None)
        self._at_rest.pop(address, None)
        self.table_rows -= self._rows.pop(address, 0)
        self.waiting_bytes -= sum(message.nbytes for message in self._waiting.pop(address, ()))


def check_room(stores: Iterable[WindowStore]) -> None:
    if sum(store.table_rows for store in stores) > limits.TABLE_ROWS:
        raise PanprivError(
            f"The tables hold more than {limits.TABLE_ROWS:,} IDs, counted for each key and window, which is the most "
            "for one process. Go further with --runner=FlinkRunner or --runner=DataflowRunner, or give expected."
        )
