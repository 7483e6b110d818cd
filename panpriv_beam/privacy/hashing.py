"""The public hash. It hides nothing: its one job is to give an ID the same cell everywhere, for ever.

Why privacy needs it: an ID that reached two cells or two rows would spend its budget twice.

Only 64-bit integer arithmetic is used, and test vectors pin the results. The mixer is variant 13 of David Stafford's
"Better Bit Mixing", a bijection on 64 bits.
"""

import functools

import numpy as np
import pyarrow as pa

from panpriv_beam import limits
from panpriv_beam.errors import PanprivError

CELL, KEY, MULTIPLIER, SECOND_MULTIPLIER = range(4)  # A mechanism that needs more counts on from there.
"""Purposes. Each gets its own independent hash of an ID."""

_GOLDEN = 0x9E3779B97F4A7C15
_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def mix(words: np.ndarray) -> np.ndarray:
    """Scrambles 64-bit words in place, and returns them."""
    scratch = words >> 30
    words ^= scratch
    words *= 0xBF58476D1CE4E5B9
    words ^= np.right_shift(words, 27, out=scratch)
    words *= 0x94D049BB133111EB
    words ^= np.right_shift(words, 31, out=scratch)
    return words


def salted(fingerprints: np.ndarray, salt: int, purpose: int) -> np.ndarray:
    """Uniform 64-bit hashes of fingerprints."""
    return mix(fingerprints ^ _salt_word(salt, purpose))


def unsalted(hashes: np.ndarray, salt: int, purpose: int) -> np.ndarray:
    """The fingerprints that `salted` took."""
    words = hashes ^ hashes >> 31 ^ hashes >> 62
    words *= pow(0x94D049BB133111EB, -1, 2**64)
    words ^= words >> 27 ^ words >> 54
    words *= pow(0xBF58476D1CE4E5B9, -1, 2**64)
    return np.asarray(words ^ words >> 30 ^ words >> 60 ^ _salt_word(salt, purpose))


def below(hashes: np.ndarray, bound: int) -> np.ndarray:
    """Maps hashes evenly onto [0, bound), for a bound up to 2^32."""
    return (((hashes >> 32) * bound) >> 32).view(np.int64)


@functools.lru_cache(maxsize=1024)
def _salt_word(salt: int, purpose: int) -> np.uint64:
    return mix(mix(np.array([(salt + _GOLDEN) % 2**64], np.uint64)) + (purpose + 1) * _GOLDEN % 2**64)[0]


def spans(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of an Arrow string array, and where each value starts in them (with one more entry for the end)."""
    _, offsets, data = text.buffers()
    if offsets is None or data is None or len(text) == 0:
        return np.zeros(0, np.uint8), np.zeros(len(text) + 1, np.int32)
    edges = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    return np.frombuffer(data, np.uint8)[edges[0] : edges[-1]], edges - edges[0]


def fingerprints(text: pa.Array) -> np.ndarray:
    """Folds each value into 64 bits, for `salted` to finish.

    The fold starts from length·_GOLDEN. Little-endian 8-byte words, the last padded with zeros, are XORed in, with a
    `mix` between each two.
    """
    data, edges = spans(text)
    lengths = np.diff(edges)
    longest = int(lengths.max(initial=0))
    if longest > limits.ID_BYTES:
        raise PanprivError(f"An ID is longer than {limits.ID_BYTES:,} bytes. Check that the right field is the ID.")
    padded = np.empty(data.size + 16, np.uint8)
    padded[: data.size] = data
    words = np.ndarray((data.size + 9,), "<u8", padded, strides=(1,))  # One word starts at every byte.
    if longest and longest == lengths.min():
        return _fold_equal(words, longest, len(text))
    starts, lengths = edges[:-1].astype(np.intp), lengths.astype(np.intp)
    folded = words[starts]
    folded &= _MASKS.take(lengths, mode="clip")
    folded ^= lengths.view(np.uint64) * _GOLDEN
    _fold_rest(folded, words, starts, lengths)
    return folded


def _fold_rest(folded: np.ndarray, words: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> None:
    """Folds in the words after the first. Picking rows is slow, so that is done only once half have ended."""
    while (longer := np.count_nonzero(lengths > 8)) > lengths.size // 2:
        starts += 8
        lengths -= 8
        ended = np.flatnonzero(lengths <= 0) if longer < lengths.size else slice(0)
        finished, starts[ended] = folded[ended].copy(), 0
        word = words[starts]
        word &= _MASKS.take(lengths, mode="clip")
        mix(folded)
        folded ^= word
        folded[ended] = finished
    if longer:
        rows = np.flatnonzero(lengths > 8)
        rest = folded[rows]
        _fold_rest(rest, words, starts[rows], lengths[rows])
        folded[rows] = rest


def _fold_equal(words: np.ndarray, length: int, count: int) -> np.ndarray:
    """The same fold for values of one length, whose words lie at a fixed stride."""
    folded = np.full(count, length * _GOLDEN % 2**64, np.uint64)
    for at in range(0, length, 8):
        if at:
            mix(folded)
        folded ^= words[at::length][:count] & _MASKS[min(length - at, 8)]
    return folded
