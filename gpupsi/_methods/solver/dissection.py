"""An order of elimination that keeps a sparse chain sparse: nested dissection (George 1973)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpupsi._stop import Stop
from gpupsi._types import Array

_LEAF = 200  # states; splitting a smaller part costs more in Python than it saves in arithmetic
_WIDEST = 14_000  # states in one dense front, which then takes 1.6 GB
_MOST_HUBS = 3000  # all of them end up in one front


class Dissection(NamedTuple):
    """Group g is order[starts[g]:starts[g + 1]]. The states after the last group are kept to the end."""

    order: Array
    starts: Array
    borders: list[Array]  # for each group, the later positions that it is linked to once its turn comes
    operations: float
    stored: float  # numbers


def dissect(links: Any, widest: float) -> list[Array] | None:
    """Groups of the states of a symmetric graph, each after those that it separates. None if it is too
    wide."""
    degrees = np.diff(links.indptr)
    # A state that most others lead to, as after a catastrophe, would leave no narrow cut.
    is_hub = degrees > max(8 * np.median(degrees), 64)
    is_hub &= is_hub.sum() <= _MOST_HUBS
    rest, groups = np.flatnonzero(~is_hub), []
    for group in _groups(links[rest][:, rest], rest):
        Stop.current().check()
        if len(group) > min(widest, _WIDEST):
            return None
        groups.append(group)
    return [np.flatnonzero(is_hub), *groups][::-1]


def _groups(links: Any, states: Array) -> Iterator[Array]:
    """Separators come first here, so that one that is too wide is known at once."""
    from scipy.sparse import csgraph

    if (size := len(states)) <= _LEAF or (links.nnz > size * size / 4 and size <= _WIDEST):
        yield states
        return
    reached, side = csgraph.breadth_first_order(links, 0, return_predecessors=False), np.zeros(size, np.int8)
    if len(reached) == size:
        side[csgraph.breadth_first_order(links, reached[-1], return_predecessors=False)[size // 2 :]] = 1
    else:
        _, labels = csgraph.connected_components(links, directed=False)
        side[labels >= max(np.searchsorted(np.cumsum(np.bincount(labels)), size / 2), 1)] = 1
    edges = [(side == k) & (links @ (side != k) > 0) for k in (0, 1)]
    side[min(edges, key=np.count_nonzero)] = 2
    yield states[side == 2]
    for part in np.flatnonzero(side == 0), np.flatnonzero(side == 1):
        yield from _groups(links[part][:, part], states[part])


def arrange(links: Any, groups: list[Array], kept: list[int]) -> Dissection | None:
    """Finds every front's size, and so the cost, before any arithmetic."""
    is_free = np.ones(links.shape[0], bool)
    is_free[kept] = False
    groups = [free for group in groups if len(free := group[is_free[group]])]
    if len(kept) > 1:
        groups.append(np.array(kept[:-1]))
    order, starts = np.concatenate([*groups, kept[-1:]]), np.cumsum([0, *map(len, groups)])
    links, borders, operations, stored = links[order][:, order], [], 0.0, 0.0
    inherited: dict[int, list[Array]] = {}
    for group in range(len(groups)):
        first, end = starts[group : group + 2]
        linked = np.concatenate(
            [links.indices[links.indptr[first] : links.indptr[end]], *inherited.pop(group, [])]
        )
        borders.append(border := np.unique(linked[linked >= end]))
        own, wide = float(end - first), float(len(border))
        if own + wide > _WIDEST:
            return None
        inherited.setdefault(int(np.searchsorted(starts, border[0], "right")) - 1, []).append(border)
        operations, stored = operations + 2 * own * (own**2 + own * wide + wide**2), stored + own * wide
    return Dissection(order, starts, borders, operations, stored)
