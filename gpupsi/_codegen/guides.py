"""Look-up tables that find an event from the top 16 bits of its uniform. kernels/common/draw.h and
kernels/cpu/draw_vector.h read them."""

import numpy as np

from gpupsi._types import Array

_CROWDED = 0xFFFF  # in place of an event: the cell has several thresholds
_MOST_SHUFFLED = 7  # bits of a table that shuffles can reach


def guide_bits(events: int) -> int:
    """Sixteen cells an event leave few crowded, and 2^10 cost nothing to keep in the cache."""
    return min(max((16 * events - 1).bit_length(), 10), 16)


def byte_guide_bits(events: int) -> int:
    """A shuffle reaches 2^4 cells; a quarter more than the events saves passes."""
    return min(max((events + events // 4).bit_length(), 4), _MOST_SHUFFLED)


def _cells(cuts: Array, bits: int) -> tuple[Array, Array, Array]:
    """Each threshold's top bits, and for each cell its first event and its number of thresholds."""
    tops = (cuts >> 48).astype(np.int64)
    edges = np.searchsorted(tops, np.arange(2**bits + 1) << (16 - bits))
    return np.append(tops, 0xFFFF), edges[:-1], np.diff(edges)


def _addends(cuts: Array, bits: int, low_bits: int) -> tuple[Array, Array]:
    """For each cell, what to add to the top bits so that the sum has the event above its `low_bits`, which
    are zero at a threshold; and whether it has too many thresholds for that."""
    tops, first, inside = _cells(cuts, bits)
    ends = np.arange(1, 2**bits + 1) << (16 - bits)
    return ((first + 1) << low_bits) - np.where(inside, tops[first], ends), inside > 1


def guide(cuts: Array, events: int) -> Array:
    addends, is_crowded = _addends(cuts, guide_bits(events), 16)
    return np.where(is_crowded, _CROWDED << 16, addends).astype(np.uint32)


def vector_guide(cuts: Array, events: int) -> Array:
    """The bytes of a VectorGuide."""
    rows, words, word_bits, passes = np.full((3, 128), 0xFF, np.uint8), np.zeros(128, np.uint16), 0, 0
    if events <= 128:
        tops, first, inside = _cells(cuts, byte_guide_bits(events))
        rows[0, : len(first)], passes = first, inside.max()
        rows[1, : len(tops)], rows[2, : len(tops)] = tops >> 8, tops & 0xFF
    # A cell without a threshold has one false tie, so the fewest cells are best.
    for bits in range(max(len(cuts).bit_length(), 1), _MOST_SHUFFLED + 1):
        addends, is_crowded = _addends(cuts, bits, 16 - bits)
        if not is_crowded.any():
            words[: len(addends)], word_bits = addends % 2**16, bits
            break
    return np.concatenate([words.view(np.uint8), rows.ravel(), np.array([word_bits, passes], np.uint8)])


def fine_guide(cuts: Array) -> Array:
    """As kernels/cuda/run.h has it, in words."""
    _, first, inside = _cells(cuts, 14)
    return np.where(inside, 1, 16 * first).astype(np.uint8).view(np.uint32)
