"""Means from coupled pairs, and from plain replications.

The first trajectory runs `warm_up` events, and then `length` more over which the measures are averaged. The
second starts from the same state `length` events later, and shares the first one's events. After the
average ends, the difference of the two is added until they meet. The sums telescope, so the result's mean
is the steady state's, whatever the tuning. Plain replications are the same without the second trajectory.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._errors import CouplingError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._methods.jobs import SystemJob
from gpupsi._methods.means import costs
from gpupsi._methods.means.histograms import Histograms
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.tally import Tally
from gpupsi._methods.pairs.coupling import Pairs
from gpupsi._methods.pairs.pilot import FORWARD
from gpupsi._results.confidence import Estimate
from gpupsi._runs.job import Worker
from gpupsi._runs.options import Options

LENGTH = 12  # warm-ups; the warm-up and the second trajectory then add about a tenth to the work
PATIENCE = 512  # warm-ups for a pair to meet; one that needs more shows that the pilot missed something


class Lengths(NamedTuple):
    """In events. Measures are looked at once in each `stride`, which keeps the mean unbiased too."""

    warm_up: int
    length: int
    stride: int
    period: int = 0
    shares_clocks: bool = True


def lengths_for(warm_up: int, spec: SystemSpec, measure_set: MeasureSet, period: int = 0) -> Lengths:
    stride = costs.stride(spec.system, measure_set, LENGTH * warm_up)
    warm_up = -(-warm_up // stride) * stride
    return Lengths(warm_up, LENGTH * warm_up, stride, period, spec.shares_clocks)


def late_pair(index: int, limit: int) -> CouplingError:
    return CouplingError(
        f"pair {index} has not met within {limit:,} events, though a pilot's pairs met far sooner. "
        "Dropping it "
        "would bias the rest. The model may have a second well, or a deadlock. If it should meet, raise "
        f"max_horizon. {FORWARD}"
    )


class PairsJob(SystemJob[Tally]):
    def __init__(
        self,
        spec: SystemSpec,
        seed: int,
        options: Options,
        measure_set: MeasureSet,
        lengths: Lengths,
        corrects: bool,
    ) -> None:
        super().__init__(spec, seed, options)
        self.lengths, self.corrects, self.has_histograms = lengths, corrects, measure_set.is_report
        self.limit = max(options.max_horizon or 0, PATIENCE * lengths.warm_up)
        self.quantities = measure_set.quantities(self.system, lengths.length // lengths.stride)
        self.measure_set = measure_set

    def prepare(self, backend: Backend) -> Worker[Tally]:
        # Plain events are cheap.
        worker = self.sized(backend, (self.lengths.warm_up + self.lengths.length) / 4)
        worker.largest = min(
            backend.cached, max(backend.value_cells // self.measure_set.rows, worker.granule)
        )
        return worker

    def part(self, backend: Backend, first: int, count: int) -> Tally:
        (warm_up, length, stride, period, _), rows = self.lengths, len(self.quantities)
        codes = self.measure_set.codes(backend.system)
        pairs = Pairs(backend, Stream(self.seed, first), count, period)
        values = backend.empty((2, rows, count), np.float64)
        sums, corrections = (backend.zeros((1, rows, count), np.float64) for _ in range(2))
        histograms = Histograms(backend) if self.has_histograms else None

        def add(to: Buffer, boxes: Buffer, slots: Slots, sign: int = 1) -> None:
            backend.evaluate(boxes, slots, codes, values, listing=False)
            backend.accumulate(to, values, slots, sign)
            if histograms:
                histograms.add(boxes, slots, sign)

        pairs.advance(warm_up)
        for time in range(warm_up + stride, length + 1, stride):
            pairs.advance(time)
            add(sums, pairs.first, pairs.all)
        if self.corrects:
            pairs.join()
        late = 0
        for age in pairs.looks(itertools.count(stride, stride), self.limit):
            if age > warm_up and not pairs.unmet.size:
                break
            pairs.advance(length + age, only_unmet=age > warm_up)
            if age % stride == 0 and age <= warm_up:
                add(sums, pairs.first, pairs.all)
            elif age % stride == 0:
                late = late or pairs.unmet.size
                add(corrections, pairs.first, pairs.unmet)
                add(corrections, pairs.second, pairs.unmet, -1)
        if pairs.unmet.size:
            raise late_pair(first + int(backend.numbers_of(pairs.unmet).min()), self.limit)
        backend.accumulate(sums, corrections, pairs.all)
        totals, seen = backend.total(sums, rows), histograms.counters() if histograms else []
        combined = self.measure_set.combined_sums(backend, sums)
        return Tally(count, totals, totals, 0, 0, seen, late, backend.total(corrections, rows), combined)

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        return self.measure_set.estimates(tally, self.system, self.quantities, confidence)
