"""The exact sums behind estimates. They add up in any order, and survive JSON."""

import math
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import zip_longest
from typing import Any, NamedTuple

from gpupsi._backends.base import UNIT, Sums
from gpupsi._model.intervals import undefined
from gpupsi._results.confidence import Estimate, mean_interval


class Quantity(NamedTuple):
    name: str
    extent: tuple[float, float]
    terms: int = 1  # values that were added up for each group


@dataclass(frozen=True)
class Tally:
    groups: int = 0
    low: list[Sums] = field(default_factory=list)  # of each quantity's lower bounds
    high: list[Sums] = field(default_factory=list)
    split: int = 0
    unfinished: int = 0
    histograms: list[Counter[int]] = field(default_factory=list)

    def plus(self, other: "Tally") -> "Tally":
        def add(mine: list[Sums], theirs: list[Sums]) -> list[Sums]:
            return [a.plus(b) for a, b in zip_longest(mine, theirs, fillvalue=Sums())]

        histograms = [
            a + b for a, b in zip_longest(self.histograms, other.histograms, fillvalue=Counter[int]())
        ]
        counts = self.split + other.split, self.unfinished + other.unfinished
        return Tally(
            self.groups + other.groups,
            add(self.low, other.low),
            add(self.high, other.high),
            *counts,
            histograms,
        )

    def check(self, quantities: list[Quantity]) -> None:
        for quantity, sums in zip(quantities, self.low, strict=True):
            if sums.undefined and not self.unfinished:
                raise undefined(quantity.name)

    def estimates(self, quantities: list[Quantity], confidence: float) -> dict[str, Estimate]:
        def interval(sums: Sums, quantity: Quantity) -> Estimate:
            if sums.undefined:  # over some unfinished sample's box
                return Estimate(math.nan, -math.inf, math.inf)
            total, squares = (
                Fraction(sums.total, UNIT * quantity.terms),
                Fraction(sums.squares, UNIT * quantity.terms**2),
            )
            return mean_interval(self.groups, total, squares, quantity.extent, confidence)

        estimates = {}
        for quantity, low, high in zip(quantities, self.low, self.high, strict=True):
            under = interval(low, quantity)
            over = under if high == low else interval(high, quantity)
            estimates[quantity.name] = Estimate((under.value + over.value) / 2, under.low, over.high)
        return estimates

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"histograms": [sorted(histogram.items()) for histogram in self.histograms]}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Tally":
        low, high = ([Sums(*row) for row in data[side]] for side in ("low", "high"))
        histograms = [Counter(dict(pairs)) for pairs in data["histograms"]]
        return cls(data["groups"], low, high, data["split"], data["unfinished"], histograms)
