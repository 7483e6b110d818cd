"""The manual's pages, and the examples on them."""

import re
import shlex
from pathlib import Path

from tests.command_line import ROOT
from tests.manual.outputs import assert_printed

README, TUTORIAL, GUIDES = ROOT / "README.md", ROOT / "docs" / "tutorial.md", ROOT / "docs" / "guides"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks_of(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.DOTALL)


def examples_in(page, language):
    return [text for its_language, text in blocks_of(page) if its_language == language]


def write_job(text):
    """Under the name in its first line, if it has one."""
    path = Path(text.split()[1] if text.startswith("#") else "example.yaml")
    path.write_text(text)
    return path


def write_the_tutorials_log():
    exec(examples_in(TUTORIAL, "python")[0], {})


def follow(page, run_program, run_command):
    """Does what a reader would, from top to bottom. Both functions give what was printed."""
    printed = ""
    for language, text in blocks_of(page):
        assert not printed or language == "text", f"The page does not show this output:\n{printed}"
        if language == "python":
            printed = run_program(text)
        elif language == "text":
            assert_printed(text, printed)
            printed = ""
        elif language == "yaml":
            write_job(text)
        elif language == "console":
            for command, shown in re.findall(r"\$ panpriv (.*)\n([^$]*)", text):
                assert_printed(shown, run_command(*shlex.split(command)))
        else:
            assert language == "sh"
    assert not printed
