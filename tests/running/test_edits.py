"""What may change under a name that has published, and what becomes of a state_dir that loses some of its record."""

import base64
import json
import random
import re
import shutil
from pathlib import Path

import apache_beam as beam
import pytest
import yaml

import panpriv_beam as pp
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.windowing.windows import iso, now
from tests.pipelines import collect
from tests.running.nights import NIGHTLY, counts, guarantee_file, write_day

SAMPLES = Path(__file__).parents[1] / "samples" / "format_3"
TABLE = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
BY_SHOP = TABLE | {"fields": {"key": "shop"}, "keys": ["a", "b"]}
SPEND = {"type": "summary", "epsilon": 1e9, "fields": {"amount": "paid"}, "bounds": [0, 5], "metrics": ["sum"]}
SO_FAR = {"window": {"size": "1w", "every": "1d"}}


def write_shops(day, users=range(3)):
    rows = (f"u{user},2024-03-{day:02},{shop},4\n" for user in users for shop in "abc")
    Path("log").mkdir(exist_ok=True)
    Path(f"log/{day}.csv").write_text("user,at,shop,paid\n" + "".join(rows))


def night(panpriv, day, *options, status=0, source=None, **statistics):
    """The rows by day and key."""
    if not Path(f"log/{day}.csv").exists():
        write_shops(day)
    job = NIGHTLY | {"input": {"path": "log"} | (source or {}), "statistics": statistics, "secret": "${PANPRIV_SECRET}"}
    panpriv("run", panpriv.write_job(**job), "--until", f"2024-03-{day + 1:02}", *options, status=status)
    panpriv.err = " ".join(panpriv.err.split())
    rows = map(json.loads, Path("out.jsonl").read_text().splitlines())
    return {(row["statistic"], int(row["window_end"][8:10]) - 1, row["key"]): round(row["value"]) for row in rows}


def test_a_change_of_unit_is_refused(panpriv, secret):
    night(panpriv, 4, spend=SPEND, users=TABLE)
    assert len(night(panpriv, 5, status=2, source={"amount_scale": 100}, spend=SPEND)) == 2
    assert "would change its unit" in panpriv.err
    assert night(panpriv, 5, source={"amount_scale": 100}, users=TABLE)["users", 5, None] == 3


@pytest.mark.parametrize(
    ("before", "change", "values"),
    [
        (SPEND, {"bounds": [0, 20]}, (15, 36)),
        (TABLE | {"type": "cropped_sum", "fields": {"amount": "paid"}, "cap": 2}, {"cap": 7}, (6, 21)),
        (BY_SHOP, {"keys_per_id": 2}, (3, 6)),
    ],
)
def test_a_change_of_bounds_is_told_once_and_dated(panpriv, secret, before, change, values):
    night(panpriv, 4, it=before)
    rows = night(panpriv, 5, it=before | change)
    assert tuple(sum(value for (_, day, _), value in rows.items() if day == each) for each in (4, 5)) == values
    assert "has changed its" in panpriv.err
    night(panpriv, 6, it=before | change)
    assert "has changed its" not in panpriv.err
    (noted,) = guarantee_file()["statistics"]["it"]["changes"]
    assert {noted["setting"]: noted["to"]} == change
    assert (noted["date"], noted["after"]) == (iso(now())[:10], "2024-03-05T00:00:00Z")


@pytest.mark.parametrize("options", [[], ["--runner=FnApiRunner"]])
@pytest.mark.parametrize("state", [{}, {"expected": 3000, "epsilon": 600}])
def test_an_added_key_starts_with_the_next_window(panpriv, secret, options, state):
    two = BY_SHOP | state | {"keys_per_id": 3}
    three = two | {"keys": ["c", "a", "b"]}
    night(panpriv, 4, shops=two)
    rows = night(panpriv, 5, *options, shops=three, beside=three)
    assert {place[1:] for place in rows if place[0] == "shops"} == {(4, "a"), (4, "b"), (5, "a"), (5, "b"), (5, "c")}
    assert set(rows.values()) == {3} and guarantee_file()["spent"]["statistics"]["shops"]["releases"] == 2
    assert night(panpriv, 5, "--again", "2024-03-04", shops=three)["shops", 4, "c"] == 3
    night(panpriv, 5, status=2, shops=two)
    assert "can only be added" in panpriv.err


@pytest.mark.parametrize("change", [{"keys_per_id": 2}, {"keys": ["a", "b", "c"]}])
def test_running_totals_change_only_between_windows(panpriv, secret, change):
    for day in range(4, 11):
        night(panpriv, day, it=BY_SHOP | SO_FAR)
        if day == 5:
            night(panpriv, 6, status=2, it=BY_SHOP | SO_FAR | change)
    rows = night(panpriv, 11, it=BY_SHOP | SO_FAR | change)
    assert sum(value for (_, day, _), value in rows.items() if day == 11) == 3 * change.get("keys_per_id", 1)


def test_a_dropped_statistic_stays_in_the_output_and_the_guarantee(panpriv, secret):
    first = night(panpriv, 4, spend=SPEND, users=TABLE)
    assert night(panpriv, 5, users=TABLE) == first | {("users", 5, None): 3}
    dropped = guarantee_file()["statistics"]["spend"]
    assert dropped["dropped"] and dropped["definition"]["bounds"] == [0, 5]
    panpriv("report", "out.jsonl", "-o", "report.html")
    assert "not beside them" not in Path("report.html").read_text()


