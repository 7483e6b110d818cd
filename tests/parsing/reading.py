"""Reads files as a job does, and gives the clean rows exactly."""

from collections import Counter
from pathlib import Path

from panpriv_beam.connectors.files.source import FileSource
from panpriv_beam.connectors.files.splits import find_splits
from panpriv_beam.jobs.job import load_job
from panpriv_beam.windowing.windows import iso

KEYS = ["x", "New York", "Köln", "NA", "DE", "F/R", "true", "7"]


def job_for(source, fields, deletions=True, **settings):
    statistics = {"n": {"type": "distinct_count", "epsilon": 1, "expected": 9, "deletions": deletions}}
    keys = KEYS if "key" in fields else None
    return load_job({"input": source, "fields": fields, "keys": keys, "statistics": statistics, **settings})


def as_rows(events, fields):
    (columns,) = events.by_query
    found = {"id": [each.decode(errors="backslashreplace") for each in columns.ids.text.view("binary").to_pylist()]}
    if not found["id"]:
        return []
    if "amount" in fields:
        found["amount"] = columns.amounts.tolist()
    if "key" in fields:
        found["key"] = [KEYS[at] if at >= 0 else None for at in columns.keys]
    if "time" in fields:
        found["time"] = list(map(iso, columns.times.tolist()))
    return list(zip(*(found[role] for role in fields), strict=True))


def read(path, fields, counts=None, deletions=True, split_bytes=None, window=None, **settings):
    job = job_for({"path": str(path), **settings}, fields, deletions, window=window)
    cleaner, counts = job.cleaner(job.sources[0]), Counter() if counts is None else counts
    splits = find_splits(
        str(path),
        cleaner,
        FileSource(cleaner.parsing, str(path)).listing(lambda _: False, True),
        split_bytes and (lambda _: split_bytes),
    )
    counts["splits"] = len(splits)
    return [row for split in splits for events in split.events(cleaner, counts) for row in as_rows(events, fields)]


def read_bytes(folder, data, fields, name="in.csv", **settings):
    path = Path(folder) / name
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return read(path, fields, **settings)
