import json
import math
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
import yaml

import panpriv_beam as pp
from panpriv_beam.commands.init import choices
from panpriv_beam.commands.init.choices import Wanted
from panpriv_beam.commands.init.job_text import Columns, Places, job_text
from panpriv_beam.connectors import estimates_file
from panpriv_beam.publishing.merges import merges_in
from panpriv_beam.tables.noises import Noise
from panpriv_beam.tables.table import Table
from tests.commands.shop_log import LOG

NAMED = ["--id", "user", "--time", "at", "--key", "the page", "--amount", "cents"]


@pytest.mark.parametrize("protection", [[], ["--protection", "noise"], ["--protection", "both"]])
def test_init_writes_a_job_that_runs_and_records_its_cost(panpriv, log, protection):
    panpriv("init", "in.csv", *NAMED, *protection)
    job = yaml.safe_load(Path("job.yaml").read_text())
    assert "secret" in job and ("expected" in job["statistics"]["users"]) == bool(protection)
    assert ("users will be mostly noise" in panpriv.out) == bool(protection)
    assert ("this job as a whole is not pan-private" in " ".join(panpriv.out.split())) == bool(protection)
    assert "not pan-private" in " ".join(panpriv.out.split())
    assert job["statistics"]["by_the_page"]["keys_per_id"] in (5, 8)
    assert job["statistics"]["amounts"]["bounds"] == [0, 2000]
    panpriv("run", "job.yaml", "--until", "2024-03-06")
    spent = json.loads(Path("estimates.csv.guarantee.json").read_text())["spent"]["statistics"]
    assert spent["(panpriv init)"]["epsilon"] == (0.3 if protection else 0.2)
    assert 10 <= pp.plan("job.yaml")["budget"]["corrections_left"] <= 13
    assert "Corrections left: 1" in panpriv("plan", "job.yaml")
    assert spent["by_the_page"]["releases"] == 2
    assert "exists already" in panpriv.refusal("init", "in.csv", *NAMED)


def test_with_no_id_it_lists_the_columns(panpriv, log):
    Path("in.jsonl").write_text(json.dumps({"user": {"id": 7}, "paid": True}))
    assert "user.id   whole number" in panpriv("init", "in.jsonl")
    assert panpriv("init", "in.csv").split()[3:10] == ["user", "whole", "number", "at", "time", "the", "page"]


@pytest.mark.parametrize(
    "text",
    [
        "CANARY,2024-03-04T10:00:00Z\nbob,2024-03-04T11:00:00Z\n",
        "CANARY@example.org;home\nbob@example.org;cart\n",
        "CANARY\t17\nbob\t4\n",
        "CANARY,home\nbob,home\n",
        "CANARY,/a/page\n",
    ],
)
def test_a_first_row_of_data_is_not_listed_as_names(panpriv, text):
    Path("in.csv").write_text(text)
    assert "CANARY" not in panpriv.refusal("init", "in.csv") + panpriv.out
    assert "who " in panpriv("init", "in.csv", "--set", "columns=who,what")
    panpriv("init", "in.csv", "--set", "columns=who,what", "--id", "who")
    assert "Wrote 1 estimate" in panpriv("run", "job.yaml")


@pytest.mark.parametrize("above", ["", "sep=;\n", "Visits, by day\n\nExported;today\n", "Visits;;\n;;\n"])
def test_titles_above_the_header_are_not_listed(panpriv, above):
    Path("in.csv").write_text(above + "user;page;n\n" + 'ann;"a;b";1\n' * 5)
    assert panpriv("init", "in.csv").split()[3:10] == ["user", "text", "page", "text", "n", "whole", "number"]


def test_the_names_of_a_map_are_not_listed(panpriv):
    Path("in.jsonl").write_text(json.dumps({"@timestamp": "", "friends": {"CANARY@example.org": 1}, "a": {"u-123": 2}}))
    assert panpriv("init", "in.jsonl").split()[3:9] == ["@timestamp", "text", "friends", "map", "a", "map"]
    Path("in.jsonl").write_text(json.dumps({"CANARY@example.org": {"visits": 1}}))
    assert "CANARY" not in panpriv.refusal("init", "in.jsonl") + panpriv.out


