"""What a saved sketch holds: its settings, design and laws in the header; its cells, release and marks in the body."""

import dataclasses
import functools
import json
import warnings
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from panpriv_beam import checks, limits
from panpriv_beam.cells.levels import RANGE, Levels
from panpriv_beam.cells.state import Law
from panpriv_beam.compat import format_1
from panpriv_beam.errors import PanprivError
from panpriv_beam.mechanisms.base import Design
from panpriv_beam.privacy.seal import Seal, needed
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.base_state import ShardIndex
from panpriv_beam.sketches.by_name import from_settings
from panpriv_beam.sketches.cell_state import CellState
from panpriv_beam.sketches.contents import Contents, Spent
from panpriv_beam.sketches.lineage import Lineage, Span
from panpriv_beam.sketches.scope import Scope
from panpriv_beam.sketches.settings import Settings
from panpriv_beam.sketches.sizing import ARCS
from panpriv_beam.sketches.table_state import TableState
from panpriv_beam.tables import packing

_INVALID = "The saved sketch is not valid: its parts do not agree. Save it again with to_bytes()."
NOT_SEALED = (
    "The saved sketch is not sealed, although a secret was given: anyone who could reach it may have read or replaced "
    "it. If it is from before the secret, save it again with the secret."
)
_SEALED = {"sealed": True}
_SEALED_TEXT = b'{"sealed":true}'
_CONTEXT = b"saved sketch"


class _Header(NamedTuple):
    statistic: Settings
    shard_index: ShardIndex
    laws: tuple[Law, ...]
    spent: Spent
    released: int
    marks: int
    overlaps: int
    spans: tuple[Span, ...]
    run: str | None
    is_corrected: bool = False


def write(sketch: Contents, seal: Seal | None = None) -> bytes:
    """A sealed sketch is an envelope whose body is the whole plain one, encrypted."""
    statistic, lineage, spent = sketch.statistic, sketch.lineage, sketch.spent
    packed = sketch.state.packed(statistic, sketch.released)
    header: dict[str, Any] = {
        "type": statistic.type,
        "settings": statistic.settings,
        "scope": {
            name: value for name, value in vars(statistic.scope).items() if name not in ("sealed", "keeps_cells")
        },
        "place": vars(sketch.shard_index),
        "spent": {"state": spent.state, "releases": spent.releases, "overlaps": len(spent.overlaps)},
        "lineage": {"marks": len(lineage.marks), "spans": lineage.spans, "run": lineage.run},
    }
    released = [sums.astype("<i8").tobytes() for sums in sketch.released or ()]
    marks = [np.array(sorted(each), "<u8").tobytes() for each in (lineage.marks, spent.overlaps)]
    plain = byte_format.encode(header | packed.header, [*packed.before, *released, *marks, *packed.after])
    if sketch.state.shows_its_size and seal:
        plain = packing.padded(plain, min(lineage.marks))
    if len(plain) > limits.SKETCH_BYTES + limits.HEADER_BYTES - 4096:
        raise PanprivError("The table is too large to save as one sketch. Use shorter windows, or give expected.")
    return byte_format.encode(_SEALED, [seal.close(plain, _CONTEXT)]) if seal else plain


def read(data: bytes, known: tuple[type[Settings], ...], seal: Seal | None = None) -> Contents:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise PanprivError(f"load takes bytes, not {type(data).__name__}. For a file, pass Path(name).read_bytes().")
    text, body = byte_format.decode(data)
    if sealed := text == _SEALED_TEXT:
        data = needed(seal, "The saved sketch").open(body, _CONTEXT, "The saved sketch")
        text, body = byte_format.decode(data[: byte_format.declared_length(data[: byte_format.PREFIX_BYTES])])
    elif seal:
        warnings.warn(NOT_SEALED, stacklevel=4)
    header = _parsed(text, byte_format.version_of(data), sealed, known)
    statistic, laws = header.statistic, header.laws
    if statistic.is_table:
        return _with_table(header, body)
    counts = [len(range(*header.shard_index.span(law.size))) for law in laws]
    lengths = [law.nbytes(count) for law, count in zip(laws, counts, strict=True)]
    lengths += [8 * block.size for block in statistic.mechanism.blocks] if header.released else []
    lengths += [8 * header.marks, 8 * header.overlaps]
    if sum(lengths) != len(body):
        raise PanprivError(_INVALID)
    *pieces, marks, overlaps = (
        body[end - length : end] for length, end in zip(lengths, accumulate(lengths), strict=True)
    )
    cells = [law.unpack(piece, count) for law, piece, count in zip(laws, pieces, counts, strict=False)]
    if not all(law.holds(state) for law, state in zip(laws, cells, strict=True)):
        raise PanprivError(_INVALID)
    sums = [np.frombuffer(piece, "<i8").astype(np.int64) for piece in pieces[len(laws) :]]
    if header.marks:
        lineage = Lineage(_marks(marks), header.spans, header.run)
    else:
        lineage = format_1.lineage_of(statistic, sum(counts), b"".join(pieces[: len(laws)]))
    spent = dataclasses.replace(header.spent, overlaps=_marks(overlaps))
    released = sums if header.released else None
    return Contents(
        statistic, header.shard_index, CellState(laws, cells, header.is_corrected), spent, lineage, released
    )


