import html.parser
import json
from pathlib import Path

import pytest

import panpriv_beam as pp
from panpriv_beam.commands import wording
from panpriv_beam.connectors import estimates_file
from panpriv_beam.sketches.statistic import Display
from panpriv_beam.windowing.windows import DAY, iso
from tests.commands.shop_log import EXACT, JOB, TABLE

KEYS = ["<script>alert(1)</script>", "=SUM(A1)", "$x^2$ {{7*7}}", "a\x00b"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text.append(data.strip())


def rows(windows=1, keys=(None,), items=(None,), statistic="users"):
    return [
        {
            "statistic": statistic,
            "key": key,
            "item": item,
            "window_start": iso(day * DAY),
            "window_end": iso((day + 1) * DAY),
        }
        | {"value": 100.0 + day + at, "stderr": 5.0, "low": 90.0 + day + at, "high": 110.0 + day + at, "epsilon": 1.0}
        for day in range(windows)
        for key in keys
        for at, item in enumerate(items)
    ]


def write(name, content):
    Path(name).write_bytes(estimates_file.encode(content, name))


def test_the_page_stands_alone_opens_with_the_numbers_and_keeps_text_as_text(panpriv):
    Path("in.csv").write_text("user,at,shop\nann,2024-01-01,x\nbo,2024-01-02,x\n")
    fields = {"id": "user", "time": "at", "key": "shop"}
    panpriv("run", panpriv.write_job(fields=fields, keys=KEYS, window={"size": "1d"}), "--output", "out.csv")
    panpriv("report", "out.csv", "-o", "page.html")
    page = Page("page.html")
    assert "script" not in page.tags
    assert all(link.startswith("#") for link in page.links)
    assert all(page.text.count(key) >= 3 for key in [*KEYS[:3], "a\\x00b"])  # In two charts and in the table.
    guarantee = json.loads(Path("out.csv.guarantee.json").read_text())["statistics"]["users"]["text"]
    assert page.text.index("users") < page.text.index("The guarantee") < page.text.index(guarantee)
    assert page.tags.index("table") < page.tags.index("svg")


def test_items_are_bars_with_the_largest_first_and_bins_in_order(panpriv):
    pages = rows(items=[f"page{n}" for n in range(40)], statistic="pages")
    write("out.parquet", pages + rows(items=["1", "2", "3"], statistic="bins") + rows(1000))
    pp.report("out.parquet", "page.html")
    text = Page("page.html").text
    named = [word for word in text if word.startswith("page") and word[4:].isdigit()]
    assert named[:20] == [f"page{n}" for n in (*range(39, 34, -1), *range(39, 24, -1))]  # At the top, then as bars.
    assert Page("page.html").tags.count("svg") == 3


def test_a_streams_files_make_one_picture(panpriv):
    first, second = rows(2)
    write("out-1.jsonl", [first, second | {"high": None, "stderr": None}])
    write("out-2.jsonl", [first])
    panpriv("report", ".", "-o", "all.png")
    assert Path("all.png").read_bytes().startswith(b"\x89PNG")
    write("out-3.jsonl", [second])
    assert "different values" in panpriv.refusal("report", "out-*.jsonl")


@pytest.mark.parametrize(
    ("content", "output", "message"),
    [("", "a.html", "no estimates"), ("a,b\n1,2", "a.html", "not a file of estimates"), ("", "a.pdf", ".html or .png")],
)
def test_mistakes_are_named(panpriv, content, output, message):
    Path("out.csv").write_text(content)
    assert message in panpriv.refusal("report", "out.csv", "-o", output)
    assert not Path(output).exists()


def test_the_report_draws_steps_found_keys_and_summaries(panpriv, log):
    statistics = {
        "today": EXACT["users"] | {"window": {"every": "6h"}},
        "pages": EXACT["users"] | {"delta": 1e-6, "fields": {"key": "the page"}},
        "spend": TABLE | {"type": "summary", "bounds": [-99, 900], "quantiles": [0.5], "fields": {"amount": "cents"}},
    }
    panpriv.rows("--until", "2024-03-06", **JOB, statistics=statistics)
    panpriv("report", "out.jsonl")
    page = Path("report.html").read_text()
    assert page.index('class="card"') < page.index("The guarantee") < page.index("<svg")
    assert all(
        words in page for words in ("The total so far", "=cmd", "Sum of the totals", "together cost epsilon 4e+06")
    )


def test_the_guarantee_has_every_statistic_with_its_delta_and_its_limit(panpriv, log):
    statistics = {
        "unique": TABLE | {"type": "distinct_count", "delta": 1e-9, "fields": {"key": "user"}},
        "pages": TABLE | {"type": "distinct_count", "delta": 1e-6, "fields": {"key": "the page"}},
        "views": TABLE | {"type": "frequencies", "items": ["home"], "fields": {"id": "the page"}},
    }
    assert {row["statistic"] for row in panpriv.rows(statistics=statistics)} == {"pages", "views"}
    panpriv("report", "out.jsonl")
    page = Path("report.html").read_text()
    assert "<td>unique</td><td>a whole ID</td><td>not protected</td>" in page
    assert "epsilon 2 and delta 1e-06." in page and "For views that bounds a few events" in page
    assert "Spent in all, on 3" in page


USERS, VIEWS = {"type": "distinct_count", "pan_private": False}, {"type": "frequencies", "items": ["home"]}
BUDGET = {"epsilon": 2, "per": "30d"}
MONTH = "over the windows that end within any 30d."


def first_paragraph(panpriv):
    panpriv("report", "out.jsonl")
    text = list(filter(None, Page("report.html").text))
    assert any(each.startswith(("The budget:", "Not in a person's")) for each in text[text.index("The guarantee") :])
    return text[text.index("Private estimates", 1) + 1]


@pytest.mark.parametrize(
    ("statistics", "has_state_dir", "sentence"),
    [
        ({"users": USERS}, True, f"One ID loses at most epsilon 2 to these statistics, {MONTH}"),
        ({"users": USERS}, False, f"In one run, an ID loses at most epsilon 2 to these statistics, {MONTH}"),
        ({"users": USERS, "views": VIEWS}, True, f"One ID loses at most epsilon 2 to users, {MONTH}"),
        ({"views": VIEWS}, True, "The budget does not limit what a person loses to these statistics."),
    ],
)
def test_the_first_paragraph_is_one_true_sentence(panpriv, log, statistics, has_state_dir, sentence):
    settings = JOB | {"statistics": statistics, "budget": BUDGET}
    if not has_state_dir:
        del settings["state_dir"]
    panpriv.rows("--until", "2024-03-06", **settings)
    assert first_paragraph(panpriv) == sentence


def test_the_first_paragraph_says_if_the_budget_is_overspent(panpriv, log):
    settings = JOB | {"statistics": {"users": USERS}}
    panpriv.rows("--until", "2024-03-06", **settings, budget=BUDGET)
    panpriv.rows("--until", "2024-03-06", **settings, budget=BUDGET | {"epsilon": 0.05})
    assert first_paragraph(panpriv) == "The budget of epsilon 0.05 is OVERSPENT."


@pytest.mark.parametrize(
    ("value", "low", "high", "shown"),
    [(302.41, 301.96, 302.87, "302.41, 301.96 to 302.87"), (15529.0, 15526.0, 15532.0, "15,529, 15,526 to 15,532")],
)
def test_numbers_have_the_decimals_that_their_interval_needs(value, low, high, shown):
    row = {"value": value, "low": low, "high": high}
    assert f"{wording.estimate(row, Display.SUMMARY)}, {wording.interval(row, Display.SUMMARY)}" == shown
