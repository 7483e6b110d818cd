"""`panpriv merge`: the union or overlap of sketches saved in files."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

from panpriv_beam import storage
from panpriv_beam.commands.terminal import console, show_estimates
from panpriv_beam.commands.wording import marked_if_unknown, printable
from panpriv_beam.connectors.estimates_file import finite
from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.estimate import Estimate
from panpriv_beam.privacy.guarantee import Guarantee
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.privacy.secret import Secret
from panpriv_beam.publishing.budget_note import check_merge_fits
from panpriv_beam.publishing.ledger import guarantee_record
from panpriv_beam.publishing.merges import Merge, folders_of, merges_in, note_merge
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.lineage import Lineage
from panpriv_beam.sketches.saving import NOT_SEALED
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.sketches.statistic import Display
from panpriv_beam.statistics.overlap import overlap
from panpriv_beam.statistics.registry import display_of, load
from panpriv_beam.windowing.windows import iso

_DEFAULT_VARIABLE = "PANPRIV_SECRET"
_CLAMPED = (
    "Warning: For the operator only: a cap, bounds and events_per_id apply to all the merged windows together. "
    "What they drop here could exceed the standard error, which the intervals do not allow for."
)


def merge_files(paths: Sequence[str], output: str | None, as_overlap: bool, secrets: Sequence[str]) -> dict[str, Any]:
    if as_overlap and (len(paths) != 2 or output):
        raise PanprivError("--overlap takes exactly two sketches, and gives no sketch to save.")
    if len({path if storage.is_remote(path) else os.path.realpath(path) for path in paths}) < len(paths):
        raise PanprivError("A sketch is named twice. Give each one once.")
    named = secrets or ([_DEFAULT_VARIABLE] if os.environ.get(_DEFAULT_VARIABLE) else [])
    seal = Seal.of(list(map(_reference, named)) or None)
    merged = _read(paths[0], seal)
    any_sealed, lineage = merged.guarantee.sealed, merged.lineage
    is_new = len(paths) > 1 or merged.released is None
    rows: list[tuple[str | None, Estimate]]
    if as_overlap:
        other = _read(paths[1], seal)
        rows, lineage = [(None, overlap(merged, other))], lineage.merged(other.lineage)
    else:
        for path in paths[1:]:
            other = _read(path, seal)
            any_sealed |= other.guarantee.sealed
            with storage.naming(path):
                merged.merge(other)
        rows, lineage = merged.statistic.rows(merged.release()), merged.lineage
    if merged.state.is_much_clamped(merged.statistic):
        console(stderr=True).print(_CLAMPED)
    guarantee = rows[0][1].guarantee if as_overlap else merged.guarantee
    earlier = [each for each in merges_in(folders_of(paths)) if not lineage.marks.isdisjoint(each.marks)]
    spent = guarantee.epsilon + sum(each.guarantee.epsilon for each in earlier)
    cost = merged.statistic.guarantee.release_epsilon if is_new else 0.0
    if is_new:
        _note(lineage, dataclasses.replace(guarantee.repeated(cost), state_epsilon=0.0), paths)
    if output:
        data = merged.to_bytes(seal if secrets or any_sealed else None)
        with storage.naming(output):
            storage.write_whole({output: data})
    spans = merged.lineage.spans
    return {
        "statistic": "overlap" if as_overlap else merged.statistic.type,
        "bounds": merged.statistic.settings.get("bounds"),
        "windows": [] if as_overlap else sorted({(iso(span.start), iso(span.end)) for span in spans}),
        "estimates": [
            {"item": item} | {name: finite(getattr(each, name)) for name in ("value", "stderr", "low", "high")}
            for item, each in rows
        ],
        "guarantee": guarantee_record(guarantee),
        "spent": {"new_release_epsilon": cost, "earlier_merges": len(earlier), "epsilon": round(spent, 9)},
    }


def show_merge(result: dict[str, Any]) -> None:
    out = console()
    show_estimates(
        out,
        [marked_if_unknown({"statistic": result["statistic"]} | row, result["bounds"]) for row in result["estimates"]],
        {result["statistic"]: display_of(result["statistic"]) or Display.COUNTS},
    )
    if result["windows"]:
        out.print(f"It covers {', '.join(' to '.join(span) for span in result['windows'])}.")
    out.print(result["guarantee"]["text"])
    spent = result["spent"]
    if spent["new_release_epsilon"]:
        out.print(
            f"This is a new release, which costs epsilon {spent['new_release_epsilon']:.4g} again at each call. "
            "Save it with -o to show it again at no cost."
        )
    if spent["earlier_merges"]:
        out.print(
            f"With the merges noted beside these sketches ({spent['earlier_merges']:,}), "
            f"they have cost at most epsilon {spent['epsilon']:.4g}."
        )


def _note(lineage: Lineage, guarantee: Guarantee, paths: Sequence[str]) -> None:
    """Raises if the budget of the job that saved them cannot pay. Nothing of the release has been shown yet."""
    start = min((span.start for span in lineage.spans), default=None)
    end = max((span.end for span in lineage.spans), default=None)
    merge = Merge(sorted(lineage.marks), start, end, guarantee)
    check_merge_fits(merge.release(), folders_of(paths))
    try:
        note_merge(merge, folders_of(paths))
    except OSError:
        console(stderr=True).print(
            "Warning: No note of this release can be written beside the sketches, so no ledger counts it."
        )


def _reference(text: str) -> Secret:
    name = text.removeprefix("${").removesuffix("}")
    if name in os.environ:
        return Secret.from_env(name)
    if os.path.exists(text):
        return Secret.from_file(text)
    raise PanprivError(
        "--secret names neither an environment variable that is set nor a file. "
        "Give the variable's name without $, never the secret itself."
    )


def _read(path: str, seal: Seal | None) -> Sketch:
    with storage.naming(path), storage.open_raw(path) as file:
        start = file.read(byte_format.PREFIX_BYTES)
        rest = byte_format.declared_length(start) - len(start)
        with warnings.catch_warnings(action="ignore"):
            sketch = load(start + file.read(rest + 1), seal)
    if seal and not sketch.guarantee.sealed:
        console(stderr=True).print(f"Warning: {printable(path)}: {NOT_SEALED}")
    return sketch
