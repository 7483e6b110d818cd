"""A mechanism takes one sized statistic from events to cells, from cells to sums, and from noisy sums to a value.

Where each part of Mir, Muthukrishnan, Nikolov and Wright, "Pan-private Algorithms", is in the package:

    2         neighbouring streams              neighbors="replace"; privacy/guarantee.py
    2, 3.3    Laplace noise, composition        cells/release.py, cells/count_sketch.py; commands/plan/lifetime.py
    3.2       stable sketches                   cells/multipliers.py; a fit over levels replaces the median: curve.py
    3.3       Algorithm 1                       repaired as cells/wrapped.py; as printed, in benchmarks/paper.py
    3.4       decoding, the √m lower bounds     commands/audit/reconstruction.py. The polylogarithmic bound needs too
                                                many queries to run, and has no code.
    4.1       the cropped sum                   cells/counters.py, universe.py; hashed into levels for DistinctCount
    4.2, 4.3  heavy hitters                     slope.py; the number of buckets is in statistics/heavy_hitter_count.py
    5.1       the dot product and T₂            pair.py, universe.py; on any IDs, product.py
    5.2       the random oracle, an unknown F₁  privacy/hashing.py; the ladder in slope.py
    6         deletions, left open there        the wrapped sketch with Fejér multipliers, and histogram.py
"""
