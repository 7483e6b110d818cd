"""Users' text and times, as parts of file names."""

import urllib.parse

from panpriv_beam.aggregation.plan import Plan
from panpriv_beam.aggregation.result import Result
from panpriv_beam.windowing import windows


def text_in_name(text: str) -> str:
    """Escaped, so that it cannot name another folder or another file."""
    return urllib.parse.quote(text, safe="").replace(".", "%2E")


def time_in_name(time: int) -> str:
    return windows.iso(time).replace(":", "").replace("-", "")


def sketch_name(result: Result, plan: Plan) -> str:
    """statistic.key.start.sketch."""
    parts = [text_in_name(text) for text in (result.statistic, result.key) if text]
    start = plan.timeline.bounds(result.step)[0]
    return ".".join([*parts, *([] if start is None else [time_in_name(start)]), "sketch"])
