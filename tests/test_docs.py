import re

import pytest

from panpriv_beam.jobs.job import load_job
from tests.command_line import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = [page for page in PAGES if page.name != "tutorial.md"]
TRUTHS = {
    "README.md": [[10_000]],
    "library.md": [[1000, 0], [1000, 200], [1000], [5000], [80_000]],
    "testing.md": [[]],
    "saved-sketches.md": [[5000, 20_000]],
    "statistics.md": [[1004], [20_000, 26_990_000, 1349.5, 1328, 2566], [8000, 99.5]],
}
"""For each program on a page, the true values of the estimates that it prints."""
ESTIMATE = re.compile(r"(-?[\d,.]+) ± ([\d,.]+)|value=([-\d.e]+), stderr=([\d.e]+)")


def estimates_in(text):
    return sorted([float(each.replace(",", "")) for each in groups if each] for groups in ESTIMATE.findall(text))


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", REFERENCE, ids=lambda page: page.name)
def test_programs_print_the_truth_within_their_errors(page, capsys, secret):
    for program, truths in zip(blocks("python", page), TRUTHS.get(page.name, []), strict=True):
        exec(program, {})
        for (value, stderr), truth in zip(estimates_in(capsys.readouterr().out), sorted(truths), strict=True):
            assert abs(value - truth) < 6 * stderr
            assert 0 < stderr < 0.25 * max(truths)


@pytest.mark.parametrize("page", REFERENCE, ids=lambda page: page.name)
def test_job_files_load(page, tmp_path, secret):
    for text in blocks("yaml", page):
        (tmp_path / "job.yaml").write_text(text)
        assert load_job(tmp_path / "job.yaml").statistics


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_file_that_the_manual_names_is_there():
    files = [
        path.as_posix()
        for folder in ("panpriv_beam", "tests", "benchmarks", "pipelines")
        for path in (ROOT / folder).rglob("*.py")
    ]
    named = {name for page in PAGES for name in re.findall(r"`([\w/]+\.py)`", page.read_text())}
    assert len(named) > 50
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in files)] == []
