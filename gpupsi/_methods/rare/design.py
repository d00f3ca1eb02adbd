"""How an ensemble is laid out: its bins, their particles, and its rounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupsi._errors import ModelError
from gpupsi._expressions import intervals
from gpupsi._expressions.algebra import apply, number
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.rare.guide import Guide
from gpupsi._types import Array

LEARNT = "<learnt>"  # in place of a level. No expression reads like it.
_MOST_SHOWN = 256
_MOST_BINS = 1024  # each holds particles whether or not it helps
_MOST_BINS_ACROSS = 16  # for each level after the first


class Axis(NamedTuple):
    """The bins of one level. Values beyond the ends fall in the end bins."""

    low: float
    width: float
    bins: int


def axes_of(levels: Sequence[Code], capacities: tuple[int, ...], typical: Array) -> list[Axis]:
    """Bins are one unit wide, unless that would make too many. They begin where exact samples do."""
    axes: list[Axis] = []
    for place, level in reversed(list(enumerate(levels))):
        least, most = intervals.extent(level, capacities)
        if math.isnan(least):
            raise ModelError(
                "level: it may divide by zero, so it has no range to cut into bins. Guard the divisor."
            )
        low = math.floor(least if place else intervals.values(level, typical).min())
        allowed = _MOST_BINS_ACROSS if place else _MOST_BINS // math.prod(axis.bins for axis in axes)
        values = math.floor(most) - low + 1
        width = -(-values // max(allowed, 2))
        axes.append(Axis(low, width, -(-values // width)))
    return axes[::-1]


@dataclass(frozen=True, eq=False)
class Design:
    levels: tuple[Code, ...]
    axes: tuple[Axis, ...]
    particles: int  # in each bin; with a guide, on average
    steps: int  # events in each round
    ramp: int  # rounds before the average begins
    rounds: int  # in all
    guide: Guide | None = None  # in place of levels and axes

    @property
    def bins(self) -> int:
        return self.guide.shares.shape[1] if self.guide else math.prod(axis.bins for axis in self.axes)

    @property
    def counts(self) -> Array:
        """The particles of each stratum and bin. None is without: its weight would be lost."""
        if not self.guide:
            return np.full((1, self.bins), self.particles)
        return np.maximum(np.round(self.guide.shares * self.bins * self.particles), 1).astype(np.int64)

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def effort(self) -> float:
        """Of a replicate, in resamplings of a particle. One costs about as much as 16 events."""
        return self.rounds * self.size * (1 + self.steps / 16)

    def shown(self, replicates: int) -> int:
        """Those in the history. More would not change its look, and would keep a card waiting for the
        host."""
        return min(replicates, _MOST_SHOWN) if self.guide else replicates

    def bin_code(self) -> Code:
        """The bin's number, before rounding down. The kernel keeps it within range."""
        code: Code = self.guide.place if self.guide else ()
        for level, (low, width, bins) in zip(self.levels, self.axes, strict=True):
            place = apply(Op.SUB, level, number(low)) if low else level
            place = apply(Op.FLOORDIV, place, number(width)) if width > 1 or len(self.levels) > 1 else place
            code = (
                apply(Op.ADD, apply(Op.MUL, apply(Op.MAX, code, number(0)), number(bins)), place)
                if code
                else place
            )
        return code