def _with_table(header: _Header, body: memoryview) -> Contents:
    """`released` is how many numbers its release has."""
    edges = list(accumulate([8 * header.released, 8 * header.marks, 8 * header.overlaps]))
    try:
        (rows,) = packing.unpacked(body[edges[2] :])
    except (ValueError, pa.ArrowException):
        raise PanprivError(_INVALID) from None
    measure = header.statistic.table_mechanism.measure
    most = max(measure.most_samples, 1)
    is_compact = (rows.ids[1:] >= rows.ids[:-1]).all() and (rows.ids[most:] > rows.ids[:-most]).all()
    has_its_samples = rows.most_samples == measure.most_samples or not rows.size
    if len(rows.totals) != measure.columns or not (is_compact and has_its_samples):
        raise PanprivError(_INVALID)
    released = [np.frombuffer(body[: edges[0]], "<i8").astype(np.int64)] if header.released else None
    lineage = Lineage(_marks(body[edges[0] : edges[1]]), header.spans, header.run)
    spent = dataclasses.replace(header.spent, overlaps=_marks(body[edges[1] : edges[2]]))
    return Contents(header.statistic, header.shard_index, TableState(rows), spent, lineage, released)


def _marks(data: memoryview) -> frozenset[int]:
    return frozenset(np.frombuffer(data, "<u8").tolist())


@functools.lru_cache(maxsize=128)
def _parsed(text: bytes, version: int, sealed: bool, known: tuple[type[Settings], ...]) -> _Header:
    try:
        header = json.loads(text)
        design = header["design"] and _design(header["design"])
        scope = dataclasses.replace(Scope.from_json(header["scope"], sealed), keeps_cells=bool(design))
        statistic = from_settings(known, header["type"], header["settings"]).scoped(scope, design)
        if statistic.is_table == bool(design) or (statistic.pan_private and design.exact_counters):
            raise ValueError
        shards = checks.whole("shards", header["place"]["shards"], 1, 2**20)
        key = checks.whole("key", header["place"]["key"], 0, statistic.scope.keys - 1)
        shard_index = ShardIndex(key, checks.whole("shard", header["place"]["shard"], 0, shards - 1), shards)
        laws = tuple(_law(*pair) for pair in zip(header["laws"], statistic.counting.laws, strict=True))
        spent = Spent(
            checks.real("state", header["spent"]["state"], statistic.guarantee.state_epsilon, 1e300),
            checks.real("releases", header["spent"]["releases"], 0, 1e300),
        )
        released = checks.whole("released", int(header["released"]), 0, 2**20)
        if version == 1:
            return _Header(statistic, shard_index, laws, spent, released, 0, 0, (), None)
        lineage = header["lineage"]
        marks = checks.whole("marks", lineage["marks"], 1, limits.MARKS)
        overlaps = checks.whole("overlaps", header["spent"]["overlaps"], 0, 2**32)
        spans = tuple(Span(str(stream), int(start), int(end)) for stream, start, end in lineage["spans"])
        run, is_corrected = lineage["run"] or None, bool(header.get("corrected"))
        return _Header(statistic, shard_index, laws, spent, released, marks, overlaps, spans, run, is_corrected)
    except PanprivError as error:
        raise PanprivError(f"The saved sketch cannot be opened: {error} A newer release may have saved it.") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError):
        raise PanprivError(_INVALID) from None


def _design(saved: dict[str, Any]) -> Design:
    cells = tuple(checks.whole("cells", count, 1, 8 * limits.SKETCH_BYTES) for count in saved["levels"]["cells"])
    widths = tuple(checks.whole("widths", width, 1, RANGE) for width in saved["levels"]["widths"])
    if not 0 < len(cells) <= 64 or sum(a * b for a, b in zip(cells, widths, strict=True)) > RANGE + cells[0]:
        raise ValueError
    release = checks.whole("release", saved["release"], 1, 1000)
    arc = checks.whole("arc", saved["arc"], min(ARCS), max(ARCS))
    return Design(
        Levels(cells, widths), release, arc, checks.flag("exact_counters", saved.get("exact_counters", False))
    )


def _law(saved: dict[str, Any], newborn: Law) -> Law:
    def integers(value: Any) -> Any:
        return tuple(map(integers, value)) if isinstance(value, list) else checks.whole("a law", value, 0, 2**62)

    law = type(newborn)(**{name: integers(value) for name, value in saved.items() if name != "kind"})
    if saved["kind"] != newborn.kind or not law.fits(newborn):
        raise ValueError
    return law
