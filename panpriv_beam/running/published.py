"""Checks a `state_dir` against the job's output. One that was deleted or restored would release windows once more."""

from collections import Counter
from collections.abc import Iterator

from panpriv_beam.connectors.sink import Published
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import Job
from panpriv_beam.publishing.ledger import Ledger
from panpriv_beam.publishing.merges import INIT, MERGE
from panpriv_beam.publishing.record import Record
from panpriv_beam.windowing.windows import instant, iso


def check_record_is_whole(job: Job, record: Record) -> None:
    """In a user's pipeline a job writes no output, but the command may have written it."""
    sink = job.sink or job.spec.output.sink()
    if not (earlier := sink and sink.published()):
        return
    releases = [entry.release for entry in record.entries()]
    counts = Counter(release.statistic for release in Ledger(releases).releases)
    lacking = {name for name, count in earlier.releases.items() if count > counts[name]} - {INIT, MERGE}
    recorded = {(release.statistic, iso(release.end)) for release in releases if release.end is not None}
    lacking |= {row["statistic"] for row in earlier.rows if (row["statistic"], row["window_end"]) not in recorded}
    if lacking:
        raise PanprivError(
            f"The output has releases of {', '.join(sorted(lacking))} that state_dir does not record, so state_dir was "
            "deleted, is an old copy, or is another job's. Nothing was released, since that would spend the budget "
            f"again. Restore the latest state_dir. If it is lost: {'; '.join(_ways_on(job, earlier))}; and keep the "
            "old guarantee file, since what it has spent adds to what the new one says."
        )


def _ways_on(job: Job, earlier: Published) -> Iterator[str]:
    """A running total's open window cannot go on, since its first steps would be released again."""
    yield "name another output.path"
    written_until = max((row["window_end"] for row in earlier.rows), default=None)
    for name, plan in job.plan_of.items():
        last_end = max(filter(None, [earlier.last_ends.get(name), written_until]), default=None)
        if (windows := plan.timeline.whole_windows) and last_end:
            moment = instant("A time in the guarantee file", last_end)
            following = windows.between(moment, moment + 1)[0]
            is_begun = plan.timeline.has_running_totals and windows.bounds(following)[0] < moment
            yield f"set statistics.{name}.window.start to {iso(windows.bounds(following + is_begun)[0])}"
        elif earlier.releases.get(name):
            yield f"remove statistics.{name}, which has no windows"
