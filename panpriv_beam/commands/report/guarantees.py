"""The guarantee files beside some estimates, as one table and a few sentences."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from panpriv_beam.commands import wording
from panpriv_beam.connectors.estimates_file import GUARANTEE_SUFFIX, Row
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.definitions import BOUNDING
from panpriv_beam.jobs.guarantee_file import in_words

ByName = dict[str, dict[str, Any]]
"""Each statistic's guarantee, as its file has it."""

HEADINGS = ("statistic", "protects", "stored state", "epsilon a window", "delta")
_STATES = {
    (True, True): "noise and seal",
    (True, False): "noise",
    (False, True): "sealed",
    (False, False): "not protected",
}


class Cost(NamedTuple):
    headline: str
    """One sentence, with which the report opens."""
    details: str


class Stated(NamedTuple):
    statistics: ByName
    ledgers: list[tuple[float, str]]
    """What each file's ledger had spent, in numbers and in words."""
    budgets: list[Cost | None]

    @classmethod
    def beside(cls, paths: list[Path]) -> "Stated":
        """A stream's files are named after their windows, and share the guarantee of the name without that part."""
        names = {name for path in paths for name in (path, path.with_stem(path.stem.rpartition("-")[0] or path.stem))}
        found = cls({}, [], [])
        for path in (Path(f"{name}{GUARANTEE_SUFFIX}") for name in sorted(names, key=lambda name: name in paths)):
            if path.is_file():
                try:
                    content = json.loads(path.read_bytes())
                    found.statistics.update({name: dict(each) for name, each in content["statistics"].items()})
                    if spent := content.get("spent"):
                        found.ledgers.append((float(spent["epsilon"]), str(spent["text"])))
                    found.budgets.append(_of_budget(content) if "budget" in content else None)
                except (ValueError, LookupError, TypeError, AttributeError):
                    raise PanprivError(
                        f"{path}: It is not a guarantee that `panpriv run` wrote. Restore or remove it."
                    ) from None
        return found

    def of(self, name: str, rows: list[Row]) -> dict[str, Any]:
        known, epsilon = self.statistics.get(name, {}), max(row["epsilon"] for row in rows)
        if epsilon <= known.get("epsilon", 0) * (1 + 1e-9):
            return known
        text = f"epsilon = {epsilon:.4g}. The guarantee file of these estimates is not beside them."
        return {"type": known.get("type"), "epsilon": epsilon, "text": text}

    def with_those_unseen(self, shown: ByName) -> ByName:
        """A statistic that found no key has no rows, but it has a state and spends its budget."""
        return shown | {name: each for name, each in self.statistics.items() if name not in shown}

    def cost(self, rows: list[Row], by_name: ByName) -> Cost:
        """The one budget, if one covers these rows. Otherwise what they cost, and the ledger's words if it has more.

        Each statistic spends its epsilon once a window, however many keys, items and steps it has.
        """
        are_all_known = all("pan_private" in each for each in by_name.values())
        if len(self.budgets) == 1 and (of_budget := self.budgets[0]) and are_all_known:
            return of_budget
        costliest_last = sorted(rows, key=lambda row: row["epsilon"])
        spent = {(row["statistic"], row["window_start"]): row["epsilon"] for row in costliest_last}
        epsilon, delta = sum(spent.values()), sum(by_name[name].get("delta", 0) for name, _ in spent)
        headline = f"All the statistics and windows here{_span(rows)} together cost {in_words(epsilon, delta)}."
        sentences = []
        if of_events := [name for name, each in by_name.items() if not each.get("protects_ids", True)]:
            sentences.append(f"For {', '.join(of_events)} that bounds a few events in each window, not a person.")
        sentences += [text for in_ledger, text in self.ledgers if in_ledger > epsilon * (1 + 1e-9)]
        return Cost(headline, " ".join(sentences))


def _of_budget(content: dict[str, Any]) -> Cost:
    """An earlier release added costs up plainly, which says little beside a budget."""
    budget = content["budget"]
    is_composed = "events_of_a_stretch" in budget
    details = " ".join([budget["text"], *([content["spent"]["text"]] if is_composed else [])])
    return Cost(_headline_of(budget, bool(content.get("has_state_dir"))), details)


def _headline_of(budget: dict[str, Any], has_state_dir: bool) -> str:
    limit = in_words(budget["epsilon"], budget["delta"])
    if budget["spent"] is None or budget["spent"] > budget["epsilon"] * (1 + 1e-9):
        return f"The budget of {limit} is OVERSPENT."
    if not budget["covers"]:
        return "The budget does not limit what a person loses to these statistics."
    statistics = ", ".join(budget["covers"]) if budget["apart"] else "these statistics"
    windows = f"the windows that end within any {budget['per']}" if budget["per"] else "all windows"
    subject = "One ID" if has_state_dir else "In one run, an ID"
    return f"{subject} loses at most {limit} to {statistics}, over {windows}."


def on_intervals(by_name: ByName) -> str:
    """What they leave out, and where a series has a break."""
    bounded = [name for name, each in by_name.items() if "intervals" in each.get("definition", {})]
    sentences = [f"{', '.join(bounded)}: {BOUNDING}"] if bounded else []
    for name, each in by_name.items():
        for change in each.get("changes", ()):
            old, new = change.get("from"), change.get("to")
            sentences.append(
                f"On {change.get('date')}, {name} changed its {change.get('setting')} from {old} to {new}."
            )
    return " ".join(sentences)


def _span(rows: list[Row]) -> str:
    starts, ends = ([row[edge] for row in rows if row[edge]] for edge in ("window_start", "window_end"))
    if not (starts and ends):
        return ""
    return f", from {wording.short_time(min(starts))} to {wording.short_time(max(ends))} UTC,"


def table_row(name: str, guarantee: dict[str, Any]) -> tuple[str, ...]:
    is_known = "pan_private" in guarantee
    protects = "a whole ID" if guarantee.get("protects_ids", True) else "events, not people"
    state = _STATES[bool(guarantee.get("pan_private")), bool(guarantee.get("sealed"))]
    epsilon = f"{guarantee.get('epsilon', 0):.4g}"
    return (
        (name, protects, state, epsilon, f"{guarantee.get('delta', 0):.2g}")
        if is_known
        else (name, "unknown", "unknown", epsilon, "unknown")
    )


def in_full(guarantees: ByName) -> tuple[dict[str, str], str]:
    """Each statistic's own words, and the assumptions that they all share."""
    lists = [each.get("assumptions", []) for each in guarantees.values()]
    shared = [text for text in lists[0] if len(lists) > 1 and all(text in each for each in lists)]
    own = {name: str(each.get("text")) for name, each in guarantees.items()}
    for text in shared:
        own = {name: words.replace(f" {text}", "") for name, words in own.items()}
    return own, " ".join(map(str, shared))
