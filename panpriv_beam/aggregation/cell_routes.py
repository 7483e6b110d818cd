"""Takes one statistic's events to cells, numbered across all its keys."""

from collections.abc import Iterator

import numpy as np

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.cells.tally import NO_CELL, Updates
from panpriv_beam.events.events import Events, Rows, groups


class Routes:
    def __init__(self, plan: Plan, name: str) -> None:
        sizings = plan.sizings[name]
        self._mechanisms = [statistic.mechanism for statistic in sizings]
        self.updates_an_event = plan.statistics[name].mechanism.updates_an_event
        by_state = zip(*(mechanism.laws for mechanism in self._mechanisms), strict=True)
        self.strides = [max(law.size for law in laws) for laws in by_state]
        """For each state, its size under the largest key. Key k's cells are numbered from k times that."""
        self.take_values = [law.takes_values for law in self._mechanisms[0].laws]
        numbers = {id(each): number for number, each in enumerate(sizings)}
        self._sizing_of_key = np.array([numbers[id(each)] for each in plan.by_key[name]])

    def of(self, events: Events, idle: np.ndarray | None, windows: list[Rows]) -> Iterator[list[Updates | None]]:
        """For each group of rows, the updates of each state. `idle` marks the events that count for nothing."""
        if not self._mechanisms[0].one_update_an_event:
            live = np.ones(len(events), bool) if idle is None else ~idle
            for rows in windows:
                yield self._key_by_key(events.where(np.arange(len(events))[rows][live[rows]]))
            return
        routed = self._by_sizing(events)
        if idle is not None:
            routed = [
                each and _numbered(each, events.keys, stride, idle)
                for each, stride in zip(routed, self.strides, strict=True)
            ]
        for rows in windows:
            yield [each and each.take(rows) for each in routed]

    def _by_sizing(self, events: Events) -> list[Updates | None]:
        if len(self._mechanisms) == 1:
            return list(self._mechanisms[0].route(events))
        whole: list[Updates | None] = [None] * len(self.strides)
        for sizing, rows in groups(self._sizing_of_key[events.keys], len(events)):
            for state, part in enumerate(self._mechanisms[sizing].route(events.where(rows))):
                if part is None:
                    continue
                cells, values = whole[state] = whole[state] or _blank(len(events), part)
                cells[rows] = part.cells
                if values is not None:
                    values[rows] = part.values
        return whole

    def _key_by_key(self, events: Events) -> list[Updates | None]:
        if not len(events):
            return [None] * len(self.strides)
        parts = []
        for key, rows in groups(events.keys, len(events)):
            routed = zip(self._mechanisms[0].route(events.where(rows)), self.strides, strict=True)
            parts.append([(each.cells + key * stride, each.values) for each, stride in routed if each])
        return [Updates(*map(np.concatenate, zip(*state, strict=True))) for state in zip(*parts, strict=True)]


def _blank(count: int, like: Updates) -> Updates:
    return Updates(np.empty(count, np.int64), None if like.values is None else np.empty(count, np.int64))


def _numbered(updates: Updates, keys: np.ndarray | int, stride: int, idle: np.ndarray) -> Updates:
    return Updates(np.where(idle | (updates.cells < 0), NO_CELL, keys * stride + updates.cells), updates.values)
