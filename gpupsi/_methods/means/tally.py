"""The exact sums behind estimates. They add up in any order, and survive JSON."""

import math
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import zip_longest
from typing import Any, NamedTuple

from gpupsi._backends.base import UNIT, Sums
from gpupsi._expressions.intervals import undefined
from gpupsi._results.confidence import Estimate, exactly, mean_interval, within

_MANY_LATE = 50  # pairs; with fewer, their share of the variance is itself unsure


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
    late: int = 0  # pairs that needed a correction
    corrections: list[Sums] = field(default_factory=list)
    combined: list[Sums] = field(
        default_factory=list
    )  # of weighted sums of quantities, for their covariances

    def plus(self, other: "Tally") -> "Tally":
        def add(mine: list[Sums], theirs: list[Sums]) -> list[Sums]:
            return [a.plus(b) for a, b in zip_longest(mine, theirs, fillvalue=Sums())]

        histograms = [Counter(seen) for seen in self.histograms] or [Counter[int]() for _ in other.histograms]
        for mine, theirs in zip(histograms, other.histograms, strict=False):
            mine.update(theirs)  # adding would drop what is below zero
        counts = self.split + other.split, self.unfinished + other.unfinished
        return Tally(
            self.groups + other.groups,
            add(self.low, other.low),
            add(self.high, other.high),
            *counts,
            histograms,
            self.late + other.late,
            add(self.corrections, other.corrections),
            add(self.combined, other.combined),
        )

    def check(self, quantities: list[Quantity]) -> None:
        for quantity, sums in zip(quantities, self.low, strict=True):
            if sums.undefined and not self.unfinished:
                raise undefined(quantity.name)

    def spread(self, sums: Sums) -> Fraction:
        """The variance of a group's sum."""
        return max(
            Fraction(sums.squares, UNIT * self.groups) - Fraction(sums.total, UNIT * self.groups) ** 2,
            Fraction(0),
        )

    def interval(self, sums: Sums, quantity: Quantity, confidence: float) -> Estimate:
        least, most = quantity.extent
        if least == most:
            return exactly(least)
        if sums.undefined:  # over some unfinished sample's box
            return Estimate(math.nan, -math.inf, math.inf)
        total, squares = (
            Fraction(sums.total, UNIT * quantity.terms),
            Fraction(sums.squares, UNIT * quantity.terms**2),
        )
        # Corrections can take a pair's value out of the measure's range. The mean, or a spread too large
        # for that range, then shows that an interval for bounded values would be too narrow.
        mean, spread = float(total / self.groups), float(self.spread(sums)) / quantity.terms**2
        is_beyond = self.late and spread > max((mean - least) * (most - mean), 0)
        extent = (-math.inf, math.inf) if is_beyond else quantity.extent
        return within(mean_interval(self.groups, total, squares, extent, confidence), quantity.extent)

    def estimates(self, quantities: list[Quantity], confidence: float) -> list[Estimate]:
        estimates = []
        for quantity, low, high in zip(quantities, self.low, self.high, strict=True):
            under = self.interval(low, quantity, confidence)
            over = under if high == low else self.interval(high, quantity, confidence)
            estimates.append(Estimate((under.value + over.value) / 2, under.low, over.high))
        return estimates

    def carried_by_few(self, quantities: list[Quantity]) -> list[str]:
        """The quantities whose spread comes mostly from a few pairs that met late."""
        if not 0 < self.late < _MANY_LATE:
            return []
        return [
            quantity.name
            for quantity, sums, late in zip(quantities, self.low, self.corrections, strict=True)
            if 2 * late.squares > sums.squares - Fraction(sums.total**2, UNIT * self.groups)
        ]

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"histograms": [sorted(histogram.items()) for histogram in self.histograms]}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Tally":
        low, high = ([Sums(*row) for row in data[side]] for side in ("low", "high"))
        histograms = [Counter(dict(pairs)) for pairs in data["histograms"]]
        return cls(
            data["groups"],
            low,
            high,
            data["split"],
            data["unfinished"],
            histograms,
            data.get("late", 0),
            [Sums(*row) for row in data.get("corrections", [])],
            [Sums(*row) for row in data.get("combined", [])],
        )
