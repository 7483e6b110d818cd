"""A plan on a terminal."""

import html
from typing import Any

from rich.console import Console
from rich.text import Text

from panpriv_beam.commands.terminal import console, table
from panpriv_beam.commands.wording import number, printable, size

_SETTINGS = {"noise": "noise", "noise_and_seal": "noise and seal", "seal_alone": "sealed sketch with no noise"}


class Plan(dict[str, Any]):
    """A dict that a notebook shows as the command prints it."""

    def _repr_html_(self) -> str:
        out = console()
        with out.capture() as captured:
            show_plan(self, out)
        return f'<pre style="white-space: pre-wrap">{html.escape(Text.from_ansi(captured.get()).plain)}</pre>'


def show_plan(result: dict[str, Any], out: Console) -> None:
    if budget := result.get("budget"):
        out.print(Text(printable(budget["text"]), style="bold"))
        out.print(
            f"Corrections left: {budget['corrections_left']:,}, each of all the windows that hold one time. "
            f"They come out of budget.reserved, which is {budget['reserved']:g}.\n"
        )
    for name, planned in result["statistics"].items():
        out.print(Text(f"{printable(name)} ({planned['type']})", style="bold"))
        if planned["state"] == "table":
            _show_table(out, planned)
        else:
            _show_errors(out, planned)
        smallest = planned["smallest_detectable"]
        what = (
            "count that is found four times in five" if planned["finds_items"] else "value that can be told from zero"
        )
        out.print(f"Smallest {what}: {'none' if smallest is None else number(smallest)}.")
        for sized in planned.get("by_key", ()):
            keys = ", ".join(sized["keys"][:3]) + (
                f" and {len(sized['keys']) - 3:,} more" if len(sized["keys"]) > 3 else ""
            )
            out.print(
                f"{printable(keys)}: a standard error of {number(sized['stderr'])} at {number(sized['sized_for'])}."
            )
        if "share" in planned:
            out.print(f"Share: {planned['share']:.1%} of the budget, over {planned['releases']:,} windows.")
        if planned["bytes"]:
            out.print(
                f"Budget: epsilon {planned['epsilon']:.4g} = {planned['state_epsilon']:.4g} for the state + "
                f"{planned['release_epsilon']:.4g} for the release. State: {size(planned['bytes'])} a key and window."
            )
        if best := planned.get("best_keys_per_id"):
            out.print(
                f"The best keys_per_id is {best}: a standard error of {number(planned['stderr_at_best_keys_per_id'])}."
            )
        if "epsilon_needed" in planned:
            needed, wanted = planned["epsilon_needed"], number(planned["wanted_stderr"])
            advice = (
                "no epsilon is enough; use fewer keys or raise max_bytes" if needed is None else f"epsilon {needed:g}"
            )
            whose = "a budget of " if needed and "budget_needed" in planned else ""
            out.print(f"For a standard error of {wanted}: {whose}{advice}.")
        out.print()
    if not budget:
        cells = f" and {size(result['bytes_per_window'])} of state" if result["bytes_per_window"] else ""
        out.print(
            f"Each window costs epsilon {result['epsilon_per_window']:.4g}{cells}."
            f" Windows open at once: {result['open_windows'] or 'all that the input has'}."
        )
        out.print(printable(result["total"]["text"]))
    if (spent := result.get("spent")) and (spent["releases"] or not budget):
        out.print(Text("\nSpent so far, by the record in state_dir", style="bold"))
        so_far = [
            (name, f"{each['releases']:,}", f"{each['epsilon']:.4g}", f"{each['published_epsilon']:.4g}")
            for name, each in spent["statistics"].items()
        ]
        table(out, ["statistic", "releases", "epsilon", "of the published numbers alone"], so_far, left=1)
        out.print(printable(spent["text"]))
    if lifetime := result.get("lifetime"):
        _show_lifetime(out, lifetime)
    out.print(Text("\nThe guarantee, for each new window", style="bold"))
    for name, planned in result["statistics"].items():
        out.print(f"{printable(name)}: {planned['guarantee']['text']}")
    for note in [result["not_covered"], *result["notes"]]:
        out.print(note)
    for warning in result["warnings"]:
        out.print(Text(f"\nWarning: {printable(warning)}", style="yellow"))


def _show_errors(out: Console, planned: dict[str, Any]) -> None:
    rows = [
        (number(row["value"]), *(_error(row["stderr_by_setting"][name], row["value"]) for name in _SETTINGS))
        for row in planned["errors"]
    ]
    headings = [f"{text} (this job)" if name == planned["setting"] else text for name, text in _SETTINGS.items()]
    table(out, ["true value", f"standard error with {headings[0]}", *headings[1:]], rows, left=0)


def _show_table(out: Console, planned: dict[str, Any]) -> None:
    of = f" of the {planned['error_of']}" if planned["error_of"] else ""
    out.print(
        f"A table of IDs, with {planned['noise'].capitalize()} noise. "
        f"Standard error{of}: {number(planned['errors'][0]['stderr'])}, whatever the value."
    )
    if planned["threshold"]:
        out.print(f"A key is shown if its noisy count of IDs reaches {planned['threshold']:,}.")


def _error(stderr: float, value: float) -> str:
    return f"{number(stderr)} ({stderr / value:.1%})" if value else number(stderr)


def _show_lifetime(out: Console, lifetime: dict[str, Any]) -> None:
    whose = "One ID's budget" if lifetime["protects_ids"] else "The budget of a bounded amount in each window"
    out.print(Text(f"\n{whose}, over {lifetime['windows']:,} windows", style="bold"))
    if not lifetime["protects_ids"]:
        out.print("A statistic here protects events, not people: someone with many events has no such bound.")
    if lifetime["own_delta"]:
        out.print(f"The statistics' own deltas add {lifetime['own_delta']:.3g} to each. A budget counts more tightly.")
    intrusion = f"with one intrusion, which finds {lifetime['exposed_windows']:,} of them"
    rows = []
    for label, budget in (
        ("published numbers alone", lifetime["published_only"]),
        (intrusion, lifetime["with_one_intrusion"]),
    ):
        if budget is None:
            rows.append((label, "no guarantee", "no guarantee"))
        else:
            tighter = budget["epsilon_with_delta"]
            rows.append(
                (
                    label,
                    f"{budget['epsilon']:.4g}",
                    f"{tighter:.4g}" if tighter is not None else "needs the accounting extra",
                )
            )
    table(out, ["", "epsilon", f"epsilon at delta {lifetime['delta']:g}"], rows, left=1)
