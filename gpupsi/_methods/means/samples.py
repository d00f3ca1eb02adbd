"""Jobs that reduce samples to sums where they are drawn."""

import math
from dataclasses import dataclass

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend
from gpupsi._backends.numpy.backend import exact_sums
from gpupsi._driver.batch import Batch
from gpupsi._driver.sampler import Sampler
from gpupsi._events.stream import Stream
from gpupsi._expressions.code import Code
from gpupsi._methods.jobs import ChainJob, NetworkJob
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._model.chain import Chain
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array


@dataclass(frozen=True)
class Averaging:
    """What is added up for each index."""

    antithetic: int = 1
    window: int = 0


class MeasureJob(NetworkJob[Tally]):
    def __init__(
        self,
        facts: Facts,
        seed: int,
        options: Options,
        samples: int,
        measures: dict[str, Code],
        averaging: Averaging,
    ) -> None:
        self.measures, self.antithetic = list(measures.values()), averaging.antithetic
        window = averaging.window
        # A forward run needs the whole state.
        super().__init__(facts, seed, options, samples, None if window else self.measures)
        # Neighbouring states are nearly the same and a look costs many events, so looks are spaced out.
        # Any fixed spacing is unbiased. It goes in whole Philox blocks, where it can.
        root = math.isqrt(window)
        stride = root // 8 * 8 or root or 1
        self.looks = range(stride, window + 1, stride)
        terms = self.antithetic * (1 + len(self.looks))
        self.quantities = MeasureSet(measures).quantities(self.system, terms)

    def adjust(self, worker: Worker[Tally], backend: Backend) -> None:
        if self.looks:  # the forward run wants full vectors, even if coupling goes a sample at a time
            worker.granule = max(worker.granule, 64)
        worker.largest = min(worker.largest, max(backend.value_cells // len(self.measures), worker.granule))
        worker.suggested = max(min(worker.suggested, 2**27 // self.looks.stop) // self.antithetic, 1)

    def batch(self, sampler: Sampler, first: int, count: int) -> Tally:
        backend, measures, shape = sampler.backend, len(self.measures), (2, len(self.measures), count)
        sums, split, unfinished = None, 0, 0
        for member in range(self.antithetic):
            # The uniforms of a group are shifted round the circle in equal steps (Vincent 2008, section V).
            batch = sampler.couple(Stream(self.seed, first, member * 2**16 // self.antithetic), count)
            split, unfinished = split + batch.needed_splitting, unfinished + batch.pending.size
            if self.looks:
                sums = backend.zeros(shape, np.float64) if sums is None else sums
                self._add_window(batch, sums)
            elif sums is None:
                sums = batch.values
            else:
                backend.accumulate(sums, batch.values, batch.all)
        totals = backend.total(sums, 2 * measures if unfinished else measures)
        return Tally(count, totals[:measures], totals[-measures:], split, unfinished)

    def _add_window(self, batch: Batch, sums: Array) -> None:
        backend = batch.backend
        values = backend.empty(sums.shape, np.float64)
        for time in (0, *self.looks):
            if time:
                backend.advance(
                    batch.boxes, batch.all, batch.stream, time - self.looks.step, time, fresh=False
                )
            backend.evaluate(batch.boxes, batch.all, self.measures, values, listing=False)
            backend.accumulate(sums, values, batch.all)


class RewardJob(ChainJob[Tally]):
    def __init__(self, chain: Chain, seed: int, options: Options, rewards: dict[str, Array]) -> None:
        self.vectors = np.array(list(rewards.values()))
        super().__init__(chain, seed, options, self.vectors)
        closed = self.vectors[:, chain._recurrent]
        self.quantities = [
            Quantity(name, (float(row.min()), float(row.max())))
            for name, row in zip(rewards, closed, strict=True)
        ]

    def reduce(self, states: Array) -> Tally:
        sums = [exact_sums(vector[states]) for vector in self.vectors]
        return Tally(len(states), sums, sums)
