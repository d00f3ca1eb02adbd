"""Look-up tables that find an event from the top 16 bits of its uniform. kernels/common/draw.h reads them."""

import numpy as np

from gpupsi._types import Array

CROWDED = 0xFFFF  # in place of an event: the cell has several thresholds


def guide_bits(events: int) -> int:
    """Sixteen cells an event leave few crowded, and 2^10 cost nothing to keep in the cache."""
    return min(max((16 * events - 1).bit_length(), 10), 16)


def byte_guide_bits(events: int) -> int:
    """A shuffle reaches 2^4 cells and a byte's index 2^7; a quarter more than the events saves passes."""
    return min(max((events + events // 4).bit_length(), 4), 7)


def _cells(cuts: Array, bits: int) -> tuple[Array, Array, Array]:
    """Each threshold's top bits, and for each cell its first event and its number of thresholds."""
    tops = (cuts >> 48).astype(np.int64)
    edges = np.searchsorted(tops, np.arange(2**bits + 1) << (16 - bits))
    return np.append(tops, 0xFFFF), edges[:-1], np.diff(edges)


def guide(cuts: Array, events: int) -> Array:
    """For each cell: its first event, and above that the top bits of that event's threshold."""
    tops, first, inside = _cells(cuts, guide_bits(events))
    return (tops[first] << 16 | np.where(inside > 1, CROWDED, first)).astype(np.uint32)


def byte_guide(cuts: Array, events: int) -> Array:
    """Rows for byte shuffles: each cell's first event, the thresholds' high bytes, their low bytes,
    and the most thresholds in one cell."""
    rows = np.full((4, 128), 0xFF, np.uint8)
    if events <= 128:
        tops, first, inside = _cells(cuts, byte_guide_bits(events))
        rows[0, : len(first)] = first
        rows[1, : len(tops)], rows[2, : len(tops)] = tops >> 8, tops & 0xFF
        rows[3] = inside.max()
    return rows
