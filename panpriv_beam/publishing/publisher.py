"""The last step before rows: whatever was published of a window before stands, and the rest is saved and recorded.

Why privacy needs it: a second draw of a window's noise is a second release. So rows are recorded before they are sent,
and a new draw gives way to the recorded one, unless it is a correction that the ledger counts.
"""

import contextlib
import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from panpriv_beam import storage
from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.release import added_to, base_of
from panpriv_beam.aggregation.result import ItemRows, Result, Saving, item_rows
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.guarantee import Guarantee, weakest
from panpriv_beam.publishing.ledger import Release
from panpriv_beam.publishing.names import sketch_name
from panpriv_beam.publishing.record import Entry, Record, standing
from panpriv_beam.statistics.registry import load
from panpriv_beam.windowing.coverage import Unpaid

RELEASED = "released|"
"""Before a statistic's name, it counts that statistic's new releases."""
STEPS_RELEASED = "steps_released"
"""Of running totals, but for each window's last."""


@dataclass(frozen=True)
class Publisher:
    saving: Saving | None = None
    record: Record | None = None
    min_value: float | None = None
    check: Callable[[], None] | None = None
    """Raises if the input can no longer be trusted to be complete."""
    read_until: Callable[[], int | None] | None = None
    """Gives the time before which a stream has read every message. A window stays open until that is past it."""
    waits_for_checkpoint: bool = True
    """On Flink. With a record there is no need, since a second release is never sent."""
    corrections: Mapping[tuple[str, int], int] = field(default_factory=dict)
    """The revision to make of each statistic and step that is to be released again."""
    unpaid: Mapping[str, Unpaid] = field(default_factory=dict)
    closed_until: Mapping[str, int] = field(default_factory=dict)
    """By statistic: a window that ends by this time gets no more keys than it has in the record."""

    def publish(self, plan: Plan, results: Iterable[Result], counts: Counter[str]) -> list[Result]:
        """Takes the results of one step and group of keys."""
        if self.check:
            self.check()
        by_statistic = defaultdict(list)
        for result in results:
            by_statistic[result.statistic].append(result)
        return [result for group in by_statistic.values() for result in self._settled(plan, group, counts)]

    def has_recorded(self, plan: Plan, step: int) -> bool:
        return all(self._recorded(plan, name, step, 0) for name in plan.given)

    def _settled(self, plan: Plan, results: list[Result], counts: Counter[str]) -> list[Result]:
        """Found keys stand or fall together, with the result that has no key."""
        name, step = results[0].statistic, results[0].step
        revision = self.corrections.get((name, step), 0)
        settled = self._recorded(plan, name, step, revision)
        if self._is_left_as_it_is(plan, name, step, settled):
            keys = [None, *filter(None, settled)] if plan.finds_keys else [result.key for result in results]
            return [Result.of(step, name, key, settled.get(key, [])) for key in keys]
        if plan.finds_keys:
            results = [] if settled else sorted(results, key=lambda result: result.key or "")
        if unsettled := [result for result in results if result.key not in settled]:
            unsettled, release = self._continued(plan, unsettled, revision)
            new = [self._saved(plan, result, revision) for result in unsettled]
            rows = {result.key: self._large_enough(result.rows(plan)) for result, _ in new}
            release = release._replace(guarantee=weakest(guarantee for _, guarantee in new))
            if self.record is None or self.record.add(Entry(release, rows)):
                settled |= rows
                if step != plan.timeline.window_of(step):
                    counts[STEPS_RELEASED] += 1
                elif not plan.keys or plan.keys[0] in rows:  # One group of keys counts for all.
                    counts[RELEASED + name] += 1
            else:
                settled = self._recorded(plan, name, step, revision)
        keys = [None, *filter(None, settled)] if plan.finds_keys else [result.key for result in results]
        if any(key not in settled for key in keys):
            raise PanprivError(
                f"Another run has just recorded a window of {name}, and its record cannot be read back. "
                "Check state_dir, and run one copy of the job at a time."
            )
        return [Result.of(step, name, key, settled[key]) for key in keys]

    def _is_left_as_it_is(self, plan: Plan, name: str, step: int, settled: dict[str | None, ItemRows]) -> bool:
        """Then what is not recorded is sent with no rows, since a sink may wait for every result of a window."""
        if (name, step) in self.corrections:
            return False
        is_closed = name in self.closed_until and (plan.timeline.bounds(step)[1] or 0) <= self.closed_until[name]
        return (is_closed and bool(settled)) or self.unpaid.get(name, Unpaid()).holds(plan.timeline, step)

    def _continued(self, plan: Plan, results: list[Result], revision: int) -> tuple[list[Result], Release]:
        """A running total goes on from the recorded steps, in their revision."""
        name, step = results[0].statistic, results[0].step
        if self.record and plan.timeline.has_running_totals and (base := base_of(plan, name, step)) is not None:
            if not (earlier := self._recorded(plan, name, base, 0)):
                raise PanprivError(f"The record lacks an earlier step of a window of {name}. Restore state_dir.")
            results = [added_to(plan, result, earlier[result.key][0][1]) for result in results]
            revision = revision or max(entry.release.revision for entry in self.record.of_window(plan, name, base))
        return results, Release.of(plan, name, step, revision, plan.guarantees[name])

    def _recorded(self, plan: Plan, name: str, step: int, revision: int) -> dict[str | None, ItemRows]:
        """Each key's latest rows, of this revision or a later one."""
        entries = self.record.of_window(plan, name, step) if self.record else []
        latest = standing(entry for entry in entries if entry.release.revision >= revision)
        return {key: rows for by_key in latest.values() for key, rows in by_key.items()}

    def _large_enough(self, rows: ItemRows) -> ItemRows:
        return rows if self.min_value is None else [row for row in rows if row[1][0] >= self.min_value]

    def _saved(self, plan: Plan, result: Result, revision: int) -> tuple[Result, Guarantee]:
        """A runner with no durable barrier draws a new release when it retries. Then the one already saved stands."""
        data, guarantee = result.saved, plan.guarantees[result.statistic]
        if not (self.saving and data):
            return result, guarantee
        path, run = storage.join(self.saving.folder, sketch_name(result, plan)), self.saving.run
        end = None if plan.timeline.windows else plan.timeline.end  # Like the revision, it is not in the file's name.
        if run and (revision or end is not None):
            run, sketch = f"{run}/{revision}/{end}", load(data, plan.seal)
            sketch.lineage = dataclasses.replace(sketch.lineage, run=run)
            data = sketch.to_bytes(plan.seal)
        with storage.naming(path):
            if run and storage.exists(path):
                with contextlib.suppress(PanprivError):  # Whatever does not open is not from this run.
                    earlier = load(storage.read(path), plan.seal)
                    if earlier.lineage.run == run:
                        rows = item_rows(earlier.statistic, earlier.release())
                        return Result.of(result.step, result.statistic, result.key, rows), earlier.guarantee
            storage.write_whole({path: data})
        return result, guarantee
