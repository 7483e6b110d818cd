"""The paper's lower-bound argument (section 3.4), run as an attack on a distinct count.

The intruder copies the state, continues each copy with a random set q of candidates, and reads off the size of the
union with the hidden set. A linear program then finds the set that best explains the answers.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, special

from panpriv_beam.commands.audit.canaries import Canaries
from panpriv_beam.privacy import noise
from panpriv_beam.sketches.statistic import Statistic
from panpriv_beam.statistics.registry import load


def reconstruct(statistic: Statistic, risk: float) -> dict[str, Any]:
    """Each candidate is in the hidden set with probability ½, so guessing recovers half."""
    mechanism = statistic.mechanism
    candidates = Canaries(statistic, 200 if mechanism.levels.size < 10**6 else 80)
    count = len(candidates)
    hidden = noise.uniform(2, count) == 1
    sketch = statistic.sketch()
    candidates.add(sketch, np.flatnonzero(hidden))
    stolen = sketch.to_bytes()

    unit = mechanism.setup.one_in / float(mechanism.levels.rates @ mechanism.levels.cells)
    queries = (noise.uniform(2, 2 * count * count) == 1).reshape(2 * count, count)
    outside = []
    for query in queries:
        copy = load(stolen)
        candidates.add(copy, np.flatnonzero(query))
        # The copy is the intruder's own, so they leave out the release noise.
        union = mechanism.estimate(copy.laws, mechanism.sums(copy.laws, copy.cells), copy.guarantee).value
        outside.append(union / unit - query.sum())
    right = int((_decode(~queries, np.array(outside)) == hidden).sum())

    allowed = 1 / (1 + math.exp(-statistic.guarantee.state_epsilon))
    by_luck = float(special.bdtrc(right - 1, count, allowed))
    return {"candidates": count, "recovered": right / count, "allowed": allowed, "passed": by_luck >= risk}


def _decode(queries: np.ndarray, answers: np.ndarray) -> np.ndarray:
    """Least absolute error over x in [0, 1]. A free constant takes up the noise that every copy shares."""
    rows, count = queries.shape
    equations = np.hstack([queries, np.ones((rows, 1)), np.eye(rows), -np.eye(rows)])
    costs = np.concatenate([np.zeros(count + 1), np.ones(2 * rows)])
    bounds = [(0, 1)] * count + [(None, None)] + [(0, None)] * (2 * rows)
    solution = optimize.linprog(costs, A_eq=equations, b_eq=answers, bounds=bounds, method="highs-ipm")
    return np.asarray(solution.x[:count] > 0.5)
