"""Measures every statistic's error, bias and coverage over many salts, with the operating system's noise.

python -m benchmarks.accuracy [SALTS]
"""

import dataclasses
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import panpriv_beam as pp
from benchmarks.cases import Case, Measured, by_rank, cases, distinct_case, filled, measure


def all_cases():
    for deletions, factor in ((False, 3.5), (True, 8)):
        for n in (10**4, 10**5, 10**6):
            yield distinct_case(n, n, deletions, factor * n**0.5)
        for n in (10**4, 10**5, 10**6):
            yield from (distinct_case(n, count, deletions) for count in (0, n // 100))
        yield distinct_case(10**4, 10**6, deletions)
    small = distinct_case(10**6, 10**6, False, 0.02 * 10**6, max_bytes=12_288)
    yield dataclasses.replace(small, name=small.name + ", in 12,288 bytes")
    yield from cases(10**5)
    top, visits = pp.TopItems(epsilon=1, max_length=6, max_bytes=2**19), np.repeat(np.arange(1000), by_rank(1000, 5000))
    yield Case(
        "TopItems(max_length=6), the second of 1,000 items", top, [(visits, None)], 2500, pick=lambda found: found["1"]
    )


def one_case(index, salts):
    case = list(all_cases())[index]
    planned = case.statistic.stderr(case.truth) if not case.name.startswith("FrequencyHistogram,") else None
    return row(case, measure(case, salts), planned, len(case.statistic.sketch().to_bytes()))


def far_past_expected(n, deletions, salts):
    """100·n IDs for each salt would take hours, so the salts share 20 sets of cells and differ in their noise."""
    case, estimates = distinct_case(n, 0, deletions), []
    for salt in range(20):
        statistic = dataclasses.replace(case.statistic, salt=salt)
        updates = _summed(statistic, 100 * n)
        for _ in range(salts // 20):
            sketch = statistic.sketch()
            sketch.apply([updates])
            estimates.append(sketch.release())
    case = dataclasses.replace(case, name=case.name.replace(" 0 IDs", f" {100 * n:,} IDs (20 salts)"), truth=100 * n)
    return row(case, Measured.of(estimates, case.truth), case.statistic.stderr(case.truth), len(sketch.to_bytes()))


def _summed(statistic, count):
    from panpriv_beam.cells.tally import Tally
    from panpriv_beam.events.events import Events
    from panpriv_beam.events.ids import Ids, canonical

    tally = Tally(statistic.mechanism.levels.size)
    for start in range(0, count, 2**15):
        tally.add(statistic.mechanism.route(Events(Ids(canonical(np.arange(start, min(start + 2**15, count))))))[0])
    return tally.total()


def merged(name, statistic, parts, truth, salts, pick=lambda released: released):
    estimates = []
    for salt in range(salts):
        first, *others = (filled(statistic, [(ids, None)], salt) for ids in parts)
        for other in others:
            first.merge(other)
        estimates.append(pick(first.release()))
    return row(Case(name, statistic, [], truth), Measured.of(estimates, truth), None, len(first.to_bytes()))


def merged_case(kind, ways, salts):
    if kind == "Frequencies":
        statistic = pp.Frequencies(epsilon=1, items=["home"])
        return merged(
            f"Frequencies, {ways} merged", statistic, [["home"] * 5] * ways, 5 * ways, salts, lambda x: x["home"]
        )
    statistic = pp.DistinctCount(epsilon=1, expected=10**5, deletions=kind == "deletions")
    name = f"DistinctCount(expected=100,000{', deletions' * statistic.deletions}), {ways} merged"
    return merged(name, statistic, np.array_split(np.arange(10**5), ways), 10**5, salts)


def row(case, measured, planned, size):
    def shown(number):
        return "" if number is None else f"{number:,.0f}" if number >= 100 else f"{number:.3g}"

    missed = [
        name
        for name, fine in {
            "RMSE": case.target is None or measured.rmse <= case.target,
            "bias": abs(measured.bias) < measured.stated / 4,
            "coverage": 0.92 <= measured.coverage <= (1 if case.all_but_exact else 0.98),
            "plan": planned is None or abs(planned / measured.rmse - 1) <= 0.1,
        }.items()
        if not fine
    ]
    cells = [case.name, *map(shown, (measured.rmse, case.target, planned)), f"{measured.bias / measured.stated:+.2f}"]
    return "| " + " | ".join([*cells, f"{measured.coverage:.1%}", f"{size:,}", ", ".join(missed)]) + " |"


def presto_bound(n=10**6, buckets=4096, bits=24, epsilon=1):
    """The Fisher bound on the relative error of a sketch of flipped bits whose rates halve from one bit to the next."""
    rates, flip = 0.5 ** np.minimum(np.arange(1, bits + 1), bits - 1) / buckets, 1 / (1 + np.exp(epsilon))
    signal = (1 - 2 * flip) * np.exp(-n * rates)
    return (buckets * np.sum((rates * signal) ** 2 / ((flip + signal) * (1 - flip - signal)))) ** -0.5 / n


def main():
    salts = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(f"{salts} salts a row\n\n| case | RMSE | at most | planned | bias / stderr | coverage | bytes | missed |")
    print("|---|--:|--:|--:|--:|--:|--:|---|")
    with ProcessPoolExecutor() as pool:
        work = [pool.submit(one_case, index, salts) for index, _ in enumerate(all_cases())]
        work += [
            pool.submit(far_past_expected, n, deletions, salts) for deletions in (False, True) for n in (10**5, 10**6)
        ]
        work += [pool.submit(merged_case, kind, ways, salts) for kind in ("bits", "deletions") for ways in (2, 3)]
        work += [pool.submit(merged_case, "Frequencies", ways, 4 * salts) for ways in (1, 100)]
        for future in work:
            print(future.result(), flush=True)
    print(f"\nThe Fisher bound of a 4,096 × 24 bit sketch at 10^6 IDs is {presto_bound():.2%}.")


if __name__ == "__main__":
    main()
