"""Whether what the manual shows is what was printed, but for the noise."""

import re

NUMBER = r"(?<![\w:.-])\d[\d,]*(?:\.\d+)?(?![\w:-])"
"""Dates, times and names are words."""
INTERVAL = rf"(?P<low>{NUMBER}) to (?P<high>{NUMBER})"
ESTIMATES = [
    re.compile(rf"(?P<value>{NUMBER}) +(?P<stderr>{NUMBER}) +{INTERVAL}$"),
    re.compile(rf"(?P<value>{NUMBER}) ± (?P<stderr>{NUMBER})(?: \(95%: {INTERVAL}\))?$"),
]
MEASURED = {re.compile(rf"^by_page +9 +(?P<error>{NUMBER}) +(?P<noise>{NUMBER}) "): {"error": 5, "noise": 3}}
"""Other lines that depend on the noise, with how far each number may be off."""


def as_number(text):
    return float(text.replace(",", ""))


def margins(line):
    """By the place of each number that the noise decides. A sketch's standard error moves a little with its value."""
    for pattern in ESTIMATES:
        if match := pattern.search(line):
            stderr = as_number(match["stderr"])
            names = [name for name, text in match.groupdict().items() if text]
            return {match.start(name): stderr * (0.1 if name == "stderr" else 6) for name in names}
    for pattern, by_name in MEASURED.items():
        if match := pattern.search(line):
            return {match.start(name): margin for name, margin in by_name.items()}
    return {}


def is_like(shown, printed):
    if re.sub(NUMBER, "0", shown).split() != re.sub(NUMBER, "0", printed).split():
        return False
    allowed, pairs = margins(shown), zip(re.finditer(NUMBER, shown), re.findall(NUMBER, printed), strict=True)
    return all(abs(as_number(one[0]) - as_number(other)) <= allowed.get(one.start(), 0) for one, other in pairs)


def assert_printed(shown, printed):
    """Long output may be cut short, and a runner's rows come in any order."""
    for line in filter(None, shown.splitlines()):
        assert any(is_like(line, each) for each in printed.splitlines()), f"{line}\n{printed}"
