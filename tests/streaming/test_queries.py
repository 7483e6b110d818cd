"""Streams on Flink that ask more than one window's count: listed windows, and several queries at once."""

import time

from panpriv_beam.windowing.windows import SECOND, iso
from tests.streaming.operating import SIZE, STATISTICS, seconds


def test_with_start_and_end_empty_windows_are_reported_once(operator):
    topics, start = operator.topics, int(time.time()) - 30
    topics.send(({"user": user} for user in range(300)), timestamp=1000 * (start + 3))
    topics.send([{}] * 4)
    job = operator.job(
        source={"offsets": "earliest"},
        fields={"id": "user"},
        window={"size": "1s", "start": iso(start * SECOND), "end": iso((start + 10) * SECOND)},
        statistics={"users": STATISTICS["users"]},
    )
    run = operator.start(job)
    operator.wait(lambda: len(topics.poll()) >= 10, "ten windows", run)
    run.job.checkpoint_now()
    rows = sorted(topics.poll(), key=lambda row: row["window_start"])
    assert [row["window_start"] for row in rows] == [iso((start + at) * SECOND) for at in range(10)]
    assert all(abs(row["value"] - 300 * (at == 3)) < 10 * row["stderr"] < 100 for at, row in enumerate(rows))


def test_two_window_sizes_and_top_items_from_one_read(operator):
    statistics = STATISTICS | {
        "slower": STATISTICS["ticks"] | {"window": {"size": f"{2 * SIZE}s"}},
        "top": {"type": "top_items", "epsilon": 40, "max_length": 8, "fields": {"id": "page"}},
    }
    start, pages = (int(time.time()) // (2 * SIZE) - 3) * 2 * SIZE, {"/größe": 900, "=SUM(A1)": 600}
    for at in range(start, start + 2 * SIZE, SIZE):
        events = [{"user": "tick", "page": page, "at": at} for page, count in pages.items() for _ in range(count)]
        operator.topics.send(events, timestamp=1000 * at)
    run = operator.start(
        operator.job(source={"offsets": "earliest"}, statistics=statistics, secret="${PANPRIV_SECRET}")
    )

    def found():
        return {
            (row["statistic"], seconds(row["window_start"]) - start, row["item"]): row["value"]
            for row in operator.topics.poll()
        }

    exact = {("slower", 0, "tick"): 3000}
    for at in (0, SIZE):
        exact |= {("ticks", at, "tick"): 1500, ("users", at, None): 1} | {
            ("top", at, page): pages[page] for page in pages
        }
    operator.wait(lambda: found().keys() >= exact.keys(), "every row", run)
    assert found().keys() == exact.keys()
    assert all(abs(found()[row] - truth) < 15 for row, truth in exact.items())
    assert run.job.metrics("panpriv", "")["messages"] <= 3000
