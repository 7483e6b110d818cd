"""Finds the heaviest items with no list, from two count sketches that hold no text.

In the first, an item hashes to a bucket with one row of 16 cells for each half-byte of its spelling, and adds its
amount to one cell of each row. The largest cells spell the bucket's heaviest item, which is kept only if it hashes to
that bucket and that check. The second is a signed sketch of three rows, whose median gives the counts.

Why this is private: an update moves the first by its amount times the number of rows, and the second by three times
its amount. Each has noise for that much, at birth and at release. Reading uses the noisy cells alone.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from panpriv_beam.cells.count_sketch import CountSketch
from panpriv_beam.cells.release import Block
from panpriv_beam.cells.tally import Updates
from panpriv_beam.events.events import Events
from panpriv_beam.mechanisms.base import Arrays, Laws, Mechanism, Setup
from panpriv_beam.mechanisms.linear import ByItem
from panpriv_beam.mechanisms.spelling import Spelt
from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.estimate import Estimate, Fit
from panpriv_beam.privacy.guarantee import Guarantee

_SYMBOLS, _COUNT_ROWS, _COUNT_CELLS_A_BUCKET = 16, 3, 32
_WEIGHTS = (3, 1)  # Of the budget: for spelling, and for counting.
_MEDIAN_OF_THREE = 0.6  # Its standard deviation over that of one row's noise.
_ITEMS_A_BUCKET, _DOUBTFUL_ROWS, _DECOYS = 4, 8, 20_000
_LEAST_STDERRS = 4
_MANY_A_BUCKET = 8  # From so many items on, summing by cell is quicker than listing.


def cells_a_bucket(max_length: int) -> int:
    return (2 * max_length + 4) * _SYMBOLS + _COUNT_ROWS * _COUNT_CELLS_A_BUCKET


class Discovery(Mechanism):
    typical = None
    one_update_an_event = False

    def __init__(self, setup: Setup, contribution: int, max_length: int) -> None:
        super().__init__(setup)
        self._contribution = contribution
        self._length = max_length
        self._rows = 2 * max_length + 4
        self._buckets = self.levels.size
        self._width = self.levels.size * _COUNT_CELLS_A_BUCKET
        self.updates_an_event = self._rows
        self.blocks = (
            Block(self._buckets * self._rows * _SYMBOLS, contribution * self._rows, _WEIGHTS[0]),
            Block(_COUNT_ROWS * self._width, contribution * _COUNT_ROWS, _WEIGHTS[1]),
        )
        self.laws = tuple(
            CountSketch.private(block.size, block.sensitivity, setup.state_share(block.weight / sum(_WEIGHTS)))
            for block in self.blocks
        )

    def route(self, events: Events) -> Sequence[Updates]:
        """Amounts are summed by item first, so each item is spelt once."""
        items = events.ids.text.view(pa.binary()).dictionary_encode()
        totals = np.zeros(len(items.dictionary), np.int64)
        amounts = np.clip(events.amounts_or_ones(), -self._contribution, self._contribution)
        np.add.at(totals, items.indices.to_numpy(), amounts)
        spelt = Spelt.of(items.dictionary, self._length)
        are_many = totals.size >= self._buckets * _MANY_A_BUCKET
        spell = self._summed_by_cell if are_many else self._listed_by_item
        counting, signs = self._counting(spelt.fingerprints)
        return [
            spell(*self._spelling(spelt), totals),
            Updates(counting.ravel(), (signs * totals).ravel()),
        ]

    def sums(self, laws: Laws, cells: Arrays) -> list[np.ndarray]:
        return [state.copy() for state in cells]

    def estimate(self, laws: Laws, sums: Arrays, guarantee: Guarantee) -> dict[str, Estimate]:
        """An absent item's count is all error, collisions included, so made-up items measure the error of real ones."""
        errors = np.abs(_median(sums[1], *self._decoys))
        stderr, reach = math.sqrt(np.mean(errors.astype(float) ** 2)), float(np.quantile(errors, 0.95))
        least = max(_LEAST_STDERRS * self.stderr(laws, 0), 1)
        confirmed = self._confirmed(sums[1], self._found(laws, sums, least))
        found = sorted(confirmed.items(), key=lambda pair: (-pair[1], pair[0]))
        return ByItem(
            (item, Fit(count, stderr, count - reach, count + reach).under(guarantee)) for item, count in found
        )

    def stderr(self, laws: Laws, value: float) -> float:
        """From the noise alone. An estimate's own adds the collisions that it measures."""
        return _MEDIAN_OF_THREE * math.sqrt(laws[1].variance + self.release_variance(1))

    @property
    def smallest_found(self) -> float:
        """The count at which an item that is alone in its bucket is found at least four times in five.

        Its cell must beat 15 others in every row. Each contest is decided by two Laplace variables a source of noise.
        """
        sources = 2 if self.laws[0].layers else 1
        scale = math.sqrt((self.laws[0].variance + self.release_variance(0)) / sources / 2)
        leads = np.arange(0, 40, 0.05)
        tails = (48 + 33 * leads + 9 * leads**2 + leads**3) / 96 if sources == 2 else (2 + leads) / 4
        lead = leads[np.argmax((_SYMBOLS - 1) * self._rows * tails * np.exp(-leads) <= 0.2)]
        return max(float(lead * scale), (_LEAST_STDERRS + 2) * self.stderr(self.laws, 0), 1.0)

    def _spelling(self, spelt: Spelt) -> tuple[np.ndarray, np.ndarray]:
        """Each item's bucket, and its symbol for each row."""
        hashes = hashing.salted(spelt.fingerprints, self.setup.salt, hashing.CELL)
        return hashing.below(hashes, self._buckets), spelt.symbols(hashes)

    def _listed_by_item(self, buckets: np.ndarray, symbols: np.ndarray, totals: np.ndarray) -> Updates:
        cells = (buckets[:, None] * self._rows + np.arange(self._rows)) * _SYMBOLS + symbols
        return Updates(cells.ravel(), np.repeat(totals, self._rows))

    def _summed_by_cell(self, buckets: np.ndarray, symbols: np.ndarray, totals: np.ndarray) -> Updates:
        """One row of every bucket at a time, which fits the processor's cache."""
        table, firsts = np.empty((self._buckets, self._rows, _SYMBOLS), np.int64), buckets * _SYMBOLS
        for row in range(self._rows):
            sums = np.zeros(self._buckets * _SYMBOLS, np.int64)
            np.add.at(sums, firsts + symbols[:, row], totals)
            table[:, row] = sums.reshape(self._buckets, _SYMBOLS)
        cells = np.flatnonzero(table != 0)
        return Updates(cells, table.ravel()[cells])

    def _counting(self, fingerprints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, each item's cell and sign."""
        purposes = range(hashing.MULTIPLIER, hashing.MULTIPLIER + _COUNT_ROWS)
        hashes = np.stack([hashing.salted(fingerprints, self.setup.salt, purpose) for purpose in purposes])
        cells = hashing.below(hashes, self._width) + np.arange(_COUNT_ROWS)[:, None] * self._width
        return cells, 2 * (hashes & 1).view(np.int64) - 1

    def _counts(self, counting: np.ndarray, fingerprints: np.ndarray) -> np.ndarray:
        return _median(counting, *self._counting(fingerprints))

    @functools.cached_property
    def _decoys(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells and signs of made-up items."""
        return self._counting(np.arange(_DECOYS, dtype=np.uint64))

    def _found(self, laws: Laws, sums: Arrays, least: float) -> dict[str, np.ndarray]:
        """The fingerprint of each candidate.

        Each one found is taken out of its bucket, which may bring a lighter one to light.
        """
        table, found = sums[0].reshape(self._buckets, self._rows, _SYMBOLS).copy(), {}
        noise, buckets = math.sqrt(laws[0].variance + self.release_variance(0)), np.arange(self._buckets)
        for _ in range(_ITEMS_A_BUCKET):
            buckets, symbols = self._checked(*_readings(table, buckets, noise))
            spelt = Spelt.from_symbols(symbols)
            counts = self._counts(sums[1], spelt.fingerprints)
            new = [at for at, count in enumerate(counts) if count >= least and spelt.text(at) not in found]
            for at in new:
                found[spelt.text(at)] = spelt.fingerprints[at : at + 1]
                table[buckets[at], np.arange(self._rows), symbols[at]] -= counts[at]
            buckets = np.unique(buckets[new])
            if not new:
                break
        return found

    def _confirmed(self, counting: np.ndarray, candidates: dict[str, np.ndarray]) -> dict[str, float]:
        """A misreading that passes its check is a made-up item: its count is what others have put into its cells.

        So candidates are taken out of the counting sketch, first those that all three rows bear out. One stands if
        what was left for it is more than any made-up item has left at the end.
        """
        rest, left = counting.copy(), {}
        places = {text: self._counting(fingerprint) for text, fingerprint in candidates.items()}
        for text in sorted(places, key=lambda text: -(counting[places[text][0]] * places[text][1]).min()):
            cells, signs = places[text]
            left[text] = _median(rest, cells, signs)[0]
            rest[cells] -= signs * left[text]
        by_chance = np.abs(_median(rest, *self._decoys)).max()
        return {text: float(_median(counting, *places[text])[0]) for text in left if left[text] > by_chance}

    def _checked(self, buckets: np.ndarray, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The readings that hash to their own bucket and check."""
        homes, expected = self._spelling(Spelt.from_symbols(symbols))
        right = (homes == buckets) & (expected == symbols).all(axis=1)
        return buckets[right], symbols[right]


def _median(counting: np.ndarray, cells: np.ndarray, signs: np.ndarray) -> np.ndarray:
    first, second, third = counting.take(cells) * signs
    return np.asarray(np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third)))


def _readings(table: np.ndarray, buckets: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Each bucket's largest cells. Where those stand out, also each way to take the runner-up in the closest rows."""
    cells = table[buckets]
    order = np.argsort(cells, axis=2)[:, :, -2:].astype(np.uint8)
    second, first = order[:, :, 0], order[:, :, 1]
    heights = np.take_along_axis(cells, order.astype(np.intp), axis=2)
    strong = np.median(heights[:, :, 1] - np.median(cells, axis=2), axis=1) > 2.6 * noise
    closest = np.argsort(heights[strong, :, 1] - heights[strong, :, 0], axis=1)[:, :_DOUBTFUL_ROWS]
    ways = (np.arange(1, 2 ** closest.shape[1])[:, None] >> np.arange(closest.shape[1])) & 1 == 1
    swapped = np.zeros((len(closest), len(ways), table.shape[1]), bool)
    np.put_along_axis(swapped, closest[:, None, :], ways[None], axis=2)
    others = np.where(swapped, second[strong, None], first[strong, None]).reshape(-1, table.shape[1])
    return np.append(buckets, np.repeat(buckets[strong], len(ways))), np.concatenate([first, others])
