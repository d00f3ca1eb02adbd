"""The weighted ensemble (Huber and Kim 1996), started from exact samples.

Each round runs every particle forward, then resamples within the bins of a level, conserving each bin's
weight. Neither step changes the expected weight of any state, and the start is stationary, so the
weight on the target is an unbiased estimate in every round.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Slots
from gpupsi._driver.sampler import Sampler
from gpupsi._errors import ModelError
from gpupsi._events.stream import Stream
from gpupsi._methods.jobs import NetworkJob
from gpupsi._methods.rare.start import Start, spread
from gpupsi._model import intervals
from gpupsi._model.algebra import apply, number
from gpupsi._model.expression import Code, Op
from gpupsi._model.model import Model
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array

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


@dataclass(frozen=True)
class Design:
    levels: tuple[Code, ...]
    axes: tuple[Axis, ...]
    particles: int  # in each bin
    steps: int  # events in each round
    ramp: int  # rounds before the average begins
    rounds: int  # in all

    @property
    def bins(self) -> int:
        return math.prod(axis.bins for axis in self.axes)

    @property
    def size(self) -> int:
        return self.bins * self.particles

    def bin_code(self) -> Code:
        """The bin's number, before rounding down. The kernel keeps it within range."""
        code: Code = ()
        for level, (low, width, bins) in zip(self.levels, self.axes, strict=True):
            place = apply(Op.SUB, level, number(low)) if low else level
            place = apply(Op.FLOORDIV, place, number(width)) if width > 1 or len(self.levels) > 1 else place
            code = (
                apply(Op.ADD, apply(Op.MUL, apply(Op.MAX, code, number(0)), number(bins)), place)
                if code
                else place
            )
        return code


class StartJob(NetworkJob[Array]):
    """A part is some starts, as an array [count, start]."""

    def __init__(self, model: Model, seed: int, options: Options, start: Start, samples: int) -> None:
        super().__init__(model, seed, options, samples)
        self.form, self.start = start.form, start

    def prepare(self, backend: Backend) -> Worker[Array]:
        if not self.start.warm_up:
            return super().prepare(backend)
        self.adjust(worker := self.sized(backend, self.start.warm_up), backend)
        return worker

    def part(self, backend: Backend, first: int, count: int) -> Array:
        if self.start.warm_up:
            return self.run(backend, functools.partial(self.start.warmed, backend), first, count)
        return super().part(backend, first, count)

    def batch(self, sampler: Sampler, first: int, count: int) -> Array:
        return self.run(sampler.backend, lambda stream, n: sampler.couple(stream, n).boxes, first, count)

    def run(self, backend: Backend, draw: Callable[[Stream, int], Buffer], first: int, count: int) -> Array:
        boxes = backend.download(draw(Stream(self.seed, first), count))
        return boxes[0, : len(self.form.network.names)].astype(np.int64)


class EnsembleJob(StartJob):
    """An index is a replicate. A part is an array [weight or number on target, round, replicate]."""

    def __init__(
        self,
        model: Model,
        seed: int,
        options: Options,
        start: Start,
        target: Code,
        design: Design,
        offset: int,
    ) -> None:
        self.distinct = min(start.distinct or design.size, design.size)
        super().__init__(model, seed, options, start, 16 * self.distinct)
        self.design, self.offset, self.scored = design, offset, [target, design.bin_code()]
        self.most = max(1, 2**22 // design.rounds)

    def adjust(self, worker: Worker[Array], backend: Backend) -> None:
        design = self.design
        worker.largest = worker.suggested = max(backend.cached // design.size, 1)
        worker.granule = max(worker.largest // 4, 1)

    def run(self, backend: Backend, draw: Callable[[Stream, int], Buffer], first: int, count: int) -> Array:
        design, width = self.design, count * self.design.size
        boxes = draw(Stream(self.seed, self.offset + first * self.distinct), count * self.distinct)
        if self.distinct < design.size:
            boxes = spread(backend, boxes, count, self.distinct, design.size)
        stream, every = Stream(self.seed, self.offset + first * design.size), Slots(width)
        spare, values = backend.new_boxes(width), backend.empty((2, 2, width), np.float64)
        weights = backend.upload(np.full(width, 1 / design.size))
        scores = backend.empty((2, design.rounds, count), np.float64)
        ensemble = Ensemble(count, design.bins, design.particles, weights, scores)
        for round_ in range(design.rounds):
            backend.advance(
                boxes, every, stream, round_ * design.steps, (round_ + 1) * design.steps, fresh=False
            )
            backend.evaluate(boxes, every, self.scored, values, listing=False)
            backend.copy(spare, every, boxes, backend.resample(ensemble, values, stream, round_))
            boxes, spare = spare, boxes
        return backend.download(scores)
