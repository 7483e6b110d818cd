"""What all commands print with. Users' text is never read as markup, and its control characters are spelt out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from panpriv_beam.commands.wording import NEAR_ZERO, NEAR_ZERO_NOTE, estimate, interval, number, printable, short_time
from panpriv_beam.sketches.statistic import Display


def console(stderr: bool = False) -> Console:
    result = Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True, force_jupyter=False)
    if not result.is_terminal:
        result.width = 160
    return result


def show_estimates(out: Console, rows: list[dict[str, Any]], displays: Mapping[str, Display]) -> None:
    """`displays` has how each statistic is shown."""
    labels = [name for name in ("statistic", "key", "item", "window_start") if any(row.get(name) for row in rows)]
    if len({(row["statistic"], row.get("window_start"), row.get("window_end")) for row in rows}) > len(
        {(row["statistic"], row.get("window_start")) for row in rows}
    ):
        labels.append("window_end")  # Running totals.
    cells = [
        (
            *((short_time if name.startswith("window") else str)(row[name] or "") for name in labels),
            estimate(row, displays[row["statistic"]]),
            "saturated" if row["stderr"] is None else number(row["stderr"]),
            interval(row, displays[row["statistic"]]),
        )
        for row in rows
    ]
    headings = [name.replace("window_start", "window from (UTC)").replace("window_end", "up to") for name in labels]
    table(out, [*headings, "estimate", "stderr", "95% interval"], cells, left=len(labels))
    if any(each[len(labels)] == NEAR_ZERO for each in cells):
        out.print(NEAR_ZERO_NOTE)
    for name in dict.fromkeys(row["statistic"] for row in rows):
        if subject := displays[name].subject:
            out.print(f"{printable(name)}: {subject}.")


def table(out: Console, headings: Sequence[str], rows: Iterable[Sequence[str]], left: int) -> None:
    """The first `left` columns hold text, and the rest numbers."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for at, heading in enumerate(headings):
        grid.add_column(heading, justify="left" if at < left else "right", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    out.print(grid, soft_wrap=False)
