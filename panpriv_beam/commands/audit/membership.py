"""Membership attacks. Each plays two neighbouring streams against the real code and counts how often a guess holds.

If a guess holds with probability p under one stream and q under the other, ε is at least log(p/q). Clopper-Pearson
limits on p and q make that a lower bound with a stated confidence.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from panpriv_beam.commands.audit.canaries import Canaries
from panpriv_beam.privacy import noise
from panpriv_beam.sketches.sketch import Sketch
from panpriv_beam.statistics.registry import load

LIMITS_USED = 2 * 7
"""Confidence limits a statistic: two for each guess."""

_TRIALS = 200_000
_WORK_BYTES = 4 * 10**8  # Roughly how much state one attack may go through.
_RELEASES = (240, 1000)  # The fewest and the most.
_TRAINING = 24


def epsilon_at_least(world: np.ndarray, guess: np.ndarray, risk: float, delta: float = 0.0) -> float:
    """`world` says which stream each trial had. Each of the two limits used is wrong with probability `risk`."""

    def lower(hits: int, trials: int) -> float:
        return float(special.betaincinv(hits, trials - hits + 1, risk)) if hits else 0.0

    yes = lower(int((guess & world).sum()), int(world.sum()))
    no = lower(int((~guess & ~world).sum()), int((~world).sum()))
    return math.log(max((yes - delta) / (1 - no), (no - delta) / (1 - yes), 1.0))


def attack_cells(canaries: Canaries, risk: float) -> tuple[float, int]:
    """Reads each canary's cells in a saved state: by themselves, and beside those of another, empty sketch."""
    statistic = canaries.statistic
    paired = statistic.neighbors == "replace" and len(canaries) > 1
    count = len(canaries) // 2 if paired else len(canaries)
    rounds = max(1, min(-(-_TRIALS // count), _affordable(canaries, releasing=False) // 2, 2000))
    trials = []
    for _ in range(rounds):
        world, sketch = _coins(count), statistic.sketch()
        # Under "replace", the updates go to one canary of a pair or to the other.
        canaries.add(sketch, np.arange(count) + count * ~world if paired else np.flatnonzero(world))
        saved, empty = _stolen(sketch), _stolen(statistic.sketch())
        votes = canaries.evidence(saved)
        votes = (votes[:count] - votes[count : 2 * count]) / 2 if paired else votes
        trials.append((world, votes == 1, votes >= 0.5, ~canaries.unchanged(saved, empty)[:count]))
    world, *guesses = np.concatenate(trials, axis=1)
    return max(epsilon_at_least(world, guess, risk) for guess in guesses), world.size


def attack_bytes(canaries: Canaries, risk: float) -> tuple[float, int]:
    """Looks for anything in the saved bytes, their length included, that follows one ID exactly."""
    others = np.arange(1, min(len(canaries), 50))
    # Under "replace" the stream's total stays the same: the updates go to an ID that is already there.
    instead = others[:1] if canaries.statistic.neighbors == "replace" else others[:0]

    def saved(world: bool) -> np.ndarray:
        sketch = canaries.statistic.sketch()
        canaries.add(sketch, np.append(others, [0] if world else instead))
        data = sketch.to_bytes()
        return np.frombuffer(len(data).to_bytes(8) + data, np.uint8)

    first = {world: saved(world) for world in (False, True)}
    length = min(map(len, first.values()))
    telling = np.flatnonzero(first[False][:length] != first[True][:length])
    for world in (False, True) * _TRAINING:
        if telling.size:
            telling = telling[saved(world).take(telling, mode="clip") == first[world][telling]]
    if not telling.size:
        return 0.0, 0
    worlds = _coins(min(max(_affordable(canaries), 200), 2000))
    guess = np.array([saved(world).take(telling[0], mode="clip") == first[True][telling[0]] for world in worlds])
    return epsilon_at_least(worlds, guess, risk), worlds.size


def attack_release(canaries: Canaries, risk: float) -> tuple[float, int]:
    """Copies the state, lets a canary come or not, and compares the release with what the copy alone would give."""
    mechanism = canaries.statistic.mechanism
    copy = canaries.statistic.sketch().to_bytes()
    known = load(copy)
    sums = mechanism.sums(known.laws, known.cells)
    expected = _values(known, mechanism.estimate(known.laws, sums, known.guarantee))
    noised = [at for at, block in enumerate(mechanism.blocks) if block.weight]
    worlds, guesses = _coins(int(np.clip(_affordable(canaries), *_RELEASES))), []
    for trial, world in enumerate(worlds):
        sketch = load(copy)
        if world:
            canaries.add(sketch, [trial % len(canaries)])
        values, released = _values(sketch, sketch.release()), sketch.released or ()
        moved = any(not np.array_equal(released[at], sums[at]) for at in noised)
        # A ladder's estimate also depends on the public total, which this canary alters; its sums do not.
        published = len(noised) == len(sums)
        guesses.append((moved, published and values != expected, published and sum(values) > sum(expected)))
    return max(epsilon_at_least(worlds, guess, risk) for guess in np.transpose(guesses)), worlds.size


def _values(sketch: Sketch, released: Any) -> list[float]:
    return [estimate.value for estimate in sketch.statistic.estimates(released)]


def _stolen(sketch: Sketch) -> Sketch:
    return load(sketch.to_bytes())


def _coins(count: int) -> np.ndarray:
    return noise.uniform(2, count) == 1


def _affordable(canaries: Canaries, releasing: bool = True) -> int:
    mechanism = canaries.statistic.mechanism
    cost = sum(4 * law.size for law in mechanism.laws)
    if releasing:
        cost += sum(400 * block.size for block in mechanism.blocks)
    return int(_WORK_BYTES // cost)