def test_with_noise_alone_there_is_no_secret_and_a_job_reads_none_of_its_own_files(panpriv, log):
    panpriv("init", "in.csv", "--id", "user", "--protection", "noise", "-o", "elsewhere/job.yaml")
    assert not list(Path().rglob("*.secret"))
    shutil.rmtree("elsewhere")
    panpriv("init", ".", "--id", "user")
    for _ in range(2):
        panpriv("run", "job.yaml")
        assert abs(pyarrow.csv.read_csv("estimates.csv")["value"][0].as_py() - len(LOG["user"].unique())) < 10


def test_init_never_overspends_the_ledger_that_it_finds(panpriv, log):
    def spent():
        return sum(each.guarantee.epsilon for each in merges_in(["job.state"]))

    for _ in range(14):
        panpriv("init", "in.csv", *NAMED)
        Path("job.yaml").rename("last.yaml")
    assert "nearly all of the budget" in panpriv.refusal("init", "in.csv", *NAMED)
    panpriv("run", "last.yaml", "--until", "2024-03-06")
    assert "has published" in panpriv.refusal("init", "in.csv", "--id", "user", "--key", "the page")
    assert spent() == pytest.approx(2.8) and not Path("job.yaml").exists()


def test_bounds_that_cannot_be_seen_are_not_made_up(panpriv):
    pyarrow.csv.write_csv(pa.table({"user": range(30), "cents": [5000] * 30}), "in.csv")
    assert "the summary is left out" in panpriv("init", "in.csv", "--id", "user", "--amount", "cents")
    text = Path("job.yaml").read_text()
    assert list(yaml.safe_load(text)["statistics"]) == ["users"]
    Path("job.yaml").write_text(text.replace("# amounts", "amounts").replace("LEAST, MOST", "0, 5000"))
    panpriv("run", "job.yaml")
    (total,) = [row for row in pyarrow.csv.read_csv("estimates.csv").to_pylist() if row["item"] == "sum"]
    assert abs(total["value"] - 150_000) < 4 * total["stderr"]


@pytest.mark.parametrize("count", [1000, 30_000, 1_000_000])
@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_clamp_about_as_few_ids_however_large_the_log(count, sign):
    totals = sign * np.random.default_rng(count).lognormal(6, 1.5, count).astype(np.int64)
    table = Table.of(np.arange(count, dtype=np.uint64), 0, totals[None])
    low, high = choices.choose(Wanted(bounds=True), [table], (), None).bounds
    assert ((totals < low) | (totals > high)).sum() < 100 and high - low < 3 * abs(totals).max()


def noisy_counts(tables, monkeypatch):
    """All that a choice is read from, each with the epsilon that a change of 1 in total costs."""
    seen, laplace = [], Noise.laplace
    monkeypatch.setattr(choices, "_noisy", lambda counts: seen.append(counts) or counts)
    choices.choose(Wanted(True, True, True), tables, tables, lambda _: 40)
    return seen, 1024 / laplace(1, choices.EPSILON).spread


def window_of(rows):
    ids, keys, totals = np.array(sorted(rows)).reshape(-1, 3).T
    return Table.of(ids.astype(np.uint64), keys, totals[None])


def test_one_id_moves_what_init_reads_by_one_in_total(monkeypatch):
    for seed in range(100):
        draw = np.random.default_rng(seed)
        others = [[(user, 0, draw.integers(-99, 99)) for user in range(draw.integers(5))] for _ in range(3)]
        one = [
            [(9, key, draw.integers(-(10**12), 10**12)) for key in range(draw.integers(2 if seed % 2 else 70))]
            for _ in range(4)
        ]
        without, epsilon = noisy_counts(list(map(window_of, others)), monkeypatch)
        with_it, _ = noisy_counts([window_of(a + b) for a, b in zip([*others, []], one, strict=True)], monkeypatch)
        bounds, expected, scores = (b - a for a, b in zip(without, with_it, strict=True))
        assert set(scores.tolist()) <= {0, 1} and abs(bounds).sum() * epsilon <= choices.EPSILON
        assert abs(expected).sum() <= 1 or seed % 2 == 0  # A total has one row for each ID.