@pytest.mark.parametrize("meanwhile", [TABLE | SO_FAR, TABLE, None])
def test_a_running_total_that_was_away_counts_no_id_twice(panpriv, secret, meanwhile):
    write_shops(4, [1])
    night(panpriv, 4, total=TABLE | SO_FAR)
    write_shops(4, [2])
    write_shops(5, [1])
    if meanwhile:
        night(panpriv, 5, other=meanwhile)
    rows = night(panpriv, 5, total=TABLE | SO_FAR)
    assert ("total", 5, None) not in rows and "would count twice" in panpriv.err


def test_a_running_total_goes_on_beside_a_plain_count_of_the_same_rows(panpriv, secret):
    for day in (4, 5, 6):
        rows = night(panpriv, day, total=TABLE | SO_FAR, daily=TABLE)
    assert rows["total", 6, None] == 3


def test_the_sealed_list_of_inputs_is_as_long_whoever_is_in_it(panpriv, secret):
    lengths = set()
    for seed in range(8):
        shutil.rmtree("state", ignore_errors=True)
        Path("out.jsonl.guarantee.json").unlink(missing_ok=True)
        for day in range(1, 9):
            write_shops(day, [seed, 100])
        night(panpriv, 8, users=TABLE)
        sealed = base64.b64decode(json.loads(Path("state/inputs.json").read_text())["sealed"])
        lengths.add((len(sealed), len(bytes(Seal.of(secret).open(sealed, b"inputs", "")).rstrip(b"\0"))))
    assert len(lengths) == 1


@pytest.mark.parametrize(("start", "first"), [(None, "03-01"), ("2024-02-20", "02-24")])
def test_until_vouches_for_the_end_and_only_start_for_the_beginning(panpriv, start, first):
    for day in range(1, 10):
        write_day(day, [day])
    rows = panpriv.rows("--until", "2024-03-10", **NIGHTLY | {"window": {"size": "7d", "period": "1d", "start": start}})
    assert min(counts(rows)) == first and (start or set(counts(rows).values()) == {7})


@pytest.mark.parametrize("seed", range(6))
def test_a_state_dir_that_lacks_any_published_release_stops_the_job(panpriv, seed):
    draw, copies = random.Random(seed), ["none"]
    for day in range(1, 5):
        write_day(day, range(day))
        again = ["--again", "2024-03-01"] if day > 1 and draw.random() < 0.5 else []
        panpriv.rows("--until", f"2024-03-0{day + 1 - bool(again)}", *again, **NIGHTLY)
        copies.append(shutil.copytree("state", f"copy-{day}"))
    published = Path("out.jsonl").read_bytes()
    shutil.rmtree("state")
    if (older := draw.choice(copies[:-1])) != "none":
        shutil.copytree(older, "state")
    assert "Restore the latest state_dir" in " ".join(panpriv.refusal("run", "job.yaml").split())
    assert Path("out.jsonl").read_bytes() == published
    shutil.copytree(copies[-1], "state", dirs_exist_ok=True)
    write_day(5, range(5))
    assert counts(panpriv.rows("--until", "2024-03-06", **NIGHTLY)) == {f"03-0{day}": day for day in range(1, 6)}


def test_a_job_whose_state_dir_is_lost_goes_on_as_the_refusal_says(panpriv):
    write_day(1, range(1))
    panpriv.rows(**{name: each for name, each in NIGHTLY.items() if name != "state_dir"})
    panpriv.rows("--until", "2024-03-02", **NIGHTLY)
    shutil.rmtree("state")
    write_day(2, range(2))
    assert "users.window.start to 2024-03-02T00:00:00Z" in " ".join(panpriv.refusal("run", "job.yaml").split())
    job = panpriv.write_job(**NIGHTLY | {"window": {"size": "1d", "start": "2024-03-02T00:00:00Z"}})
    panpriv("run", job, "--until", "2024-03-03", "--output", "new.jsonl")
    assert counts(map(json.loads, Path("new.jsonl").read_text().splitlines())) == {"03-02": 2}


def test_that_advice_repeats_no_window_and_skips_only_an_open_running_total(panpriv, secret):
    windows = {"slid": {"size": "3d", "period": "1d"}, "total": SO_FAR["window"], "ever": {"size": None}}
    statistics = {name: TABLE | {"window": window} for name, window in windows.items()}
    for day in range(4, 13):
        write_day(day, [day])
    panpriv.rows("--until", "2024-03-09", **NIGHTLY | {"statistics": statistics})
    shutil.rmtree("state")
    said = " ".join(panpriv.refusal("run", "job.yaml").split())
    assert "remove statistics.ever" in said
    starts = dict(re.findall(r"set statistics.(\w+).window.start to ([\w:-]+)", said))
    assert starts == {"slid": "2024-03-07T00:00:00Z", "total": "2024-03-11T00:00:00Z"}


def test_a_pipeline_sees_a_lost_state_dir_in_the_commands_output(panpriv):
    write_day(1, [1])
    panpriv.rows("--until", "2024-03-02", **NIGHTLY)
    shutil.rmtree("state")
    with pytest.raises(pp.PanprivError, match="does not record"):
        collect(lambda pipeline: pipeline | beam.Create([{"user": 1, "at": 5}]) | pp.Aggregate.from_job("job.yaml"))


def test_the_guarantee_file_of_format_3_shows_a_lost_state_dir_too(panpriv):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    shutil.rmtree(yaml.safe_load(Path("tables.yaml").read_text())["state_dir"])
    assert "does not record" in " ".join(panpriv.refusal("run", "tables.yaml", "--output", "tables.jsonl").split())
