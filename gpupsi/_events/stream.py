"""The event stream: which event a sample meets at each time. kernels/common/philox.h must match it.

Times below zero are the past that the sample couples from; times from zero on are its future.
The event is the inverse CDF of a 64-bit uniform, whose top 16 bits come eight to a Philox call and whose
other 48 come from a call of their own, needed only when the top ones straddle a threshold.
"""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpupsi._types import Array

# The top three bits of the counter's time half say what the numbers are for.
TOP_BITS, LOW_BITS, RESAMPLING, CHAIN_STEP, COIN_TOP_BITS, COIN_LOW_BITS = range(6)

_LOW32 = np.uint64(2**32 - 1)


class Stream(NamedTuple):
    """The streams of a batch: slot s holds the sample with index `first + s`."""

    seed: int
    first: int
    shift: int = 0  # added to the uniform's top 16 bits, for antithetic samples


def round_keys(seed: int) -> list[int]:
    return [
        ((seed >> 32) + k * 0xBB67AE85) % 2**32 << 32 | (seed + k * 0x9E3779B9) % 2**32 for k in range(10)
    ]


def philox(counter: Sequence[Any], seed: int) -> list[Array]:
    """Philox4x32-10 (Salmon et al. 2011) on four arrays of 32-bit words."""
    words: list[Array] = [np.asarray(word, np.uint64) for word in counter]
    a, b, c, d = words
    for high, low in (divmod(key, 2**32) for key in round_keys(seed)):
        p, q = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b, c, d = (q >> 32) ^ b ^ np.uint64(low), q & _LOW32, (p >> 32) ^ d ^ np.uint64(high), p & _LOW32
    return [a, b, c, d]


def random_words(purpose: int, time: Any, index: Any, seed: int) -> list[Array]:
    tick = (np.asarray(time, np.int64) & (2**61 - 1)).astype(np.uint64) | np.uint64(purpose << 61)
    index = np.asarray(index, np.uint64)
    return philox(np.broadcast_arrays(tick & _LOW32, tick >> 32, index & _LOW32, index >> 32), seed)


def thresholds(rates: Sequence[float]) -> Array:
    """Event e is drawn when exactly e thresholds are at or below the uniform. Computed without rounding."""
    sums = list(itertools.accumulate(map(Fraction, rates)))
    return np.array([part * 2**64 // sums[-1] for part in sums if part < sums[-1]], np.uint64)


def _top_bits(purpose: int, index: Array, seed: int, begin: int, end: int) -> Array:
    """In the low 16 bits of an array [time, slot]."""
    words = random_words(purpose, np.arange(begin >> 3, (end + 7) >> 3)[:, None], index, seed)
    halves = np.stack([word >> bits for word in words for bits in (0, 16)], axis=1)
    return halves.reshape(-1, len(index))[begin % 8 :][: end - begin]


def coins(stream: Stream, slots: Array, begin: int, end: int) -> Array:
    """The second uniform of each time, in 2^-48, as an array [time, slot]. Its bits come as an event's do."""
    index = np.uint64(stream.first) + slots.astype(np.uint64)
    low = random_words(COIN_LOW_BITS, np.arange(begin, end)[:, None], index, stream.seed)[0]
    return (
        (_top_bits(COIN_TOP_BITS, index, stream.seed, begin, end) & np.uint64(0xFFFF)) << 32 | low
    ).astype(np.int64)


def picked(coin: Array, size: Array) -> Array:
    """The whole part of the coin times a size below 2^31."""
    return ((coin >> 24) * size + ((coin & 0xFFFFFF) * size >> 24)) >> 24


def events(cuts: Array, stream: Stream, slots: Array, begin: int, end: int) -> Array:
    """The events from time `begin` up to `end`, as an array [time, slot]."""
    index = np.uint64(stream.first) + slots.astype(np.uint64)
    top = (_top_bits(TOP_BITS, index, stream.seed, begin, end) + np.uint64(stream.shift)) << 48
    drawn = np.searchsorted(cuts, top, side="right")
    times, columns = np.nonzero(drawn != np.searchsorted(cuts, top | np.uint64(2**48 - 1), side="right"))
    low = random_words(LOW_BITS, begin + times, index[columns], stream.seed)
    uniform = top[times, columns] | (low[0] << 16) | (low[1] >> 16)
    drawn[times, columns] = np.searchsorted(cuts, uniform, side="right")
    return drawn
