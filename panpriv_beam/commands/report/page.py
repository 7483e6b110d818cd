"""A file of estimates as one self-contained HTML page, or a PNG."""

import glob
import importlib.resources
import importlib.util
import io
import os
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from panpriv_beam.commands import wording
from panpriv_beam.commands.cautions import CORRELATED
from panpriv_beam.commands.report import guarantees
from panpriv_beam.commands.report.guarantees import ByName, Cost, Stated
from panpriv_beam.connectors import estimates_file
from panpriv_beam.connectors.estimates_file import Row
from panpriv_beam.errors import PanprivError
from panpriv_beam.sketches.statistic import Display
from panpriv_beam.statistics.registry import display_of
from panpriv_beam.storage import naming, write_whole

_TABLE_ROWS, _MOST_PIXELS = 500, 30_000
_GREY = "#3c444d"
_LINE_POINTS = 1400
"""The characters that fit on a line of a picture, times their font's size."""
_LINE_INCHES_PER_POINT = 0.019


class _Section(NamedTuple):
    name: str
    guarantee: dict[str, Any]
    charts: list[Any]
    latest: list[Row]
    display: Display | None
    windows: int


def report(estimates: str | os.PathLike[str], output: str | os.PathLike[str] = "report.html") -> None:
    """Draws a file of estimates, or a folder or glob of them, to a path that ends in .html or .png."""
    target = Path(output)
    if target.suffix.lower() not in (".html", ".png"):
        raise PanprivError("The report's name must end in .html or .png.")
    if not all(map(importlib.util.find_spec, ("matplotlib", "jinja2"))):
        raise PanprivError("report needs matplotlib and Jinja2. Install this package with its report extra.")
    import matplotlib

    from panpriv_beam.commands.report import charts

    paths = _files(os.fspath(estimates))
    rows, stated = _rows(paths), Stated.beside(paths)
    with matplotlib.rc_context(charts.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|AutoDateLocator")
        by_statistic = charts.grouped(rows, "statistic")
        sections = [_section(name, members, stated.of(name, members)) for name, members in by_statistic.items()]
        by_name = stated.with_those_unseen({each.name: each.guarantee for each in sections})
        draw = _picture if target.suffix.lower() == ".png" else _page
        headline, details = stated.cost(rows, by_name)
        content = draw(sections, by_name, Cost(headline, f"{details} {guarantees.on_intervals(by_name)}".strip()))
    with naming(target):
        write_whole({str(target): content})


def _section(name: str, rows: list[Row], guarantee: dict[str, Any]) -> _Section:
    from panpriv_beam.commands.report.charts import charts_of

    display, windows = display_of(guarantee.get("type")), len({row["window_start"] for row in rows})
    rows = [wording.marked_if_unknown(row, guarantee.get("definition", {}).get("bounds")) for row in rows]
    latest = [row for row in rows if _window(row) == _window(rows[-1])]
    if not (display and display.subject) and latest[0]["item"] != "1":  # A histogram keeps its order too.
        latest.sort(key=lambda row: -row["value"])
    return _Section(name, guarantee, list(charts_of(rows, display)), latest, display, windows)


def _files(pattern: str) -> list[Path]:
    if os.path.isfile(pattern):
        return [Path(pattern)]
    found = Path(pattern).iterdir() if os.path.isdir(pattern) else map(Path, glob.glob(pattern))
    paths = sorted(path for path in found if path.suffix.lower() in (".jsonl", ".csv", ".parquet"))
    if not paths:
        raise PanprivError(f"{pattern!r} matches no file of estimates. Give the path that `panpriv run` wrote.")
    return paths


def _rows(paths: list[Path]) -> list[Row]:
    """A row that was delivered twice counts once."""
    rows: dict[str, Row] = {}
    for path in paths:
        with naming(path):
            for row in estimates_file.decode(path.read_bytes()):
                if rows.setdefault(estimates_file.identity(row), row) != row:
                    raise PanprivError("Two rows give different values for one window. Report on one run at a time.")
    if not rows:
        raise PanprivError(f"{paths[0]}: It holds no estimates, so there is nothing to draw.")
    return sorted(rows.values(), key=_window)


def _window(row: Row) -> tuple[str, ...]:
    return tuple((row[edge] or "").rstrip("Z") for edge in estimates_file.TIMES)


def _page(sections: list[_Section], by_name: ByName, cost: Cost) -> bytes:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "svg": _svg,
        "estimate": wording.estimate,
        "interval": wording.interval,
        "text": wording.printable,
        "time": wording.short_time,
    }
    template = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    own, shared = guarantees.in_full(by_name)
    is_correlated = any(each.windows > 1 and not each.guarantee.get("is_table") for each in sections)
    words = {"cost": cost, "own": own, "shared": shared, "correlated": CORRELATED if is_correlated else ""}
    table = [guarantees.table_row(name, each) for name, each in by_name.items()]
    unseen = [name for name in by_name if name not in {each.name for each in sections}]
    page = environment.from_string(template)
    return page.render(
        sections=sections, unseen=unseen, most=_TABLE_ROWS, headings=guarantees.HEADINGS, table=table, **words
    ).encode()


def _figure(height: float) -> Any:
    from matplotlib.figure import Figure

    from panpriv_beam.commands.report.charts import WIDTH

    return Figure((WIDTH, height), layout="constrained")


def _drawn(chart: Any) -> Any:
    figure = _figure(chart.height)
    chart.draw(figure)
    return figure


def _svg(chart: Any) -> str:
    """Matplotlib escapes the text in it."""
    text = io.StringIO()
    _drawn(chart).savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]


def _picture(sections: list[_Section], by_name: ByName, cost: Cost) -> bytes:
    """Each part is laid out alone: with many in one figure, matplotlib's solver can stall."""
    from matplotlib import image

    parts = [_paragraphs([cost.headline], fontsize=10)]
    for section in sections:
        subject = section.display and section.display.subject
        parts.append(
            _text(
                wording.printable(section.name) + (f", {subject}" if subject else ""),
                0.3,
                fontsize=13,
                fontweight="bold",
            )
        )
        for chart in section.charts:
            parts += [_text(chart.caption, 0.2, color=_GREY), _drawn(chart)]
    small_print = [cost.details]
    for name, guarantee in by_name.items():
        _, protects, state, epsilon, _ = guarantees.table_row(name, guarantee)
        small_print.append(f"{name}: epsilon {epsilon} a window; protects {protects}; state: {state}.")
    parts.append(_paragraphs(small_print, fontsize=8.5))
    dpi, data = min(120, _MOST_PIXELS / sum(part.get_figheight() for part in parts)), io.BytesIO()
    image.imsave(data, np.vstack([_pixels(part, dpi) for part in parts]), format="png", dpi=dpi)
    return data.getvalue()


def _paragraphs(texts: list[str], fontsize: float) -> Any:
    lines = [line for text in texts for line in textwrap.wrap(wording.printable(text), int(_LINE_POINTS / fontsize))]
    return _text(
        "\n".join(lines), _LINE_INCHES_PER_POINT * fontsize * len(lines) + 0.12, color=_GREY, fontsize=fontsize
    )


def _text(words: str, height: float, **style: Any) -> Any:
    figure = _figure(height)
    figure.text(0.008, 0.5, words, va="center", **style)
    return figure


def _pixels(figure: Any, dpi: float) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())
