"""An evaluation on a terminal."""

from typing import Any

from rich.text import Text

from panpriv_beam.commands.evaluate.errors import CAUSES
from panpriv_beam.commands.terminal import console, table
from panpriv_beam.commands.wording import number, printable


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
    out.print()
    for name, each in result["statistics"].items():
        cause = f"most of the error is {each['cause'].replace('_', ' ')}. " if each["cause"] else ""
        out.print(f"{printable(name)}: {cause}{each['advice']}")
    out.print(
        "Errors are root mean squares. Nothing was published or recorded. "
        "A setting taken from here shows a little of the data: round it."
    )
