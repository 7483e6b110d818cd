"""What the command publishes for some files, at an epsilon so large that the numbers are exact."""

from pathlib import Path

USERS = {"type": "distinct_count", "epsilon": 1e5, "delta": 1e-6, "pan_private": False}
SUM = {"type": "summary", "epsilon": 1e9, "bounds": [-500_000, 500_000], "metrics": ["sum"]}


def job_on(files, fields, statistic=USERS, source=None, **settings):
    """`files` is the contents of one file, or of several by name."""
    for name, data in (files if isinstance(files, dict) else {"log": files}).items():
        (path := Path("in", name)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
    return {"input": {"path": "in", **(source or {})}, "fields": fields, "statistics": {"it": statistic}, **settings}


def published(panpriv, *details, options=(), **settings):
    """By key; or with none, the one value."""
    values = {row["key"]: round(row["value"]) for row in panpriv.rows(*options, **job_on(*details, **settings))}
    return values.get(None, values)


def refusal(panpriv, *details, **settings):
    """It must hold even if bad rows may be skipped."""
    settings["source"] = {"on_bad_row": "skip", **settings.get("source", {})}
    said = panpriv.refusal("run", panpriv.write_job(**job_on(*details, **settings)))
    assert not Path("out.jsonl").exists()
    return said
