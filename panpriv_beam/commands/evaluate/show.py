"""An evaluation on a terminal."""

from typing import Any

from rich.text import Text

from panpriv_beam.commands.evaluate.errors import CAUSES
from panpriv_beam.commands.terminal import console, table
from panpriv_beam.commands.wording import number, printable, short_time

_OF_A_ROW = ("exact", "error", *CAUSES)


def show_evaluation(result: dict[str, Any]) -> None:
    out = console()
    out.print(Text(result["notice"] + "\n", style="bold red"))
    rows = [
        (
            name + (f" ({each['of_item']})" if each["of_item"] else ""),
            f"{each['compared']:,}",
            *("" if each[what] is None else number(each[what]) for what in ("error", *CAUSES)),
            "" if each["keys_found"] is None else f"{each['keys_found']:.0%}",
        )
        for name, each in result["statistics"].items()
    ]
    table(out, ["statistic", "rows", "error", "from noise", "keys left out", "clamping", "keys found"], rows, left=1)
    out.print(Text("\nThe worst rows", style="bold"))
    worst = [
        (name, row["key"] or "", short_time(row["window_start"] or ""), *(number(row[what]) for what in _OF_A_ROW))
        for name, each in result["statistics"].items()
        for row in each["worst_rows"]
    ]
    headings = ["statistic", "key", "window from (UTC)", "exact", "error", "noise", "keys left out", "clamping"]
    table(out, headings, worst, left=3)
    out.print()
    for name, each in result["statistics"].items():
        cause = f"the error to mend first is {each['cause'].replace('_', ' ')}. " if each["cause"] else ""
        out.print(f"{printable(name)}: {cause}{each['advice']}")
    out.print(
        "Errors are root mean squares. Nothing was published or recorded. "
        "A setting taken from here shows a little of the data: round it."
    )
