"""The store of open windows. Every engine adds its messages to one, and takes finished shards from it.

A local run has one store for all of a plan's shards. On Beam there is one for each shard key.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from panpriv_beam import limits
from panpriv_beam.aggregation.cell_shard import CellSharding
from panpriv_beam.aggregation.message import Message
from panpriv_beam.aggregation.panes import PaneStore
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.shard import Shard, Sharding, Stored
from panpriv_beam.aggregation.table_shard import TableSharding
from panpriv_beam.errors import LESS_MEMORY, PanprivError
from panpriv_beam.tables.table import ROW_BYTES
from panpriv_beam.windowing.coverage import Coverage

_FromPanes = dict[int, Iterator[Message]]
"""By shard key: the rows that panes have for each window in turn."""


def sharding_of(plan: Plan) -> Sharding:
    return TableSharding(plan) if next(iter(plan.given.values())).is_table else CellSharding(plan)


class WindowStore:
    """A shard is born, or opened, only when it is needed. Until then it stays as it was stored.

    A window's rows are those of its own shards together with those of its panes.
    """

    def __init__(self, sharding: Sharding, only_shard_key: int | None = None) -> None:
        self.sharding = sharding
        self.windows: set[int] = set()
        self.panes = PaneStore(sharding)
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
        if message.is_pane:
            self.enqueue(message)
        elif address in self._at_rest and not message.nbytes:
            parts = self.sharding.unsealed(*address, self._at_rest[address])
            self._at_rest[address] = self.sharding.sealed(*address, parts)
        else:
            self.enqueue(message)
            self.shard(*address)

    def enqueue(self, message: Message) -> None:
        """For a batch job. A message is often far smaller than its shard, which then is born only to be released."""
        windows = self.sharding.windows_of(message)
        self.windows.update(windows)
        if message.is_pane:
            self.panes.add(message, windows)
        else:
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

    def whole_shards(self, window: int) -> list[Shard]:
        """With the rows of its panes. Ask once, and then drop the window."""
        return [self._whole(window, shard_key, rows) for shard_key, rows in self._from_panes([window]).items()]

    def stored(self, window: int) -> list[Stored]:
        """Its own shards. A window whose rows are all in panes has none."""
        addresses = [(window, shard_key) for shard_key in self._shard_keys]
        if window in self.panes.windows and addresses[0] not in self._shards:
            return []
        return [self._at_rest.get(address) or self.shard(*address).stored() for address in addresses]

    def finish(self, step: int, saves: bool, counts: Counter[str]) -> Iterator[Shard]:
        """What the release of a step needs of each shard. After its last step, a window is gone."""
        return self._finish(step, self._from_panes([step]), saves, counts)

    def finish_all(self, coverage: Coverage, saves: bool, counts: Counter[str]) -> Iterator[Shard]:
        """At the end of a bounded input: for every step that is due, in order. Too many are refused at the call."""
        plan = self.sharding.plan
        due = {window: list(coverage.due_steps(window, plan.given, counts)) for window in sorted(self.windows)}
        plan.check_size(sum(map(len, due.values())))
        from_panes = self._from_panes([window for window, steps in due.items() if steps])

        def finished() -> Iterator[Shard]:
            for window, steps in due.items():
                for step in steps:
                    yield from self._finish(step, from_panes, saves, counts)
                self.drop(window)

        return finished()

    def drop(self, window: int) -> None:
        self.windows.discard(window)
        self.panes.drop(window)
        for shard_key in self._shard_keys:
            self._forget(window, shard_key)

    def _from_panes(self, windows: list[int]) -> _FromPanes:
        has_any = bool(self.panes.windows)
        return {key: self.panes.assembled(windows, key) if has_any else iter(()) for key in self._shard_keys}

    def _whole(self, window: int, shard_key: int, from_panes: Iterator[Message]) -> Shard:
        shard = self.shard(window, shard_key)
        if rows := next(from_panes, None):
            shard.add(rows)
        return shard

    def _finish(self, step: int, from_panes: _FromPanes, saves: bool, counts: Counter[str]) -> Iterator[Shard]:
        steps = self.sharding.plan.timeline.steps_of(step)
        window = steps[-1]
        for shard_key, rows in from_panes.items():
            shard = self._whole(window, shard_key, rows)
            if step == window:
                self._forget(window, shard_key)
            yield shard.finished(step, saves, counts)
            shard.steps_done = max(shard.steps_done, steps.index(step) + 1)
        if step == window:
            self.drop(window)

    def _forget(self, window: int, shard_key: int) -> None:
        address = window, shard_key
        self._shards.pop(address, None)
        self._at_rest.pop(address, None)
        self.table_rows -= self._rows.pop(address, 0)
        self.waiting_bytes -= sum(message.nbytes for message in self._waiting.pop(address, ()))


def check_room(stores: Iterable[WindowStore]) -> None:
    if sum(store.table_rows + store.panes.table_rows for store in stores) > limits.TABLE_ROWS:
        raise PanprivError(
            f"The tables hold more than {limits.TABLE_ROWS:,} IDs, counted for each key and window. That is at least "
            f"{limits.TABLE_ROWS * ROW_BYTES / 1e9:.1f} GB, and the most for one process. {LESS_MEMORY}"
        )
