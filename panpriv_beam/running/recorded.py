"""Which of a job's windows its record has, and which of those `--again` asks for once more."""

from collections import defaultdict
from collections.abc import Sequence

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.publishing.ledger import Release
from panpriv_beam.publishing.record import Entry
from panpriv_beam.running.state_dir import StateDir
from panpriv_beam.windowing.coverage import Unpaid
from panpriv_beam.windowing.windows import iso


class Recorded:
    def __init__(self, job: Job, state: StateDir | None) -> None:
        entries = state.record.entries() if state else []
        self.is_empty = not entries
        self._closed_until = state.meanings.closed_until if state else {}
        self._unpaid = {name: each for query in job.queries for name, each in query.coverage.unpaid.items()}
        self._entries: dict[str, dict[int, list[Entry]]] = {name: defaultdict(list) for name in job.plan_of}
        plans = job.plan_of
        for entry in entries:
            if plan := plans.get(entry.release.statistic):
                self._entries[entry.release.statistic][_step_of(plan, entry.release)].append(entry)
        self.corrections: dict[tuple[str, int], int] = {}
        """The next revision of each statistic and window that is to be released again."""
        for moment in job.again:
            self._correct(moment)

    def complete(self, plan: Plan) -> frozenset[int]:
        """The recorded windows of which no statistic has anything left to release."""
        steps = {step for name in plan.given for step in self._entries[name]}
        return frozenset(each for each in steps if all(self.is_settled(plan, name, each) for name in plan.given))

    def is_settled(self, plan: Plan, name: str, step: int) -> bool:
        """Whether it has every key that it will get, and is not to be corrected."""
        if (name, step) in self.corrections:
            return False
        if self._unpaid.get(name, Unpaid()).holds(plan.timeline, step):
            return True
        if not (entries := self._entries[name].get(step)):
            return False
        is_closed = name in self._closed_until and (entries[0].release.end or 0) <= self._closed_until[name]
        return is_closed or _has_every_key(plan, entries)

    def revision(self, plan: Plan, name: str, step: int) -> int:
        """That a release of this window would have. A running total's steps follow its first."""
        first = plan.timeline.steps_of(step).start
        recorded = (entry.release.revision for entry in self._entries[name].get(first, ()))
        return self.corrections.get((name, first)) or (
            max(recorded, default=0) if plan.timeline.has_running_totals else 0
        )

    def last_revision(self, name: str, steps: Sequence[int]) -> int | None:
        """Of the last of these that is recorded."""
        entries = next(filter(None, map(self._entries[name].get, reversed(steps))), [])
        return max((each.release.revision for each in entries), default=None)

    def is_first_release(self, plan: Plan, name: str, start: int) -> bool:
        """Whether the window that starts then is recorded, and neither was nor is to be corrected."""
        assert plan.timeline.windows
        step = plan.timeline.windows.covering(plan.timeline.windows.pane_at(start))[-1]
        steps = [each for each in plan.timeline.steps_of(step) if each in self._entries[name]]
        entries = [entry for each in steps for entry in self._entries[name][each]]
        is_corrected = any(entry.release.revision for entry in entries)
        return bool(entries) and not is_corrected and (name, steps[0]) not in self.corrections

    def has(self, plan: Plan, step: int) -> bool:
        return any(step in self._entries[name] for name in plan.given)

    def standing(self, plan: Plan, step: int) -> list[str]:
        """The statistics that have something of this window in the record, which is to stay."""
        return [name for name in plan.given if step in self._entries[name] and (name, step) not in self.corrections]

    def has_other_bounds(self, plan: Plan, name: str) -> bool:
        """Whether a statistic with no windows was released with another start or end than it has now."""
        bounds = {entry.release[1:3] for entry in self._entries[name].get(0, ())}
        return (
            plan.timeline.windows is None and name in self.standing(plan, 0) and plan.timeline.bounds(0) not in bounds
        )

    def _correct(self, moment: int) -> None:
        found = {
            (name, step): 1 + max(entry.release.revision for entry in entries)
            for name, steps in self._entries.items()
            for step, entries in steps.items()
            if any(_holds(entry.release, moment) for entry in entries)
        }
        if not found:
            raise PanprivError(f"--again: No recorded window holds {iso(moment)}. Give a time in a published window.")
        self.corrections |= found


def _step_of(plan: Plan, release: Release) -> int:
    return (
        plan.timeline.windows.number_of(release.start, release.end or 0)
        if plan.timeline.windows and release.start is not None
        else 0
    )


def _has_every_key(plan: Plan, entries: list[Entry]) -> bool:
    return not plan.keys or len({key for entry in entries for key in entry.rows}) >= len(plan.keys)


def _holds(release: Release, moment: int) -> bool:
    """The steps of a running total are corrected together."""
    end = release.whole_end or release.end
    return (release.start is None or release.start <= moment) and (end is None or moment < end)
