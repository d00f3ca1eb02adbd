"""Jobs that reduce samples to sums where they are drawn."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import UNIT, Backend, Buffer, Sums
from gpupsi._backends.numpy.backend import exact_sums
from gpupsi._driver.batch import Batch
from gpupsi._driver.sampler import Sampler
from gpupsi._events.stream import Stream
from gpupsi._methods.jobs import ChainJob, NetworkJob
from gpupsi._methods.means.histograms import Histograms
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._model.chain import Chain
from gpupsi._results.confidence import Estimate
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options
from gpupsi._types import Array


@dataclass(frozen=True)
class Averaging:
    """What is added up for each index."""

    antithetic: int = 1
    window: int = 0
    stride: int = 0  # events between two looks in the window

    @property
    def looks(self) -> range:
        """Neighbouring states are nearly the same and a look costs many events, so looks are spaced out. Any
        fixed spacing is unbiased. It goes in whole Philox blocks, where it can."""
        root = math.isqrt(self.window)
        stride = self.stride or root // 8 * 8 or root or 1
        return range(stride, self.window + 1, stride)


class SampleJob(NetworkJob[Tally]):
    def __init__(
        self,
        facts: Facts,
        seed: int,
        options: Options,
        samples: int,
        measure_set: MeasureSet,
        averaging: Averaging,
    ) -> None:
        self.measure_set, self.antithetic, self.looks = measure_set, averaging.antithetic, averaging.looks
        # A forward run needs the whole state.
        settling = None if self.looks or measure_set.needs_states else list(measure_set.of_state.values())
        super().__init__(facts, seed, options, samples, settling)
        self.quantities = measure_set.quantities(self.system, self.antithetic * (1 + len(self.looks)))
        self.evaluated = measure_set.codes(self.system)

    def adjust(self, worker: Worker[Tally], backend: Backend) -> None:
        if self.looks:  # the forward run wants full vectors, even if coupling goes a sample at a time
            worker.granule = max(worker.granule, 64)
        worker.largest = min(
            worker.largest, max(backend.value_cells // self.measure_set.rows, worker.granule)
        )
        worker.suggested = max(min(worker.suggested, 2**27 // self.looks.stop) // self.antithetic, 1)

    def batch(self, sampler: Sampler, first: int, count: int) -> Tally:
        backend, rows, sums = sampler.backend, len(self.quantities), None
        histograms, split, unfinished = Histograms(backend) if self.measure_set.is_report else None, 0, 0
        for member in range(self.antithetic):
            # The uniforms of a group are shifted round the circle in equal steps (Vincent 2008, section V).
            batch = sampler.couple(Stream(self.seed, first, member * 2**16 // self.antithetic), count)
            split, unfinished = split + batch.needed_splitting, unfinished + batch.pending.size
            for values in [batch.values] if self.codes else self._looks(batch, histograms):
                if self.quantities[0].terms == 1:
                    sums = values
                    continue
                sums = backend.zeros((2, rows, count), np.float64) if sums is None else sums
                backend.accumulate(sums, values, batch.all)
        totals = backend.total(sums, 2 * rows if unfinished else rows)
        low, high = totals[:rows], totals[-rows:]
        if unfinished and self.measure_set.needs_states:  # such a sample could have any value at all
            most = (
                Sums(*(int(Fraction(q.extent[1]) ** k * UNIT) * unfinished for k in (1, 2)))
                for q in self.quantities
            )
            high = [each.plus(more) for each, more in zip(low, most, strict=True)]
        seen, combined = (
            histograms.counters() if histograms else [],
            self.measure_set.combined_sums(backend, sums),
        )
        return Tally(count, low, high, split, unfinished, seen, combined=combined)

    def _looks(self, batch: Batch, histograms: Histograms | None) -> Iterator[Buffer]:
        """The values at time 0, and at each look in the window."""
        backend, slots, shape = batch.backend, batch.all, (2, len(self.evaluated), batch.all.size)
        if batch.pending.size and self.measure_set.needs_states:
            slots = backend.slots_of(np.setdiff1d(np.arange(slots.size), backend.numbers_of(batch.pending)))
        values = (backend.empty if slots is batch.all else backend.zeros)(shape, np.float64)
        for time in (0, *self.looks):
            if time:
                backend.advance(batch.boxes, slots, batch.stream, time - self.looks.step, time, fresh=False)
            backend.evaluate(batch.boxes, slots, self.evaluated, values, listing=False)
            if histograms:
                histograms.add(batch.boxes, slots)
            yield values

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        return self.measure_set.estimates(tally, self.system, self.quantities, confidence)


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

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        return dict(
            zip(
                (each.name for each in self.quantities),
                tally.estimates(self.quantities, confidence),
                strict=True,
            )
        )
