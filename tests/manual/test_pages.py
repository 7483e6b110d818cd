import re

import pytest

from tests.command_line import ROOT
from tests.manual.pages import PAGES, README, name_of

PACKAGE = ROOT / "panpriv_beam"
WHY = re.compile(r"Why (this is private|a mechanism is private|privacy needs it):")


def links_in(page):
    links = re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text())
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in links]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in links_in(page):
        assert target.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_page_is_one_link_from_the_readme_or_from_the_page_for_maintainers():
    linked = {target for page in (README, ROOT / "docs" / "development.md") for target, _ in links_in(page)}
    assert set(PAGES) - linked == {README}


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 19_000


def test_every_file_that_the_manual_names_is_there():
    files = [
        path.as_posix()
        for folder in ("panpriv_beam", "tests", "benchmarks", "pipelines")
        for path in (ROOT / folder).rglob("*.py")
    ]
    named = {name for page in PAGES for name in re.findall(r"`([\w/]+\.py)`", page.read_text())}
    assert len(named) > 50
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in files)] == []


def test_every_page_that_the_code_names_is_there():
    named = {name for path in PACKAGE.rglob("*.py") for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named and all((ROOT / name).exists() for name in named)


def test_a_reviewer_is_sent_to_just_the_files_that_say_why_they_are_private():
    rows = re.findall(r"\| `([\w/]+/)` \| (`.*`) \|", (ROOT / "docs" / "reference" / "privacy.md").read_text())
    listed = {PACKAGE / folder / name for folder, names in rows for name in re.findall(r"`([\w.]+)`", names)}
    assert listed == {path for path in PACKAGE.rglob("*.py") if WHY.search(path.read_text())}
