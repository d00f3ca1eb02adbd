"""The range of an expression over a box of counts, by branch and bound on intervals (Moore 1966)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import count
from gpupsi._expressions.code import Code
from gpupsi._types import Array

_MOST_CELLS = 2**14  # boxes that are searched at once: a few milliseconds for each halving
_SLACK = 1.05  # a bound on a rate that is this close wastes too few events to be worth refining

WeightedSum = tuple[tuple[tuple[int, int], ...], int]  # components with weights, and their fixed total


class Search:
    """Branch and bound over the counts that an expression and its guard name, within the laws."""

    def __init__(self, code: Code, guard: Code, tops: Sequence[int], laws: Sequence[WeightedSum]) -> None:
        self.named = sorted(algebra.components_in(code) | algebra.components_in(guard))
        local = {component: k for k, component in enumerate(self.named)}
        self.code, self.guard = (
            algebra.substituted(each, lambda c: count(local[c])) for each in (code, guard)
        )
        self.whole = np.array([[0] * len(local), [tops[c] for c in self.named]], np.int64)[:, :, None]
        self.laws = [
            (np.array([dict(weights).get(c, 0) for c in local]), total, all(c in local for c, _ in weights))
            for weights, total in laws
            if any(c in local for c, _ in weights)
        ]

    def _possible(self, cells: Array) -> Array:
        kept = intervals.bounds(self.guard, *cells)[1] != 0
        for weights, total, is_whole in self.laws:
            kept &= (weights @ cells[0] <= total) & ((weights @ cells[1] >= total) | (not is_whole))
        return cells[:, :, kept]

    def _halved(self, cells: Array) -> Array:
        widest, each = (cells[1] - cells[0]).argmax(axis=0), np.arange(cells.shape[2])
        lower, upper, middle = cells.copy(), cells.copy(), cells[:, widest, each].sum(axis=0) // 2
        lower[1, widest, each], upper[0, widest, each] = middle, middle + 1
        return self._possible(np.stack([lower, upper], axis=3).reshape(2, len(self.named), -1))

    def most(self) -> float:
        """An upper bound on the defined values; infinite if none is found."""
        cells, seen, bound = self._possible(self.whole), 0.0, 0.0
        while cells.shape[2]:
            corners = self._possible(np.concatenate([cells[[0, 0]], cells[[1, 1]]], axis=2))
            seen = max(seen, float(np.nan_to_num(intervals.values(self.code, corners[0])).max(initial=0)))
            high, is_point = intervals.bounds(self.code, *cells)[1], (cells[0] == cells[1]).all(axis=0)
            high = np.where(np.isnan(high), np.where(is_point, 0, math.inf), high)
            is_done = is_point | (high <= _SLACK * seen) | (cells.shape[2] > _MOST_CELLS)
            bound, cells = max(bound, float(high[is_done].max(initial=0))), cells[:, :, ~is_done]
            cells = self._halved(cells) if cells.shape[2] else cells
        return bound

    def example(self, is_wrong: Callable[[Array, Array], Array]) -> dict[int, int] | None:
        """A state whose value is undefined or wrong. `is_wrong` tells whether one between two bounds may
        be."""
        cells = self._possible(self.whole)
        while cells.shape[2]:
            low, high = intervals.bounds(self.code, *cells)
            cells = cells[:, :, np.isnan(low) | is_wrong(low, high)][:, :, :_MOST_CELLS]
            for at in np.flatnonzero((cells[0] == cells[1]).all(axis=0))[:1]:
                return dict(zip(self.named, cells[0, :, at].tolist(), strict=True))
            cells = self._halved(cells) if cells.shape[2] else cells
        return None
