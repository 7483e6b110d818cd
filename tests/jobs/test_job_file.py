import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import load_job

JOB = """\
input: {path: events.csv}
fields: {id: user, time: 2024, key: country}
keys: [NO, 007, 7, null, 1:30, 1e3]
window: {size: 7d, start: 2024-01-01, period: }
statistics:
  users: &users {type: distinct_count, epsilon: 5e-1, expected: 1e5, deletions: yes}
  more: {<<: *users, expected: 1_000}
  pages: {type: frequencies, epsilon: 1, items: [on, 010]}
output: {path: out.csv}
"""


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
    return load_job(tmp_path / "job.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_stays_text_and_numbers_are_numbers(tmp_path, encoding):
    (plan,) = loaded(tmp_path, JOB.replace("\n", "\r\n"), encoding).plans
    users, more, pages = plan.given.values()
    assert plan.keys == ("NO", "007", "7", "null", "1:30", "1e3")
    assert pages.items == ("on", "010")
    assert (users.epsilon, users.expected, users.deletions, more.expected, more.deletions) == (
        0.5,
        10**5,
        True,
        1000,
        True,
    )


KAFKA = "kafka: {bootstrap_servers: 'h:1', topic: t, config: {ssl.key.password: hunter2}}"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("statistics:", "statistcs:", "statistcs is not a setting. Did you mean 'statistics'"),
        ("size:", "sise:", "window.sise is not a setting. Did you mean 'size'"),
        ("epsilon: 5e-1", "epsilom: 1", "statistics.users: 'epsilom'.*Did you mean 'epsilon'"),
        ("type: frequencies", "type: frequency", "Did you mean 'frequencies'"),
        ("time: 2024", "time: t, amount_scale: 100", "belongs under input"),
        ("epsilon: 1,", "epsilon: 1, epsilon: 2,", "Line 8: the setting 'epsilon' is repeated"),
        ("epsilon: 1,", "epsilon: -1,", "statistics.pages: epsilon must be"),
        ("epsilon: 1,", "", "needs the setting epsilon"),
        ("id: user, ", "", "fields.id is missing"),
        ("time: 2024, ", "", "window needs fields.time"),
        (", key: country", "", "fields.key and keys go together"),
        ("7d", "7 parsecs", "window: size must be"),
        ("2024-01-01", "01/02/2024", "window: start must be"),
        ("period: ", "timezone: Europe/Berln", "Did you mean 'Europe/Berlin'"),
        ("events.csv", "a, on_bad_row: ignore", "input.on_bad_row: it should be 'fail' or 'skip'"),
        ("events.csv", "a, encoding: hex", "encoding"),
        ("events.csv", "a, time_format: DD/MM/YYYY", "time_format"),
        ("{path: events.csv}", "events.csv", "input must hold settings"),
        ("path: events.csv", KAFKA, "ssl.key.password holds a secret"),
        ("out.csv", "out.xlsx", ".jsonl, .csv or .parquet"),
        ("\n  more", "\n\tmore", "not valid YAML at line 7"),
        ("[NO,", "[“NO”,", "curly quotes"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(PanprivError, match=f"job.yaml: .*{message}") as error:
        loaded(tmp_path, JOB.replace(old, new))
    assert "hunter2" not in str(error.value)


def test_a_small_file_cannot_stand_for_a_huge_one(tmp_path):
    bomb = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))
    for text, cause in ((bomb, "more than"), ("a: " + "[" * 1500, "nested|valid"), ("#" * (2**23 + 1), "larger")):
        with pytest.raises(PanprivError, match=cause):
            loaded(tmp_path, text)


@given(st.integers(0, len(JOB)), st.integers(0, 8), st.text("{}[]:,&*!|-# \n'0.e", max_size=4))
def test_any_edit_gives_a_job_or_a_plain_error(tmp_path, at, removed, added):
    with contextlib.suppress(PanprivError):
        assert loaded(tmp_path, JOB[:at] + added + JOB[at + removed :]).statistics
