"""Checks a `state_dir` against the job's output. One that was deleted or restored would release windows once more."""

from collections import Counter

from panpriv_beam.connectors.sink import Sink
from panpriv_beam.errors import PanprivError
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.merges import INIT, MERGE
from panpriv_beam.publishing.record import Record
from panpriv_beam.windowing.windows import iso


def check_record_is_whole(sink: Sink, record: Record) -> None:
    if not (earlier := sink.published()):
        return
    releases = [entry.release for entry in record.entries()]
    counts = Counter(release.statistic for release in Ledger(releases).releases)
    lacking = {name for name, count in earlier.releases.items() if count > counts[name]} - {INIT, MERGE}
    recorded = {(release.statistic, iso(release.end)) for release in releases if release.end is not None}
    lacking |= {row["statistic"] for row in earlier.rows if (row["statistic"], row["window_end"]) not in recorded}
    if not lacking:
        return
    go_on = f", and set window.start to {earlier.last_end}" if earlier.last_end else ""
    raise PanprivError(
        f"The output has releases of {', '.join(sorted(lacking))} that state_dir does not record, so state_dir was "
        "deleted, is an old copy, or is another job's. Nothing was released, since that would spend the budget again. "
        f"Restore the latest state_dir. If it is lost, name another output.path{go_on}. Keep the old guarantee file "
        "then: what it has spent adds to what the new one says."
    )
