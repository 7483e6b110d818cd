"""What has been spent: each release, with the guarantee that it was made under.

`run`, `plan`, the guarantee file and the report all print from here, so an edit of the job cannot change what they say
of the past.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.privacy.guarantee import Guarantee, weakest
from panpriv_beam.windowing.windows import iso


class Release(NamedTuple):
    """Of one statistic and window, over all its keys."""

    statistic: str
    start: int | None
    end: int | None
    revision: int
    """0 for the first release of its window, and one more for each correction."""
    guarantee: Guarantee
    whole_end: int | None = None
    """Of a running total's step: where its whole window ends."""

    @classmethod
    def of(cls, plan: Plan, statistic: str, window: int, revision: int, guarantee: Guarantee) -> "Release":
        whole_end = (
            plan.timeline.bounds(plan.timeline.window_of(window))[1] if plan.timeline.has_running_totals else None
        )
        return cls(statistic, *plan.timeline.bounds(window), revision, guarantee, whole_end)

    @property
    def identity(self) -> tuple[Any, ...]:
        """The same for the parts of one release. A window's steps are one, as long as their noise is the same."""
        noise = (self.guarantee.epsilon, self.guarantee.rho) if self.whole_end else None
        return self.statistic, self.start, self.whole_end or self.end, self.revision, noise


class Ledger:
    def __init__(
        self,
        releases: Iterable[Release] = (),
        noted: Iterable[Release] = (),
        scheduled: Mapping[str, int | None] | None = None,
    ) -> None:
        """Groups of keys are recorded one by one. They are one release, under the weakest of their guarantees.

        Args:
            releases: The job's own.
            noted: Those of `panpriv merge` and `panpriv init`.
            scheduled: `Schedule.since`, as of the last run that had one.
        """
        own = list(releases)
        groups: dict[tuple[Any, ...], list[Release]] = defaultdict(list)
        for release in (*own, *noted):
            groups[release.identity].append(release)
        self.releases = [
            parts[0]._replace(
                end=parts[0].whole_end or parts[0].end, guarantee=weakest(each.guarantee for each in parts)
            )
            for parts in groups.values()
        ]
        self._by_statistic: dict[str, list[Release]] = defaultdict(list)
        for release in self.releases:
            self._by_statistic[release.statistic].append(release)
        self.statistics = list(dict.fromkeys(release.statistic for release in own))
        ends = [release.end for release in own if release.end is not None]
        self.reached = max(ends, default=None)
        """The end of the job's last window or step."""
        self.first_end = min(ends, default=0)
        self._finished = {(each.statistic, each.end) for each in own if each.whole_end in (None, each.end)}
        self._scheduled = scheduled

    def guarantees_of(self, statistic: str) -> list[Guarantee]:
        return list(dict.fromkeys(release.guarantee for release in self._by_statistic.get(statistic, ())))

    def paid_ends(self, statistic: str, guarantee: Guarantee) -> list[int]:
        """Of its windows that need no further release. Running totals that go on with other noise do."""
        return [
            each.end
            for each in self._by_statistic.get(statistic, ())
            if each.end is not None
            and (
                (statistic, each.end) in self._finished or each.identity == each._replace(guarantee=guarantee).identity
            )
        ]

    def scheduled_since(self, statistic: str) -> tuple[bool, int | None]:
        """Whether it is in the schedule, and after which time. Where none was noted, its first release tells."""
        if self._scheduled is not None:
            return statistic in self._scheduled, self._scheduled.get(statistic)
        ends = [each.end for each in self._by_statistic.get(statistic, ()) if each.end is not None]
        return bool(ends), min(min(ends) - 1, self.reached or 0) if ends else None

    def last_cost_differs(self, statistic: str, guarantee: Guarantee) -> bool:
        """Whether its latest window was released with other noise."""
        last = max(self._by_statistic.get(statistic, ()), key=lambda each: each.end or 0, default=None)
        return last is not None and (last.guarantee.epsilon, last.guarantee.rho) != (guarantee.epsilon, guarantee.rho)

    def spent(self) -> dict[str, Any]:
        """As JSON, added up plainly. A statistic that the job no longer has still counts."""
        total = _sums(self.releases)
        count = f"{len(self.releases):,} {'release' if len(self.releases) == 1 else 'releases'}"
        delta = f" and delta {total['delta']:.3g}" if "delta" in total else ""
        text = (
            f"Spent in all, on {count}: epsilon {total['epsilon']:.4g}{delta}, "
            f"of which the published numbers alone cost {total['published_epsilon']:.4g}."
        )
        if unprotected := {each.statistic: None for each in self.releases if not each.guarantee.protects_ids}:
            text += f" For {', '.join(unprotected)} that bounds a few events in each window, not a person."
        return total | {"text": text, "statistics": self.by_statistic(_sums)}

    def by_statistic(self, cost_of: Callable[[list[Release]], dict[str, Any]]) -> dict[str, dict[str, Any]]:
        return {name: cost_of(releases) | _history(releases) for name, releases in self._by_statistic.items()}


def guarantee_record(guarantee: Guarantee) -> dict[str, Any]:
    return {
        "epsilon": guarantee.epsilon,
        "epsilon_per_event": guarantee.epsilon_per_event,
        **dataclasses.asdict(guarantee),
        "text": str(guarantee),
    }


def _sums(releases: list[Release]) -> dict[str, Any]:
    """Keys that `top_items` found were paid for once, however many windows use them."""
    of_keys = sum({release.guarantee.keys_epsilon for release in releases})
    delta = sum(release.guarantee.delta for release in releases)
    return {
        "releases": len(releases),
        **({"delta": delta} if delta else {}),
        "epsilon": round(of_keys + sum(release.guarantee.epsilon for release in releases), 9),
        "published_epsilon": round(of_keys + sum(release.guarantee.release_epsilon for release in releases), 9),
    }


def _history(releases: list[Release]) -> dict[str, Any]:
    by_guarantee = defaultdict(list)
    for release in sorted(releases, key=lambda each: (each.start or 0, each.revision)):
        by_guarantee[release.guarantee].append(release)
    return {
        "windows": len({(release.start, release.end) for release in releases}),
        "under": [
            {
                "releases": len(some),
                "from": None if some[0].start is None else iso(some[0].start),
                "to": None if some[-1].end is None else iso(some[-1].end),
                "guarantee": guarantee_record(guarantee),
            }
            for guarantee, some in by_guarantee.items()
        ],
    }
