"""The weighted ensemble (Huber and Kim 1996), started from exact samples.

Each round runs every particle forward, then resamples within the bins of a level, conserving each bin's
weight. Neither step changes the expected weight of any state, and the start is stationary, so the
weight on the target is an unbiased estimate in every round.
"""

import functools
from collections.abc import Callable

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Ensemble, Slots, Tilt
from gpupsi._driver.sampler import Sampler
from gpupsi._driver.widening import Widening
from gpupsi._events.stream import Stream, thresholds
from gpupsi._methods.jobs import NetworkJob
from gpupsi._methods.rare.design import Design
from gpupsi._methods.rare.start import Start, as_plain, spread
from gpupsi._model.expression import Code
from gpupsi._model.model import Model
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array

_GUIDED_STARTS = 64  # exact samples for a replicate. Its first round keeps only a few dozen anyway.
_MOST_GRANULE = 20  # replicates. Small batches are mostly Python, and larger ones leave a second thread idle.
_RARE_IN_ROUND = 1.0  # on average, under the tilt. With one step to a round, that step is rare.
Draw = Callable[[Stream, int], Buffer]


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

    def run(self, backend: Backend, draw: Draw, first: int, count: int) -> Array:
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
        distinct = (
            min(start.distinct, _GUIDED_STARTS)
            if design.guide
            else start.distinct
            if start.is_shared
            else design.size
        )
        self.size, self.distinct = design.size, min(distinct, design.size)
        super().__init__(model, seed, options, start, 16 * self.distinct)
        self.design, self.offset, self.scored = design, offset, [target, design.bin_code()]
        self.most = max(1, 2**22 // design.rounds)

    def adjust(self, worker: Worker[Array], backend: Backend) -> None:
        worker.largest = worker.suggested = max(backend.cached // self.size, 1)
        worker.granule = min(worker.largest, _MOST_GRANULE)

    def run(self, backend: Backend, draw: Draw, first: int, count: int) -> Array:
        starts = draw(Stream(self.seed, self.offset + first * self.distinct), count * self.distinct)
        if not self.design.guide:
            return self._rounds(backend, starts, first, count)
        states, source = backend.download(starts), backend.system
        return Widening.beside(backend, self.start.forward).run(
            lambda plain: self._rounds(
                plain, plain.upload(as_plain(states, source, plain.system).astype(plain.word)), first, count
            )
        )

    def _rounds(self, backend: Backend, starts: Buffer, first: int, count: int) -> Array:
        design, size, guide = self.design, self.size, self.design.guide
        boxes, spare = spread(backend, starts, count, self.distinct, size), backend.new_boxes(count * size)
        stream, every = Stream(self.seed, self.offset + first * size), Slots(count * size)
        values, strata = backend.empty((2, 2, count * size), np.float64), _Strata(backend, design, count)
        weights = backend.upload(np.tile(np.repeat(strata.factors / strata.sizes, strata.sizes), count))
        scores, table = (
            backend.empty((2, design.rounds, count), np.float64),
            backend.upload(guide.table) if guide else None,
        )
        layout = backend.upload(np.append(0, design.counts.cumsum())), backend.upload(strata.factors)
        ensemble = Ensemble(count, size, *layout, table, weights, scores)
        for round_ in range(design.rounds):
            strata.advance(boxes, weights, stream, round_ * design.steps, (round_ + 1) * design.steps)
            backend.evaluate(boxes, every, self.scored, values, listing=False)
            backend.copy(spare, every, boxes, backend.resample(ensemble, values, stream, round_))
            boxes, spare = spare, boxes
        return backend.download(scores)


class _Strata:
    """With rare events, a round is split in two. One stratum runs without them, and has the chance of that as
    its factor. In the other they are likely, and a particle keeps its likelihood ratio if it met one. So the
    total weight, which plain tilting would let drift, hardly varies."""

    def __init__(self, backend: Backend, design: Design, replicates: int) -> None:
        self.sizes, self.factors, self.tilt = design.counts.sum(axis=1), np.ones(1), None
        self.parts = [(backend, Slots(replicates * design.size))]
        if not design.guide or not design.guide.rare.any():
            return
        rates, is_rare = np.array([event.rate for event in backend.system.events]), design.guide.rare > 0
        chances = rates / rates.sum()
        usual, share = chances * ~is_rare / (chances @ ~is_rare), min(_RARE_IN_ROUND / design.steps, 1)
        tilted = share * design.guide.rare + (1 - share) * usual
        self.factors = np.array([(chances @ ~is_rare) ** design.steps, 1])
        slots = np.split(np.arange(replicates * design.size).reshape(replicates, -1), self.sizes[:1], axis=1)
        self.parts = [
            (backend.with_rates(own.tolist()), backend.slots_of(numbers.ravel()))
            for own, numbers in zip((usual, tilted), slots, strict=True)
        ]
        ratios = np.divide(chances, tilted, out=0 * chances, where=tilted > 0)
        others = float(chances @ ~is_rare) / (1 - share) if share < 1 else 0.0
        self.tilt = Tilt.of(backend, thresholds(tilted.tolist()), ratios, is_rare, others)

    def advance(self, boxes: Buffer, weights: Buffer, stream: Stream, begin: int, end: int) -> None:
        for backend, slots in self.parts:
            backend.advance(boxes, slots, stream, begin, end, fresh=False)
        if self.tilt:
            backend.reweigh(weights, slots, stream, begin, end, self.tilt)
