"""Runs the tutorial from top to bottom. What it shows must be what is printed, up to the noise."""

import re
import shlex
from pathlib import Path

from tests.command_line import ROOT

NUMBER = r"(?<![\w:.-])\d[\d,]*(?:\.\d+)?(?![\w:-])"
"""Dates, times and names are words."""
ESTIMATES = [
    re.compile(rf"(?P<value>{NUMBER}) +(?P<stderr>{NUMBER}) +(?P<low>{NUMBER}) to (?P<high>{NUMBER})$"),
    re.compile(rf"(?P<value>{NUMBER}) ± (?P<stderr>{NUMBER})$"),
]
MEASURED = {
    re.compile(rf"^by_page +9 +(?P<error>{NUMBER}) +(?P<noise>{NUMBER}) "): {"error": 5, "noise": 3},
    re.compile(rf"epsilon ≥ (?P<bound>{NUMBER})"): {"bound": 0.1},
}
"""Other lines that depend on the noise, with how far each number may be off."""


def margins(line):
    """By the place of each number that the noise decides. Two runs differ by √2 standard errors, so this is 5.6."""
    for pattern in ESTIMATES:
        if match := pattern.search(line):
            noisy = match.groupdict().keys() - {"stderr"}
            return {match.start(name): 8 * as_number(match["stderr"]) for name in noisy}
    for pattern, by_name in MEASURED.items():
        if match := pattern.search(line):
            return {match.start(name): margin for name, margin in by_name.items()}
    return {}


def as_number(text):
    return float(text.replace(",", ""))


def is_like(shown, printed):
    """The same words and numbers, but for what the noise decides."""
    if re.sub(NUMBER, "0", shown).split() != re.sub(NUMBER, "0", printed).split():
        return False
    allowed, pairs = margins(shown), zip(re.finditer(NUMBER, shown), re.findall(NUMBER, printed), strict=True)
    return all(abs(as_number(one[0]) - as_number(other)) <= allowed.get(one.start(), 0) for one, other in pairs)


def test_only_the_noise_may_differ():
    shown = "users 2024-03-04 15,529 1.358 15,526 to 15,532"
    assert is_like(shown, "users 2024-03-04 15,531 1.358 15,528 to 15,534")
    for wrong in (("1.358", "0.000"), ("15,529", "15,629"), ("03-04", "03-05")):
        assert not is_like(shown, shown.replace(*wrong))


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
