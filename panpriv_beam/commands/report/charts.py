"""Decides which charts a statistic's rows get, and draws them."""

import datetime as dt
import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from panpriv_beam.commands.wording import NEAR_ZERO, is_near_zero, number, printable, short_time
from panpriv_beam.connectors.estimates_file import Row
from panpriv_beam.sketches.statistic import Display

WIDTH = 11.0
STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a929b",
    "axes.axisbelow": True,
    "grid.color": "#e6e9ec",
}
_COLOURS = ("#1f6fb2", "#d9730d", "#2e8b57", "#a23b72", "#6b6b6b")
_DATE_FORMATS: Any = {
    "formats": ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%H:%M:%S"],
    "zero_formats": ["", "%Y", "%b %d", "%b %d", "%H:%M", "%H:%M:%S"],
    "offset_formats": ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d"],
}
_MOST_KEYS, _MOST_ITEMS = 48, 15


@dataclass(frozen=True)
class Chart:
    caption: str
    panels: dict[str | None, list[Row]]
    """By their titles."""
    draw_panel: Callable[[Any, list[Row], int], None]
    panel_height: float

    @property
    def columns(self) -> int:
        return min(math.ceil(math.sqrt(len(self.panels))), 4) if len(self.panels) != 3 else 3

    @property
    def height(self) -> float:
        return math.ceil(len(self.panels) / self.columns) * self.panel_height

    def draw(self, figure: Any) -> None:
        for at, (title, rows) in enumerate(self.panels.items()):
            axes = figure.add_subplot(math.ceil(len(self.panels) / self.columns), self.columns, at + 1)
            axes.set_title(_short(title or "", 110 // self.columns), loc="left", fontsize=9.5, fontweight="bold")
            self.draw_panel(axes, rows, self.columns)


def grouped(rows: Iterable[Row], name: str) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[name]].append(row)
    return groups


def charts_of(rows: list[Row], display: Display | None) -> Iterator[Chart]:
    """For one statistic's rows, in order of time. `display` is None if its type is not known."""
    rows = [_as_drawn(row, display) for row in rows]
    keys = grouped(rows, "key")
    shown = set(_largest(keys, _MOST_KEYS))
    note = f" The {_MOST_KEYS} largest of {len(keys):,} keys are drawn." if len(keys) > _MOST_KEYS else ""
    rows = [row for row in rows if row["key"] in shown]
    several = rows[0]["window_start"] != rows[-1]["window_start"]
    if any(len({row["window_end"] for row in each}) > 1 for each in grouped(rows, "window_start").values()):
        caption = f"The total so far in each window, by the time it counts up to (UTC). Bands are 95% intervals.{note}"
        yield Chart(caption, grouped(rows, "key"), _rising, 3.0 if len(shown) == 1 else 2.0)
        return
    line_height = 3.0 if len(shown) == 1 else 2.2 if len(shown) <= 6 else 1.7
    for family, members in _families(rows, display):
        has_items, latest = members[0]["item"] is not None, members[-1]["window_start"]
        when = f"The window from {short_time(latest)} UTC" if latest else "All the data"
        if not has_items and several and len(shown) > 1:
            last = sorted((row for row in members if row["window_start"] == latest), key=lambda row: -row["value"])
            top = f", the {_MOST_ITEMS} largest keys" * (len(last) > _MOST_ITEMS)
            yield Chart(
                f"{family or ''}{when}{top}. Whiskers are 95% intervals.",
                {None: last[:_MOST_ITEMS]},
                _bars,
                0.75 + 0.21 * len(last[:_MOST_ITEMS]),
            )
        items = grouped(members, "item")
        if has_items or not several:
            panels = grouped((row for row in members if row["window_start"] == latest), "key")
            if not has_items:
                panels = {None: sorted(members, key=lambda row: -row["value"])}
            elif not family:
                panels = {
                    key: sorted(each, key=lambda row: -row["value"])[:_MOST_ITEMS] for key, each in panels.items()
                }
            top = (
                f", the {_MOST_ITEMS} largest of {len(items):,} items"
                if not family and len(items) > _MOST_ITEMS
                else ""
            )
            caption = f"{family or ''}{when}{top}. Whiskers are 95% intervals.{note}"
            yield Chart(caption, panels, _bars, 0.75 + 0.21 * max(map(len, panels.values())))
        if several:
            followed = _largest(items, len(_COLOURS))
            top = f" for the {len(followed)} largest items" if len(items) > len(followed) else ""
            panels = grouped((row for item in followed for row in items[item]), "key")
            caption = f"{family or ''}Each window by its start (UTC){top}. Bands are 95% intervals.{note}"
            yield Chart(
                caption,
                panels,
                functools.partial(_lines, span=(rows[0]["window_start"], latest)),
                line_height + 0.3 * has_items,
            )


def _as_drawn(row: Row, display: Display | None) -> Row:
    """An estimate that cannot be told from zero is marked, and a count is not drawn below zero."""
    near_zero = is_near_zero(row, display)
    if not near_zero or display == Display.SIGNED:
        return row | {"near_zero": near_zero}
    return row | {"near_zero": True, "low": 0.0, "value": max(row["value"], 0.0), "high": max(row["high"], 0.0)}


def _families(rows: list[Row], display: Display | None) -> Iterator[tuple[str | None, list[Row]]]:
    """A histogram's bins, reach and ratios are on different scales, and each keeps its own order."""
    items = list(grouped(rows, "item"))
    if display and display.subject:
        of_totals = display == Display.SUMMARY
        alone = {
            "ids": "Number of IDs. ",
            "count": "Number of events. ",
            "sum": "Sum of the totals. " if of_totals else "Sum of the amounts. ",
            "variance": f"Variance {display.subject}. ",
        }
        known = [row for row in rows if not row.get("is_unknown")]
        for item, name in alone.items():
            if members := [row | {"item": None} for row in known if row["item"] == item]:
                yield name, members
        if of_one := [row for row in known if row["item"] not in alone]:
            yield "One ID's total. " if of_totals else "One event's amount. ", of_one
        return
    if display != Display.HISTOGRAM and (display or items[:2] != ["1", "2"]):
        yield None, rows
        return
    names = {
        r"\d+": "IDs with each total. ",
        r"\d+\+": "IDs with at least each total. ",
        r"rarity \d+": "Share of IDs. ",
    }
    for pattern, name in names.items():
        if members := [row for row in rows if re.fullmatch(pattern, row["item"] or "")]:
            yield name, members


def _largest(groups: dict[Any, list[Row]], count: int) -> list[Any]:
    kept = set(sorted(groups, key=lambda name: -sum(row["value"] for row in groups[name]))[:count])
    return [name for name in groups if name in kept]


def _columns(rows: list[Row]) -> tuple[np.ndarray, ...]:
    """Value, low, high, and whether each is saturated; then its band ends at its value."""
    values, lows, highs = (np.array([row[name] for row in rows], float) for name in ("value", "low", "high"))
    return values, lows, np.where(np.isnan(highs), values, highs), np.isnan(highs)


def _bars(axes: Any, rows: list[Row], columns: int) -> None:
    values, lows, highs, saturated = _columns(rows)
    places = np.arange(len(rows))
    axes.barh(places, values, height=0.68, color=["#d5dbe1" if row["near_zero"] else "#8fb8dc" for row in rows])
    axes.hlines(places, lows, highs, color="#14324d", linewidth=1.3)
    axes.plot(values[saturated], places[saturated], ">", color="#b3261e")
    labels = [row["item"] or row["key"] or row["statistic"] for row in rows]
    axes.set_yticks(places, [_short(label, 36 if columns == 1 else 14) for label in labels])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    if columns == 1:
        for place, row, high in zip(places, rows, highs, strict=True):
            text = (
                NEAR_ZERO
                if row["near_zero"]
                else number(row["value"]) + (" (saturated)" if row["high"] is None else "")
            )
            axes.annotate(text, (max(high, 0), place), (5, 0), textcoords="offset points", va="center", color="#444")
        axes.margins(x=0.1)
    _value_axis(axes.xaxis, 8 if columns == 1 else 3)


def _lines(axes: Any, rows: list[Row], columns: int, span: tuple[str, str]) -> None:
    """A found key may have only some of the windows, so every panel is given the whole `span`."""
    axes.update_datalim([(dates.date2num(dt.datetime.fromisoformat(each)), 0) for each in span])
    series = grouped(rows, "item")
    for (item, points), colour in zip(series.items(), _COLOURS, strict=False):
        times = dates.date2num([dt.datetime.fromisoformat(row["window_start"]) for row in points])
        values, lows, highs, saturated = _columns(points)
        dense = len(points) * columns > 150
        axes.fill_between(times, lows, highs, color=colour, alpha=0.22, linewidth=0)
        axes.plot(times, values, "-" if dense else ".-", color=colour, linewidth=0.6 if dense else 1.4, label=item)
        axes.plot(times[saturated], values[saturated], "^", color="#b3261e")
        faint = np.array([row["near_zero"] for row in points])
        axes.plot(times[faint], values[faint], "o", color=colour, markerfacecolor="white", markersize=2 if dense else 4)
    _time_axes(axes, columns)
    if None not in series and axes.get_subplotspec().num1 == 0:
        lines = axes.get_lines()[::3][: len(series)]
        axes.figure.legend(
            lines, [_short(item, 24) for item in series], loc="outside upper right", ncols=5, frameon=False
        )


def _rising(axes: Any, rows: list[Row], columns: int) -> None:
    """One line for each window, from zero at its start."""
    for start, steps in grouped(rows, "window_start").items():
        times = dates.date2num(
            [dt.datetime.fromisoformat(each) for each in (start, *(row["window_end"] for row in steps))]
        )
        values, lows, highs = (np.append(0, each) for each in _columns(steps)[:3])
        axes.fill_between(times, lows, highs, color=_COLOURS[0], alpha=0.22, linewidth=0)
        axes.plot(times, values, color=_COLOURS[0], linewidth=1.4)
    _time_axes(axes, columns)


def _time_axes(axes: Any, columns: int) -> None:
    axes.axhline(0, color="#8a929b", linewidth=0.6)
    locator = dates.AutoDateLocator(minticks=2, maxticks=max(5, 12 // columns))
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, **_DATE_FORMATS))
    _value_axis(axes.yaxis, 4)


def _value_axis(axis: Any, ticks: int) -> None:
    axis.set(major_locator=ticker.MaxNLocator(ticks), major_formatter=ticker.StrMethodFormatter("{x:,.12g}"))
    axis.grid(True)


def _short(text: str, length: int) -> str:
    text = printable(text)
    return text if len(text) <= length else text[: length - 1] + "…"
