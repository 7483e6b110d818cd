"""The schedule comes first: the windows that a job is still to release count as spent.

The budget pays in this order, and each gets only what the earlier ones leave:

    1. all that the ledger has
    2. the windows to come, and then those that were passed over and may still be completed
    3. a new statistic, from the first window from which all of its own fit
    4. corrections and merges
    5. history: windows from before a statistic was scheduled

So 4 and 5 come out of `reserved`.

Why this is private: what is paid for follows from settings and the ledger, never from the input.
"""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.publishing import spending
from panpriv_beam.publishing.budget import Budget
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.spending import Uses
from panpriv_beam.windowing.coverage import Unpaid
from panpriv_beam.windowing.timeline import Timeline
from panpriv_beam.windowing.windows import DAY, EARLIEST, LATEST

_MOST_CORRECTIONS = 10_000


class Series(NamedTuple):
    """A statistic that takes a share of the budget, as the job has it today."""

    name: str
    guarantee: Guarantee
    timeline: Timeline


class Schedule:
    def __init__(self, budget: Budget, ledger: Ledger, series: Sequence[Series], now: int) -> None:
        self._budget = budget
        self._ledger = ledger
        self._series = series
        self._windowed = [each for each in series if each.timeline.windows]
        self.uses = spending.uses_in(ledger, budget)
        """The ledger's releases, and those that are promised."""
        self.since: dict[str, int | None] = {each.name: None for each in self._windowed}
        """By statistic: its windows that end after this time are scheduled. None is since the job's first."""
        self.given_up: dict[str, list[int]] = {each.name: [] for each in series}
        """By statistic: the ends of its scheduled windows that do not fit, as the ledger is overdrawn."""
        self.overdrawn_until = EARLIEST
        """No window that ends from this time on shares a stretch with those."""

        steady = [Uses(name, guarantee, endless=budget.releases_of(each)) for name, guarantee, each in self._windowed]
        of_all_time = [each.take(slice(0)) for each in self.uses]
        self.is_overdrawn_for_good = not spending.fits(budget, of_all_time, steady)
        """Whether releases over all time take so much that no stretch will ever have room for all its windows."""
        if ledger.reached is None:
            self.uses += steady
        else:
            self._promise_windows(ledger.reached, max(now, ledger.reached) if self.is_overdrawn_for_good else None)
        for each in series:
            if not each.timeline.windows and not ledger.guarantees_of(each.name):
                self._promise_once(each)

    def fits(self, extra: Sequence[Uses]) -> bool:
        return spending.fits(self._budget, self.uses, extra)

    def cost_with(self, extra: Sequence[Uses]) -> float:
        """Of the costliest stretch that has one of these."""
        return spending.costliest(self._budget, [*self.uses, *extra], extra)[0]

    def corrections_left(self) -> int:
        """How many times `--again` can name a recent time, which releases every window that holds it."""
        latest = [self._latest_windows(each) for each in self._series]

        def is_too_many(count: int) -> bool:
            return not self.fits([_repeated(each, count) for each in latest])

        return bisect.bisect_left(range(1, _MOST_CORRECTIONS + 1), True, key=is_too_many) if latest else 0

    def cost_of_events(self) -> spending.Cost:
        """Of what one ID does within any one stretch, once the schedule has run."""
        overlapping = [
            Uses(each.name, each.guarantee, endless=each.timeline.windows_per_event)
            for each in self._windowed
            if self._ledger.reached is None and self._budget.per
        ]
        return spending.cost_of_events(self._budget, [*self.uses, *overlapping])

    def unpaid(self, corrections: Sequence[Uses] = ()) -> dict[str, Unpaid]:
        """What each statistic must leave out. Its history is paid for as a whole, or not at all."""
        until = dict[str, int]()
        if self._ledger.reached is not None:
            uses, first = [*self.uses, *corrections], self._ledger.first_end - 1
            until = {name: first if since is None else since for name, since in self.since.items()}
            # First back to the job's first window, and then to where the ledger no longer matters.
            for floor in (first, max(2 * first - self._stretch_on(first) - 4 * DAY, EARLIEST)):
                for series in (each for each in self._windowed if floor == first or until[each.name] <= first):
                    history = self._unreleased(series, floor, until[series.name])
                    if spending.fits(self._budget, uses, [history]):
                        uses.append(history)
                        until[series.name] = min(until[series.name], first) if floor == first else EARLIEST
        corrected = {each.statistic: frozenset(each.ends.tolist()) for each in corrections}
        return {
            name: Unpaid(until.get(name, EARLIEST), frozenset(ends), corrected.get(name, frozenset()))
            for name, ends in self.given_up.items()
        }

    def _promise_windows(self, reached: int, now: int | None) -> None:
        """Past the stretches that hold a window of the ledger, the allotment itself keeps to the budget."""
        last = max([reached, now or reached, *(int(each.ends[-1]) for each in self.uses if each.ends.size)])
        horizon = self._stretch_on(self._stretch_on(last))
        scheduled, new = [], []
        for series in self._windowed:
            is_scheduled, since = self._ledger.scheduled_since(series.name)
            if is_scheduled and (since is None or since <= reached):
                self.since[series.name] = since
                scheduled.append(
                    self._unreleased(series, self._ledger.first_end - 1 if since is None else since, horizon)
                )
            else:
                new.append(self._unreleased(series, reached, horizon))
        self._promise([each.take(each.ends > reached) for each in scheduled])
        self._promise([each.take(each.ends <= reached) for each in scheduled])
        for windows in new:
            self._admit(windows, reached)

    def _promise(self, wanted: list[Uses]) -> None:
        """In each overdrawn stretch in turn, the last windows go. No other choice helps more of the later stretches."""
        budget, kept = self._budget, list(wanted)
        if not self.fits(wanted):
            starts = spending.starts_of_stretches([*self.uses, *wanted])
            last = spending.overdrawn(budget, [*self.uses, *wanted], starts)[-1:]
            self.overdrawn_until = int(budget.ends_of_stretches(last).max(initial=self.overdrawn_until))
            hopeless = spending.overdrawn(budget, self.uses, starts)
            kept = [each.take(~_within(budget, each.ends, hopeless)) for each in wanted]
            for start in spending.overdrawn(budget, [*self.uses, *kept], starts).reshape(-1, 1):
                while (
                    spending.ending_in(budget, kept, start).any()
                    and spending.overdrawn(budget, [*self.uses, *kept], start).size
                ):
                    kept = _without_the_last(kept, int(budget.ends_of_stretches(start)[0]))
        self.uses += kept
        for all_of_it, some in zip(wanted, kept, strict=True):
            if some.releases < all_of_it.releases:
                self.given_up[some.statistic] += np.setdiff1d(all_of_it.ends, some.ends).tolist()

    def _admit(self, windows: Uses, reached: int) -> None:
        skipped = 0
        if not self.fits([windows]):
            numbers = range(windows.releases)
            skipped = bisect.bisect_left(numbers, True, key=lambda at: self.fits([windows.take(slice(at, None))]))
        self.uses.append(windows.take(slice(skipped, None)))
        self.since[windows.statistic] = int(windows.ends[skipped - 1]) if skipped else reached

    def _promise_once(self, series: Series) -> None:
        once = self._latest_windows(series)
        if self.fits([once]):
            self.uses.append(once)
        else:
            self.given_up[series.name].append(LATEST if series.timeline.end is None else series.timeline.end)

    def _unreleased(self, series: Series, after: int, until: int) -> Uses:
        """Its windows that end after one time and by another. One that `until` cuts through is not among them.

        A budget with `per` is for a job that goes on, so it keeps room for the windows past today's `window.end` too.
        """
        timeline, windows = series.timeline, series.timeline.whole_windows
        assert windows
        if self._budget.per is None and timeline.end is not None:
            until = min(until, timeline.end)
        after = max(after, EARLIEST if timeline.start is None else timeline.start)
        starts, ends = windows.bounds_of(windows.between(after, until) if after < until else range(0))
        is_wanted = (ends <= until) & ~np.isin(ends, self._ledger.paid_ends(series.name, series.guarantee))
        if timeline.start is not None:
            is_wanted &= starts >= timeline.start
        return Uses(series.name, series.guarantee, starts, ends).take(is_wanted)

    def _latest_windows(self, series: Series) -> Uses:
        """As many as hold one time."""
        name, guarantee, timeline = series
        windows, reached = timeline.whole_windows, self._ledger.reached
        if windows and reached is not None:
            after_the_last = windows.between(reached - 1, reached)[0] + 1
            return Uses(name, guarantee, *windows.bounds_of(range(after_the_last - windows.overlap, after_the_last)))
        if windows or timeline.end is None:
            return Uses(name, guarantee, endless=min(timeline.windows_per_event, self._budget.releases_of(timeline)))
        start = EARLIEST if timeline.start is None else timeline.start
        return Uses(name, guarantee, np.array([start]), np.array([timeline.end]))

    def _stretch_on(self, moment: int) -> int:
        """One stretch later, and one window more."""
        edges = [each.timeline.whole_windows.bounds(0) for each in self._windowed if each.timeline.whole_windows]
        longest = max((end - start for start, end in edges), default=0)
        return min(int(self._budget.ends_of_stretches(np.array([moment]))[0]) + longest, LATEST - 1)


def _repeated(uses: Uses, times: int) -> Uses:
    return uses._replace(starts=uses.starts.repeat(times), ends=uses.ends.repeat(times), endless=uses.endless * times)


def _within(budget: Budget, ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Whether each of `ends` lies in one of the stretches."""
    return np.asarray(starts.searchsorted(ends, "right") > budget.ends_of_stretches(starts).searchsorted(ends, "right"))


def _without_the_last(kept: list[Uses], before: int) -> list[Uses]:
    """Of windows that end together, the costliest goes."""
    positions = {at: int(each.ends.searchsorted(before)) - 1 for at, each in enumerate(kept)}
    last = max(
        (at for at, position in positions.items() if position >= 0),
        key=lambda at: (kept[at].ends[positions[at]], kept[at].guarantee.release_rho),
    )
    others = np.arange(kept[last].ends.size) != positions[last]
    return [each.take(others) if at == last else each for at, each in enumerate(kept)]
