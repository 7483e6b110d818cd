"""What each name in a `state_dir` has meant. The record knows a statistic by its name, so little of that may change.

Its bounds may, and its listed keys may grow. Each such change is noted with its date, for the guarantee file.
"""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.definitions import definition_of
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.values.cleaning import Query
from panpriv_beam.publishing.record import Entry, Record
from panpriv_beam.windowing.windows import LATEST, instant, iso, now

_SIZING = ("epsilon", "delta", "expected", "max_bytes", "salt", "pan_private", "neighbors")
_BOUNDS = ("bounds", "cap", "keys_per_id", "events_per_id")
_REMEDY = "Restore that, or give it a new name, under which it starts afresh."


@dataclass
class Meanings:
    digests: dict[str, dict[str, str]] = field(default_factory=dict)
    """By statistic, of what must stay as it is."""
    definitions: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By statistic: its latest `definition`, and the `changes` that led to that."""
    warnings: list[str] = field(default_factory=list)
    """Of the changes that this run makes."""

    def take(self, job: Job, record: Record) -> None:
        """Raises if a name would mean something else than it has."""
        for query in job.queries:
            for name in query.plan.given:
                self._take(name, query, definition_of(job, name), record)

    @property
    def closed_until(self) -> dict[str, int]:
        """By statistic: what is recorded of a window that ends by this time is all of it, whatever keys it lacks.

        Other bounds or keys would count an ID under other keys, so the rest of it would be a second release.
        """
        last_ends = {name: each["changes"][-1]["after"] for name, each in self.definitions.items() if each["changes"]}
        return {name: LATEST if end is None else instant("A time in job.json", end) for name, end in last_ends.items()}

    def _take(self, name: str, query: Query, today: dict[str, Any], record: Record) -> None:
        noted = self.definitions.get(name, {"definition": today, "changes": []})
        earlier = noted["definition"]
        but_for_bounds = _digests(name, query, earlier)
        before = self.digests.get(name, but_for_bounds)
        changed = [what for what, each in but_for_bounds.items() if before.get(what) != each]
        if refused := [what for what in changed if what != "keys"]:
            raise PanprivError(f"statistics.{name} has changed its {refused[0]} since it used state_dir. {_REMEDY}")

        changes = {
            each: (earlier.get(each), today.get(each)) for each in _BOUNDS if earlier.get(each) != today.get(each)
        }
        has_other_unit = earlier.get("amount_scale") != today.get("amount_scale")
        entries = record.of_statistic(name) if changed or changes or has_other_unit else []
        if entries and has_other_unit:
            raise PanprivError(
                f"input.amount_scale was {earlier['amount_scale']} when statistics.{name} last used state_dir, so its "
                f"series would change its unit. {_REMEDY}"
            )
        if entries and changed:
            keys = {key for entry in entries for key in entry.rows}
            if not keys.issubset(query.plan.keys or ()):
                raise PanprivError(
                    f"statistics.{name} has changed its keys since it used state_dir. Listed keys can only be added. "
                    f"{_REMEDY}"
                )
            changes["keys"] = (earlier["keys"] if name in self.definitions else len(keys), today["keys"])
        new = self._noted_changes(name, changes, entries) if entries else []
        self.digests[name] = _digests(name, query, today)
        self.definitions[name] = {"definition": today, "changes": [*noted["changes"], *new]}

    def _noted_changes(self, name: str, changes: dict[str, tuple[Any, Any]], entries: list[Entry]) -> list[Any]:
        last = max((entry.release for entry in entries), key=lambda release: release.end or 0)
        if changes and last.whole_end not in (None, last.end):
            raise PanprivError(
                f"statistics.{name} has changed its {next(iter(changes))} within a window of running totals, in which "
                f"an ID could then count twice. Restore that until the step that ends at {iso(last.whole_end or 0)} is "
                "published, or give it a new name."
            )
        after = None if last.end is None else iso(last.end)
        for setting, (old, new) in changes.items():
            if setting == "keys":
                self.warnings.append(f"{name} has {new:,} keys, not {old:,}. Recorded windows do not get the new ones.")
            else:
                self.warnings.append(
                    f"{name} has changed its {setting} from {old} to {new}, so its new windows and corrections cannot "
                    "be compared with the recorded ones. The guarantee file has the date."
                )
        return [
            {"date": iso(now())[:10], "after": after, "setting": setting, "from": old, "to": new}
            for setting, (old, new) in changes.items()
        ]


def _digests(name: str, query: Query, definition: dict[str, Any]) -> dict[str, str]:
    """With the bounds of that definition."""
    selection, plan, _ = query
    statistic = plan.statistics[name]
    counted = {
        key: definition.get(key, value) if key in _BOUNDS else value
        for key, value in statistic.settings.items()
        if key not in _SIZING
    }
    of_totals = [definition.get("keys_per_id", plan.keys_per_id)] if plan.timeline.has_running_totals else []
    return {
        "type or settings": digest([statistic.type, counted, *of_totals]),
        "window": digest(plan.timeline.windows and dataclasses.astuple(plan.timeline.windows)),
        "keys": digest(sorted(plan.keys or ())),
        "fields or where": digest(selection.identity),
    }


def digest(settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=repr).encode()).hexdigest()[:16]
