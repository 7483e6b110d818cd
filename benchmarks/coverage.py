"""How often the intervals of every statistic and setting cover the truth, from no IDs to far more than it is built for.

    python -m benchmarks.coverage [NAME...]

The salt is the default one, as it is for users, and each trial has new IDs. tests/statistics/test_coverage.py runs a
part of this.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import zipf

import panpriv_beam as pp
from panpriv_beam.sketches.scope import Scope

EXPECTED, THRESHOLD = 30, 20
TIMES_EXPECTED = (0, 0.1, 1, 3, 10, 30, 100, 1000, 10_000)
_TOTALS = np.arange(1, 1001)
_CHANCES = np.append(zipf.pmf(_TOTALS[:-1], 1.5), zipf.sf(999, 1.5))


class Subject(NamedTuple):
    build: Callable
    """From `expected` and the common settings to the statistic."""
    truth: Callable
    """From the IDs' totals to the true value of each of its rows."""


def _cropped(cap, power=1):
    return lambda totals: [(np.minimum(totals, cap) ** power).sum()]


def _partly_heavy(totals):
    return [np.clip((totals - THRESHOLD // 2) / (THRESHOLD - THRESHOLD // 2), 0, 1).sum()]


def _heavy(totals):
    return [(totals >= THRESHOLD).sum()]


def _histogram(totals):
    bins = [(totals == each).sum() for each in (1, 2, 3)]
    reach = [(totals >= each).sum() for each in (1, 2, 3)]
    return [*bins, *reach, *(each / totals.size if totals.size else 0.5 for each in bins)]


def _with_expected(kind, **own):
    return lambda size, **common: kind(expected=size, **own, **common)


def _with_universe(kind):
    return lambda size, **common: kind(universe=10 * size, cap=5, **common)


def _with_total(**own):
    return lambda size, **common: pp.HeavyHitterCount(k=size // 2, total=size // 2 * THRESHOLD, **own, **common)


def _ladder(size, **common):
    totals = (size * THRESHOLD // 4, size * THRESHOLD)
    return pp.HeavyHitterCount(k=size // 2, total=totals, bracket=True, **common | {"neighbors": "replace"})


SUBJECTS = {
    "distinct": Subject(_with_expected(pp.DistinctCount), _cropped(1)),
    "deletions": Subject(_with_expected(pp.DistinctCount, deletions=True), _cropped(1)),
    "sum": Subject(_with_expected(pp.CroppedSum, cap=5), _cropped(5)),
    "sum_universe": Subject(_with_universe(pp.CroppedSum), _cropped(5)),
    "squares": Subject(_with_expected(pp.CroppedSecondMoment, cap=5), _cropped(5, 2)),
    "squares_universe": Subject(_with_universe(pp.CroppedSecondMoment), _cropped(5, 2)),
    "dot": Subject(_with_expected(pp.CroppedDotProduct, cap=5), _cropped(5, 2)),
    "dot_of_one": Subject(_with_expected(pp.CroppedDotProduct, cap=1), _cropped(1)),
    "dot_universe": Subject(_with_universe(pp.CroppedDotProduct), _cropped(5, 2)),
    "soft": Subject(
        _with_expected(pp.SoftCroppedMoment, p=1, scale=5), lambda totals: [(5 * -np.expm1(-totals / 5)).sum()]
    ),
    "histogram": Subject(_with_expected(pp.FrequencyHistogram, up_to=3, derived=True), _histogram),
    "heavy": Subject(_with_expected(pp.HeavyHitterCount, threshold=THRESHOLD), _partly_heavy),
    "heavy_bracket": Subject(_with_expected(pp.HeavyHitterCount, threshold=THRESHOLD, bracket=True), _heavy),
    "heavy_total": Subject(_with_total(), _partly_heavy),
    "heavy_ladder": Subject(_ladder, None),
    "heavy_count_sketch": Subject(_with_expected(pp.HeavyHitterCount, threshold=THRESHOLD, contribution=1000), _heavy),
    "frequencies": Subject(lambda size, **common: pp.Frequencies(items=["0"], **common), lambda _: [0]),
}
SETTINGS = [
    {"epsilon": epsilon, "pan_private": pan_private, "keys": keys}
    for epsilon, keys in ((1, 1), (5, 1), (5, 20))
    for pan_private in (True, False)
]


def skewed_totals(count, generator):
    """Zipf's law with exponent 1.5, cut off at 1,000: 38% are 1, and 17% reach the threshold."""
    return np.repeat(_TOTALS, generator.multinomial(count, _CHANCES))


def coverage(name, count, trials, expected=EXPECTED, keys=1, **settings):
    """The share of trials in which the worst row covered the truth. One that is saturated need only not start above it.

    None if so many IDs do not fit its universe.
    """
    subject, generator = SUBJECTS[name], np.random.default_rng(count)
    statistic = subject.build(expected, **settings)
    statistic = statistic.scoped(Scope(keys=1 if statistic.protected_amount else keys, keeps_cells=True))
    universe = getattr(statistic, "universe", None)
    if universe and count > universe:
        return None
    covered = []
    for _ in range(trials):
        ids = generator.choice(universe, count, False) if universe else np.arange(count) + generator.integers(1, 2**50)
        totals, sketch = skewed_totals(count, generator), statistic.sketch()
        for side in range(statistic.mechanism.sides):
            sketch.update(ids, totals, side)
        truths = subject.truth(totals) if subject.truth else [(totals * statistic.k >= totals.sum()).sum()]
        rows = zip(statistic.estimates(sketch.release()), truths, strict=True)
        covered.append([each.low - 1e-6 <= truth <= each.high + 1e-6 for each, truth in rows])
    return float(np.mean(covered, axis=0).min())


def settled_coverage(name, count, expected, settings):
    """Of so many cases, a few come out low by chance. Those are measured again, with ten times the trials."""
    trials = 200 if count < 10**5 else 50
    share = coverage(name, count, trials, expected, **settings)
    return share if share is None or share >= 0.92 else coverage(name, count, 10 * trials, expected, **settings)


def main():
    print(f"| statistic | setting | {' | '.join(f'{times:g}×' for times in TIMES_EXPECTED)} |")
    for name in sys.argv[1:] or SUBJECTS:
        for expected in (EXPECTED, 1000):
            for settings in SETTINGS:
                counts = [int(times * expected) for times in TIMES_EXPECTED if times * expected <= 300_000]
                shares = [settled_coverage(name, count, expected, settings) for count in counts]
                cells = ["" if share is None else f"{share:.0%}" for share in shares]
                print(f"| {name} | expected {expected}, {settings} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
