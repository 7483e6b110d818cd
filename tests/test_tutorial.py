"""Runs the tutorial from top to bottom. What it shows must be what is printed, up to the noise."""

import re
import shlex
from pathlib import Path

from tests.command_line import ROOT

NUMBER = r"\d[\d,]*(?:\.\d+)?"


def is_like(shown, printed):
    """The same words, and numbers that are near."""
    if re.sub(NUMBER, "0", shown).split() != re.sub(NUMBER, "0", printed).split():
        return False
    pairs = zip(
        *([float(each.replace(",", "")) for each in re.findall(NUMBER, line)] for line in (shown, printed)), strict=True
    )
    return all(abs(one - other) <= (400 if one > 1000 else 1.5 if "." in shown else 0) for one, other in pairs)


def assert_printed(shown, printed):
    for line in filter(None, shown.splitlines()):
        assert any(is_like(line, each) for each in printed.splitlines()), f"{line}\n{printed}"


def blocks_of(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_tutorial_and_the_commands_that_use_its_files(panpriv, capsys):
    blocks = blocks_of("tutorial.md") + blocks_of("commands.md")
    assert len(blocks) > 13
    for language, text in blocks:
        if language == "python":
            exec(text, {})
        elif language == "yaml":
            Path(text.split()[1]).write_text(text)
        elif language == "text":
            assert_printed(text, capsys.readouterr().out)
        else:
            for command, shown in re.findall(r"\$ panpriv (.*)\n([^$]*)", text):
                assert_printed(shown, panpriv(*shlex.split(command)))
