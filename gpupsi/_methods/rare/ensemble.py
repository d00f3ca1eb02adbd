"""The weighted ensemble (Huber and Kim 1996), started from exact samples.

Each round runs every particle forward, then resamples within the bins of a level, conserving each bin's
weight. Neither step changes the expected weight of any state, and the start is stationary, so the
weight on the target is an unbiased estimate in every round.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import UNIT, Backend, Buffer, Ensemble, Strata
from gpupsi._backends.ensembles import new_tilt, run_ensemble
from gpupsi._backends.widening import WideningBackend
from gpupsi._driver.sampler import Sampler
from gpupsi._events.stream import Stream, thresholds
from gpupsi._expressions.code import Code
from gpupsi._methods.jobs import NetworkJob
from gpupsi._methods.rare.design import Design
from gpupsi._methods.rare.start import MOST_STARTS, Start, as_plain
from gpupsi._runs.job import Part, Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array

_FEWEST_TOGETHER = 20  # replicates. Smaller batches are mostly Python.
_BLOCK = 256  # of a GPU's threads, which share a replicate
_RARE_IN_ROUND = 1.0  # on average, under the tilt. With one step to a round, that step is rare.
Draw = Callable[[Stream, int], Buffer]


class Scores(NamedTuple):
    """Of some replicates."""

    weights: Array  # on the target: [replicate, round], for those that the history shows
    means: Array  # of those, after the ramp
    hits: Array  # the particles on target in those rounds

    def added_to(self, history: Array) -> Array:
        """Replicate by replicate, so that the rounding does not depend on the batches. Uses up the
        weights."""
        if len(history) == 1:  # NumPy would add a lone column in pairs
            return np.cumsum(np.append(history, self.weights))[-1:]
        if not len(self.weights):
            return history
        weights = np.require(self.weights, requirements="W")
        weights[0] += history
        return np.asarray(np.add.reduce(weights))


class _FromStarts(NetworkJob[Part]):
    def __init__(self, seed: int, options: Options, start: Start, samples: int) -> None:
        super().__init__(start.facts, seed, options, samples)
        self.spec, self.start = start.spec, start

    def prepare(self, backend: Backend) -> Worker[Part]:
        if not self.start.warm_up:
            return super().prepare(backend)
        self.adjust(worker := self.sized(backend, self.start.warm_up), backend)
        return worker

    def part(self, backend: Backend, first: int, count: int) -> Part:
        if self.start.warm_up:
            return self.run(backend, functools.partial(self.start.warmed, backend), first, count)
        return super().part(backend, first, count)

    def batch(self, sampler: Sampler, first: int, count: int) -> Part:
        return self.run(sampler.backend, lambda stream, n: sampler.couple(stream, n).boxes, first, count)

    @abstractmethod
    def run(self, backend: Backend, draw: Draw, first: int, count: int) -> Part: ...


class StartJob(_FromStarts[Array]):
    """A part is some starts, as an array [count, start]."""

    def run(self, backend: Backend, draw: Draw, first: int, count: int) -> Array:
        boxes = draw(Stream(self.seed, first), count)
        return backend.download(boxes[0, : len(self.spec.network.names)]).astype(np.int64)


class EnsembleJob(_FromStarts[Scores]):
    """An index is a replicate."""

    fewest_granules = 1

    def __init__(
        self,
        seed: int,
        options: Options,
        start: Start,
        target: Code,
        design: Design,
        offset: int,
    ) -> None:
        distinct = start.distinct if start.is_shared else design.size
        distinct = min(start.distinct, MOST_STARTS) if design.guide else distinct
        self.size, self.distinct = design.size, min(distinct, design.size)
        super().__init__(seed, options, start, 16 * self.distinct)
        self.design, self.offset, self.scored = design, offset, [target, design.bin_code()]
        self.most = self.most if design.guide else max(1, 2**22 // design.rounds)

    def adjust(self, worker: Worker[Scores], backend: Backend) -> None:
        filling = -(-backend.granule // min(self.size, _BLOCK))
        worker.largest = max(
            min(
                (backend.particles or backend.cached) // self.size, backend.value_cells // self.design.rounds
            ),
            1,
        )
        worker.granule = min(worker.largest, max(filling, _FEWEST_TOGETHER))
        worker.suggested = min(worker.largest, 4 * worker.granule)

    def run(self, backend: Backend, draw: Draw, first: int, count: int) -> Scores:
        starts = draw(Stream(self.seed, self.offset + first * self.distinct), count * self.distinct)
        if not self.design.guide:
            return self._rounds(backend, starts, first, count)
        states, source = backend.download(starts[1]), backend.system
        return WideningBackend.beside(backend, self.start.forward).run(
            lambda plain: self._rounds(
                plain, plain.upload(as_plain(states, source, plain.system).astype(plain.word)), first, count
            )
        )

    def _rounds(self, backend: Backend, starts: Buffer, first: int, count: int) -> Scores:
        design = self.design
        table = backend.upload(design.guide.table) if design.guide else None
        lengths = design.steps, design.ramp, design.rounds
        ensemble = Ensemble(
            backend, count, design.counts, _strata(backend, design), table, self.scored, *lengths
        )
        run_ensemble(ensemble, starts, Stream(self.seed, self.offset + first * self.size))
        sums = backend.total(ensemble.scores, count, design.ramp)
        means = np.array([math.nan if each.undefined else each.total / UNIT for each in sums])
        shown = max(design.shown(first + count) - first, 0)
        weights = backend.download(ensemble.scores[0, :shown]) if shown else np.empty((0, design.rounds))
        hits = backend.download(ensemble.hits)
        return Scores(weights, means / (design.rounds - design.ramp), hits.astype(np.int64))


def _strata(backend: Backend, design: Design) -> Strata:
    """With rare events, a round is split in two. One stratum runs without them, and has the chance of that as
    its factor. In the other they are likely, and a particle keeps its likelihood ratio if it met one. So the
    total weight, which plain tilting would let drift, hardly varies."""
    if not design.guide or not design.guide.rare.any():
        return Strata([backend], np.ones(1))
    rates, is_rare = np.array([event.rate for event in backend.system.events]), design.guide.rare > 0
    chances = rates / rates.sum()
    usual, share = chances * ~is_rare / (chances @ ~is_rare), min(_RARE_IN_ROUND / design.steps, 1)
    tilted = share * design.guide.rare + (1 - share) * usual
    ratios = np.divide(chances, tilted, out=0 * chances, where=tilted > 0)
    others = float(chances @ ~is_rare) / (1 - share) if share < 1 else 0.0
    return Strata(
        [backend.with_rates(own.tolist()) for own in (usual, tilted)],
        np.array([(chances @ ~is_rare) ** design.steps, 1]),
        new_tilt(backend, thresholds(tilted.tolist()), ratios, is_rare, others),
    )
