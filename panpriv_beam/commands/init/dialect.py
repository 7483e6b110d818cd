"""The dialect of a delimited log, as settings for its job file.

Why this is private: it comes from the headers alone. How a writer escapes quotes shows only in rows, perhaps in one
person's, so that is not written down. Each row is then read by itself.
"""

from panpriv_beam import storage
from panpriv_beam.connectors.files.splits import request_for
from panpriv_beam.connectors.source import Listing
from panpriv_beam.jobs.job import Job
from panpriv_beam.parsing.formats.access_log import access_log_parts
from panpriv_beam.parsing.formats.delimited.finding import find_header
from panpriv_beam.parsing.formats.delimited.reader import delimited_parts
from panpriv_beam.parsing.formats.detection import format_of
from panpriv_beam.running.batch_run import listing_of

_WORDS = {"\t": "tab", " ": "spaces"}


def dialect_of(job: Job) -> dict[str, str]:
    """Empty unless all the delimited files agree, and a delimiter would leave every other file as it is read now."""
    cleaner = job.cleaner(job.sources[0])
    delimiters = set[str | None]()
    for file in (listing_of(job, job.sources[0]) or Listing([])).files:
        request = request_for(file, cleaner)
        with storage.naming(file.path):
            reader, head = format_of(request)
            if reader is delimited_parts:
                header = find_header(head, request)
                delimiters.add(None if header.is_log or header.is_one_column else header.delimiter)
            elif reader is access_log_parts:
                return {}
    delimiter = delimiters.pop() if len(delimiters) == 1 else None
    return {"delimiter": _WORDS.get(delimiter, delimiter)} if delimiter else {}