def coverage_of_its_job(panpriv, users):
    """1.5% of the users see all 8 pages, and the others one. The first page is the largest."""
    draw, rows = np.random.default_rng(users), []
    for day in range(1, 11):
        pages = np.minimum(draw.geometric(0.25, users) - 1, 7)
        keen = np.flatnonzero(draw.random(users) < 0.015)
        ids = np.concatenate([np.arange(users), keen.repeat(8)])
        pages = np.concatenate([pages, np.tile(np.arange(8), keen.size)])
        rows.append(pa.table({"user": ids, "page": pages, "at": [f"2024-03-{day:02}"] * ids.size}))
    log = pa.concat_tables(rows)
    pyarrow.csv.write_csv(log, "in.csv")
    panpriv("init", "in.csv", "--id", "user", "--time", "at", "--key", "page")
    panpriv("run", "job.yaml", "--until", "2024-03-11")
    exact = log.group_by(["at", "page"]).aggregate([("user", "count_distinct")]).to_pylist()
    truth = {(row["at"], str(row["page"])): row["user_count_distinct"] for row in exact}
    found = [row for row in estimates_file.decode(Path("estimates.csv").read_bytes()) if row["key"]]
    assert len(found) == 80
    return np.mean([row["low"] <= truth[row["window_start"][:10], row["key"]] <= row["high"] for row in found])


@pytest.mark.parametrize("users", [20_000, 60_000])
def test_its_intervals_cover_when_few_ids_have_every_key(panpriv, users):
    assert coverage_of_its_job(panpriv, users) >= 0.9
    assert "Warning" not in panpriv.err


def test_they_do_not_if_it_goes_by_noise_alone_and_then_run_and_evaluate_say_so(panpriv, monkeypatch):
    monkeypatch.setattr(choices, "_most_lost", lambda _: 100 * np.arange(8))
    assert coverage_of_its_job(panpriv, 20_000) < 0.1
    assert "more than its standard error" in " ".join(panpriv.err.split())
    found = pp.evaluate("job.yaml")["statistics"]["by_page"]
    assert found["cause"] == "keys_left_out" and found["worst_rows"][0]["keys_left_out"] < -200


def job_file_of(log):
    chosen = choices.choose(Wanted(bounds=True), log, (), None)
    places = Places.beside(Path("job.yaml"), has_secret=True)
    return job_text({"path": "in.csv"}, Columns("user", None, None, "cents"), None, chosen, places, 0.1)


def largest_log_ratio(trials):
    """Of the chances of any job file, on two logs that differ by one ID at the point where that matters most."""
    logs = [[window_of([(user, 0, 400) for user in range(count)])] for count in (98, 99)]
    first, second = (Counter(job_file_of(log) for _ in range(trials)) for log in logs)
    return max(abs(math.log((first[each] + 30) / (second[each] + 30))) for each in first | second)


def test_neighbouring_logs_give_nearly_the_same_job_files():
    assert largest_log_ratio(1200) < choices.EPSILON + 0.12  # The rest is three standard errors of the sampling.


def test_they_would_not_with_a_fifth_of_the_noise(monkeypatch):
    weak = Noise.laplace(1, 5 * choices.EPSILON)
    monkeypatch.setattr(choices, "_noisy", lambda counts: counts + weak.draw(counts.size))
    assert largest_log_ratio(600) > choices.EPSILON + 0.12


@pytest.mark.parametrize(("delimiter", "written"), [(",", ","), (";", ";"), ("\t", "tab"), ("  ", "spaces")])
def test_it_writes_down_the_delimiter_and_nothing_that_a_row_decides(panpriv, delimiter, written):
    rows = [("user", "query"), *((f"u{each}", '"red shoes"') for each in range(30))]
    for name, added in (("without", []), ("with", [("x", '"a\\"b|user|query|c"')])):
        Path("in.csv").write_text("".join(delimiter.join(row) + "\n" for row in rows + added))
        panpriv("init", "in.csv", "--id", "user", "-o", f"{name}.yaml")
        assert yaml.safe_load(Path(f"{name}.yaml").read_text())["input"] == {"path": "in.csv", "delimiter": written}
        assert "Wrote 1 estimate" in panpriv("run", f"{name}.yaml")


def test_files_that_differ_get_no_delimiter(panpriv):
    Path("in").mkdir()
    Path("in/a.csv").write_text("user,n\na,1\n")
    Path("in/b.csv").write_text("user;n\nb;1\n")
    panpriv("init", "in", "--id", "user")
    assert yaml.safe_load(Path("job.yaml").read_text())["input"] == {"path": "in"}


def test_a_saved_sketch_among_the_files_is_passed_over_as_in_a_run(panpriv):
    Path("in").mkdir()
    Path("in/a.csv").write_text("user;n\na;1\n")
    Path("in/users.sketch").write_bytes(bytes(range(256)))
    panpriv("init", "in", "--id", "user")
    assert yaml.safe_load(Path("job.yaml").read_text())["input"] == {"path": "in", "delimiter": ";"}
