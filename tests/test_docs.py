import re

import pytest

from panpriv_beam.jobs.job import load_job
from tests.command_line import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = [page for page in PAGES if page.name != "tutorial.md"]
BLOCKS = [
    block for page in REFERENCE for block in re.findall(r"```(python|yaml)\n(.*?)```", page.read_text(), re.DOTALL)
]


@pytest.mark.parametrize(("language", "text"), BLOCKS, ids=range(len(BLOCKS)))
def test_examples_run(language, text, tmp_path, capsys, secret):
    if language == "python":
        exec(text, {})
        assert re.search(r"\d ± \d|value=", capsys.readouterr().out)
    else:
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
